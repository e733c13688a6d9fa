"""Controllers packed into processes, further hosts, and several feeders in one run."""

import json
import sys

import pytest

from cli_support import voltfed
from federation_support import (
    EXAMPLES,
    NO_REPORT,
    assert_same_results,
    federated,
    finish,
    helics_run,
    started,
)
from voltfed.errors import InputError, RunError
from voltfed_runner import api, load_scenario
from voltfed_runner.assembly.system import System
from voltfed_runner.federation import layout
from voltfed_runner.federation.ports import free_block
from voltfed_runner.results.folder import read_summary

LOSSY = {"links.faults": [{"match": "*", "loss": 0.05}], "control.max_rounds": 12}


def groups(scenario, overrides):
    seats = layout.Layout(System(load_scenario(scenario, overrides))).seats
    return {seat.label: list(seat.parties) for seat in seats if seat.parties != ("grid",)}


def test_each_controller_is_in_one_process_however_many_are_asked_for():
    everyone = ["cc", *(f"rc{k}" for k in range(1, 7))]
    for wanted, count in [(None, 7), (1, 1), (3, 3), (6, 6), (99, 7)]:
        found = groups("ieee123", {"regions": {"count": 6}, "federation.processes": wanted})
        assert len(found) == count
        assert sorted(party for group in found.values() for party in group) == everyone


def test_groups_are_of_about_equal_size():
    assert layout._cut([*"abcde"], [9, 1, 4, 4, 9], 3) == [("a",), ("b", "c", "d"), ("e",)]
    assert layout._cut([*"abc"], [1, 1, 100], 3) == [("a",), ("b",), ("c",)]


def test_auto_shares_the_cores_among_the_feeders(monkeypatch):
    for cores, labels in [(1, 2), (4, 4), (64, 5)]:
        monkeypatch.setattr(layout, "_cores", lambda cores=cores: cores)
        assert (
            len(groups(EXAMPLES / "two_feeders.toml", {"federation.processes": "auto"})) == labels
        )


@pytest.mark.parametrize(
    ("case", "packings"),
    [
        ({"regions": {"count": 2, "depth": 2}}, [1, 3]),
        (LOSSY, [2]),
        ({"federation.transport": "endpoints"}, [2]),
    ],
    ids=["nested", "lossy", "endpoints"],
)
def test_any_packing_gives_the_results_of_one_process(tmp_path, case, packings):
    case = NO_REPORT | {"regions": {"count": 4}} | case
    api.run("ieee123", tmp_path / "here", overrides=case)
    for count in packings:
        federated("ieee123", out := tmp_path / str(count), case | {"federation.processes": count})
        assert_same_results(out, tmp_path / "here")
        assert len(list(out.glob("*.log"))) == count + len(["monitor", "broker", "grid"])


@pytest.mark.skipif(sys.platform != "linux", reason="it listens on a second loopback address")
def test_a_further_host_runs_a_whole_feeder_under_its_own_broker(tmp_path):
    out, scenario = tmp_path / "out", EXAMPLES / "two_feeders.toml"
    host = {"name": "b", "address": "127.0.0.2", "start": ["south.*"], "processes": 1}
    with free_block("127.0.0.1", 16) as port:
        settings = NO_REPORT | {"federation.port": port, "federation.hosts": [host]}
        api.build(scenario, tmp_path / "copy", overrides=settings)
        runner = tmp_path / "copy/runner.b.json"
        names = [entry["name"] for entry in json.loads(runner.read_text())["federates"]]
        assert names == ["b.monitor", "south.grid", "south.cc", "b.broker"]
        with started([*helics_run(out)[:-1], runner]) as other:
            federated(scenario, out, settings)
            status, output = finish(other)
    assert status == 0, output
    api.run(scenario, tmp_path / "here", overrides=NO_REPORT)
    assert_same_results(out, tmp_path / "here")
    assert_same_results(tmp_path / "copy/south", tmp_path / "here/south")
    api.build(scenario, tmp_path / "copy", force=True)
    assert not runner.exists()


SERIES = """\
feeder = { master = "%s", controls = "off", load_scale = %s }
regions.count = 1
time = { duration = "45min", step = "15min" }
events = [{ at = "30min", action = "scale", match = "load.*", value = 0.9 }]
output = { report = false, explain = false, checkpoint_steps = 1 }
"""
LINE = """\
new circuit.small basekv=12.47 pu=1
new line.a bus1=sourcebus bus2=a r1=4 x1=6 r0=8 x0=14 length=1
new line.b bus1=a bus2=b r1=2 x1=3 r0=4 x0=7 length=1
new load.b bus1=b kv=12.47 kw=1300 kvar=450
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.mark.parametrize(("stopped", "in_process"), [("", True), ("south", False)])
def test_only_the_feeders_that_did_not_finish_are_resumed(tmp_path, stopped, in_process):
    main, out, whole = tmp_path / "main.toml", tmp_path / "out", tmp_path / "whole"
    for name in ("north.dss", "south.dss"):
        (tmp_path / name).write_text(LINE)
    (tmp_path / "south.toml").write_text(SERIES % ("south.dss", 1.1))
    other = 'federation.feeders = [{ scenario = "south.toml", folder = "south" }]'
    main.write_text(SERIES % ("north.dss", 1.0) + other)
    api.run(main, whole)
    with pytest.raises(InputError, match="its run has finished"):
        api.run(main, whole, resume=True)

    def stop_in_the_last_step(round, step, *_):
        if step == 2:
            raise KeyboardInterrupt

    system = api.prepare(main, out, None, force=False, resume=False, in_process=True)
    with pytest.raises(RunError, match="interrupted"):
        api.execute(system, out, in_process=True, resume=False, on_progress=stop_in_the_last_step)
    assert {read_summary(out / folder)["status"] for folder in ("", "south")} == {"failed"}
    done = "" if stopped else "south"
    api.run(tmp_path / ("south.toml" if done else "main.toml"), out / done, resume=True,
            overrides={"federation": {}})  # fmt: skip
    written = (out / done / "summary.json").read_bytes()

    model = tmp_path / f"{done or 'north'}.dss"
    model.write_text(LINE.replace("1300", "1400"))
    with pytest.raises(InputError, match=f"{model.name} .* has changed"):
        api.run(main, out, resume=True)
    model.write_text(LINE)

    options = ["--in-process"] * in_process
    outcome = voltfed("run", main, "--out", out, "--resume", *options)
    assert outcome.status == 0, outcome.err
    assert "This feeder had finished" in outcome.out
    assert (out / done / "summary.json").read_bytes() == written
    for folder in ("", "south"):
        found, expected = read_summary(out / folder), read_summary(whole / folder)
        assert (found["status"], expected["status"]) == ("completed", "completed")
        assert found["cost"] == pytest.approx(expected["cost"], rel=1e-5)
        assert expected["cost"] > 0
