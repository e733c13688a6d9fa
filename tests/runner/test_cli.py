"""The command line, as a user meets it."""

import json
import shutil

import pydantic
import pytest

from cli_support import NO_REPORT, contents, run_here, voltfed
from support import ROOT
from voltfed_runner import load_results


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    out = tmp_path_factory.mktemp("cli") / "earlier"
    assert run_here("ieee13", out).status == 0
    return out


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("control.metod=none", "control.metod: unknown key; did you mean 'method'?"),
        ("method", "write key=value"),
        ("devices.3.weight=2", "devices.3.weight: the scenario has no such place"),
        ("feeder.name=ieee133", "did you mean 'ieee13'?"),
        ("feeder.master=missing.dss", "missing.dss: no such file"),
        ("feeder.commands=['slove']", "feeder.commands[0]: 'slove' is not an OpenDSS command"),
        ("feeder.pv=[{bus='611.1', kw=5}]", "611 has the phases 3, not all of '611.1'"),
        ("feeder.pv=[{bus='671.1.1', kw=5}]", "names a phase twice"),
        ("feeder.storage=[{bus='671 kw=1', kw=5, kwh=5}]", "no bus '671 kw=1'"),
        ("regions.roots=[6711]", "no energised bus is named '6711'; did you mean '671'?"),
        ("regions.roots=[671, 671]", "bus 671 is named twice"),
        ("regions.roots=[671, 684]", "bus 684 lies below bus 671"),
        ("regions.roots=['SourceBus']", "is the source"),
        ("devices.0.match=671", "did you mean 'load.671'?"),
        ("devices.0.match=pvsystem.*", "devices[0].match: no energised"),
        ("devices.0.power_factor=0.9", "is for pvsystem and generator elements"),
        ("devices.0.kind=missing.py:Kind", "cannot load the device kind"),
        ("limits.exclude=['*']", "no energised node is left under limits"),
        ("federation.start=['rc9']", "federation.start: 'rc9' is none of"),
        ("federation.federates=[{name='x', command=['no-such-program']}]", "neither on PATH"),
        ("federation.feeders=[{scenario='ieee99', folder='b'}]", "federation.feeders, b:"),
    ],
)
def test_bad_input_never_costs_a_result(earlier, assignment, message):
    before = contents(earlier)
    outcome = voltfed("run", "ieee13", "--out", earlier, "--force", "--set", assignment)
    assert outcome.status == 2
    assert message in outcome.err
    assert contents(earlier) == before


def test_every_wrong_name_is_reported_at_once(tmp_path):
    wrong = ("regions.roots=[1, 2]", "devices.0.match=x", "limits.exclude=[3]", "meters.nodes=[4]")
    lines = run_here("ieee13", tmp_path / "out", *wrong).err.splitlines()
    keys = ["regions.roots", "regions.roots", "devices[0].match", "limits.exclude", "meters.nodes"]
    assert [line.split(": ")[1] for line in lines] == keys
    assert not (tmp_path / "out").exists()


def test_a_result_is_replaced_only_with_force(earlier, tmp_path):
    out = shutil.copytree(earlier, tmp_path / "out")
    refused = run_here("ieee13", out, "control.method=none")
    assert (refused.status, "--force" in refused.err) == (2, True)
    command = ("run", "ieee13", "--out", out, "--in-process", *NO_REPORT, "--force")
    assert voltfed(*command, "--resume").status == 2
    assert load_results(out).cost > 0
    assert voltfed(*command, "--set", "control.method=none").status == 0
    assert load_results(out).cost == 0


@pytest.mark.parametrize(
    ("assignment", "status"),
    [("control.max_rounds=1", "max_rounds"), ("feeder.load_scale=4", "infeasible")],
)
def test_status_3(tmp_path, assignment, status):
    assert run_here("ieee13", tmp_path, assignment).status == 3
    assert load_results(tmp_path).status == status


def test_names_and_choices_in_any_case(earlier, tmp_path):
    changes = ("devices[0].match=LOAD.*", "control.method=Newton", "feeder.name=IEEE13")
    assert run_here("IEEE13", tmp_path, *changes, "regions.roots=[671]").status == 0
    assert load_results(tmp_path).cost == pytest.approx(load_results(earlier).cost, rel=1e-4)


def test_a_path_on_the_command_line_may_be_relative_to_the_working_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "feeders/ieee37", tmp_path / "mine")
    monkeypatch.chdir(tmp_path)
    assert "ieee37" in voltfed("inspect", "ieee13", "--set", "feeder.master=mine/master.dss").out


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "ieee31"),
        ("run", "."),
        ("run", "x" * 300),
        ("run", "ieee13", "--out", "x" * 300),
        ("run", "ieee13", "--out", "file"),
        ("inspect", "missing.toml"),
        ("init", "missing.dss"),
        ("init", "ieee31"),
        ("init", "ieee13", "--out", "file"),
        ("init", "ieee13", "--out", "file/s.toml"),
        ("init", "ieee13", "--out", "Master.DSS", "--force"),
        ("compare", "missing"),
        ("federate", "file"),
    ],
)
def test_wrong_paths(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("mine")
    outcome = voltfed(*arguments)
    assert outcome.status == 2
    assert outcome.err.startswith("error: ")
    assert contents(tmp_path) == {tmp_path / "file": b"mine"}


def test_inspect():
    text = voltfed("inspect", "ieee123").out
    assert "0.876" in text
    assert "at 114.1" in text
    assert "6,130 kW" in text
    rows = [line.split() for line in text.splitlines() if line.startswith("rc")]
    assert [row[1] for row in rows] == ["18", "72", "97"]
    assert sum(int(row[-1]) for row in rows) == 60


def test_init_then_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert voltfed("init", "IEEE123").status == 0
    assert voltfed("run", "scenario.toml", "--in-process", *NO_REPORT).status == 0
    assert load_results("out/scenario").summary["preset"] == "operator"


def test_compare(earlier, tmp_path):
    run_here("ieee13", tmp_path / "none", "control.method=none")
    outcome = voltfed("compare", earlier, tmp_path / "none")
    assert outcome.status == 0
    assert outcome.out.split()[:2] == ["earlier", "none"]
    assert any(line.split()[-2:] == ["newton", "none"] for line in outcome.out.splitlines())


@pytest.mark.skipif(
    tuple(map(int, pydantic.VERSION.split(".")[:2])) < (2, 11),
    reason="an older pydantic words the same schema otherwise",
)
def test_the_published_schema_is_current():
    published = json.loads((ROOT / "docs/scenario.schema.json").read_text(encoding="utf-8"))
    advice = "run: voltfed schema > docs/scenario.schema.json"
    assert json.loads(voltfed("schema").out) == published, advice


def test_verbose_prints_the_iterations_that_the_results_store(tmp_path):
    shown = voltfed("run", "ieee13", "--out", tmp_path, "--in-process", "-v", *NO_REPORT)
    lines = [line for line in shown.err.splitlines() if "residual" in line]
    results = load_results(tmp_path)
    stored = results.iterations_frame()
    assert len(lines) == len(stored) > 5
    assert f"barrier {stored['barrier'].iloc[0]:.1e}" in lines[0]
    assert stored["cost"].iloc[-1] == pytest.approx(results.cost, rel=1e-4)
    assert stored["residual"].iloc[-1] < 1e-6 * results.cost < stored["residual"].iloc[0]
