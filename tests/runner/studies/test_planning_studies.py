"""Hosting capacity, envelopes and flexibility, against plain OpenDSS and IPOPT.

benchmarks/studies.py does the same on more feeders and buses.
"""

import json

import numpy as np
import pandas as pd
import pytest
from benchmarks.reference import Case, replay
from benchmarks.reference.trials import PlainBox, PlainHosting
from pytest import approx
from typer.testing import CliRunner

from browser import chromium, report_page
from signals_support import peer
from voltfed.errors import InputError
from voltfed_runner import Simulation, envelopes, flexibility, hosting, run
from voltfed_runner.analysis import sharing
from voltfed_runner.cli import app

LIGHT = {"name": "ieee13", "controls": "off", "load_scale": 0.4, "source_pu": 1.03}
RATED = {"ratings": [{"match": "line.*"}, {"match": "transformer.*"}]}
PV = [{"match": "pvsystem.*"}]
SUNNY = {"feeder": LIGHT | {"pv": [{"at_loads": "load.*", "load_ratio": 2}]}, "devices": PV}
STREET = {"feeder": {"name": "street", "load_scale": 0.4}, "devices": PV}
STREET["limits"] = {"v_min": 0.94, "v_max": 1.08}
SHAPES = [
    "new loadshape.s npts=3 interval=1 mult=[1 .3 .7]",
    "new loadshape.sun npts=3 interval=1 mult=[0 .5 1]",
    "batchedit load..* daily=s",
]
HOURS = {"duration": "3h", "step": "1h"}


def case_of(scenario):
    return Case(scenario, Simulation(scenario, {"control.method": "none"}).nodes)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ({"feeder": LIGHT}, {}),
        ({"feeder": LIGHT, "limits": RATED}, {}),
        ({"feeder": LIGHT, "limits": RATED}, {"load": True, "power_factor": 0.9}),
        ({"feeder": LIGHT}, {"power_factor": -0.95}),
        ({"feeder": LIGHT | {"name": "ieee37"}}, {}),
        (STREET, {}),
    ],
    ids=["voltage", "ratings", "load", "absorbing", "ungrounded", "four wires, already outside"],
)
def test_hosting_capacity_is_that_of_a_plain_search(scenario, options):
    found = hosting(scenario, **options).set_index("bus").kw.iloc[1:]
    found = found.iloc[:: max(len(found) // 8, 1)]
    search = PlainHosting(case_of(scenario | {"devices": []}), **options)
    assert list(found) == approx(
        [search.capacity_kw(bus, 1e-3) for bus in found.index], rel=0.01, abs=2e-3
    )


@pytest.mark.parametrize(
    ("limits", "name"),
    [
        ({"head_kw": [1000, 9000]}, "head_kw at source"),
        ({"unbalance": 0.012}, "unbalance at "),
        ({"ratings": [{"match": "line.684611", "kva": 200}]}, "kva at line.684611"),
    ],
)
def test_a_unit_of_that_size_just_meets_any_other_kind_of_limit(limits, name):
    limits = limits | {"v_max": 1.2}
    ((_, kw, limit),) = hosting({"feeder": LIGHT, "limits": limits}, buses="611").values
    assert limit.startswith(name)
    for share, is_within in ((0.99, True), (1.01, False)):
        feeder = LIGHT | {"pv": [{"bus": "611", "kw": share * kw}]}
        results = run({"feeder": feeder, "limits": limits, "control": {"method": "none"}})
        assert results.summary["within_limits"] == is_within


HEAVY = """new circuit.heavy basekv=12.47 mvasc3=200000 mvasc1=200000
new line.a bus1=sourcebus bus2=a r1=0.12 x1=0.24 r0=0.3 x0=0.7
new transformer.t buses=[a b] conns=[delta {conn}] kvs=[12.47 4.16] kvas=[6000 6000] xhl=6
new line.c bus1=b bus2=c r1=0.15 x1=0.3 r0=0.4 x0=0.9
new load.c bus1=c kv=4.16 conn={conn} kw=5400 pf=0.9 vminpu=0.75
set voltagebases=[12.47 4.16]
calcvoltagebases"""


@pytest.mark.parametrize("conn", ["wye", "delta"])
@pytest.mark.parametrize("load", [False, True])
def test_a_unit_that_turns_the_voltages_far_or_collapses_them(tmp_path, conn, load):
    (master := tmp_path / "heavy.dss").write_text(HEAVY.format(conn=conn))
    scenario = {"feeder": {"master": str(master)}, "limits": {"v_min": 0.75}}
    found = hosting(scenario, buses=["b", "c"], load=load)
    search = PlainHosting(case_of(scenario | {"devices": []}), load=load)
    for bus, kw, limit in found.values:
        # The engine's iteration gives up a little before the power flow has no solution.
        beyond = 0.06 if limit == "no power flow beyond" else 0.01
        assert 0.99 < kw / search.capacity_kw(bus, 1e-3) < 1 + beyond


def test_a_voltage_that_is_flat_at_first_and_then_falls():
    """Beside a source with no resistance, under limits that are broken already both ways."""
    stiff = ["vsource.source.z1=[0 0.5]", "vsource.source.z0=[0 0.5]"]
    scenario = {"feeder": {"name": "ieee13", "controls": "off", "commands": stiff}}
    scenario["limits"] = {"v_min": 0.97, "v_max": 0.99}
    search = PlainHosting(case_of(scenario | {"devices": []}))
    found = hosting(scenario, buses="sourcebus").kw[0]
    assert found == approx(search.capacity_kw("sourcebus", 1e-3), rel=0.02)


def test_with_control_only_the_new_unit_becomes_a_device_even_with_no_ground(tmp_path):
    (master := tmp_path / "heavy.dss").write_text(HEAVY.format(conn="delta"))
    there = {"master": str(master), "load_scale": 0.2}
    there["pv"] = [{"bus": "c", "kw": 3000, "conn": "delta"}]
    limits = {"ratings": [{"match": "line.c", "amps": 500}]}
    scenario = {"feeder": there, "devices": [], "limits": limits}
    kw, plain_kw = (hosting(scenario, buses="c", curtail=x).kw[0] for x in (0.5, None))
    assert kw == approx(2 * plain_kw, rel=0.1)


def test_the_worst_over_a_series_and_with_a_shape():
    series = {"feeder": LIGHT | {"commands": SHAPES}, "time": HOURS}
    each = [
        hosting({"feeder": LIGHT | {"load_scale": 0.4 * x}}, buses="675").kw[0] for x in (0.3, 0.7)
    ]
    worst, sunny = (hosting(series, buses="675", shape=shape).iloc[0] for shape in (None, "sun"))
    assert (worst.kw, worst.step) == (approx(each[0], rel=2e-3), 1)
    assert sunny.kw == approx(min(each[0] / 0.5, each[1]), rel=2e-3)


def test_with_control_a_unit_of_that_size_loses_the_stated_share():
    scenario = {"feeder": LIGHT, "devices": [], "limits": {"ratings": [{"match": "line.*"}]}}
    kw, plain_kw = (hosting(scenario, buses="652", curtail=x).kw[0] for x in (0.1, None))
    results = run(scenario | {"feeder": LIGHT | {"pv": [{"bus": "652", "kw": kw}]}, "devices": PV})
    assert results.summary["snapshot"]["curtailed_kw"] / kw == approx(0.1, abs=0.01)
    assert kw > 1.1 * plain_kw


@pytest.mark.parametrize("rule", [None, "equal", "efficient"])
@pytest.mark.parametrize(
    "scenario",
    [
        STREET,
        SUNNY,
        SUNNY | {"limits": {"v_max": 1.2, "ratings": [{"match": "line.*", "amps": 250}]}},
    ],
    ids=["street", "ieee13", "ratings"],
)
def test_no_corner_of_the_envelopes_breaks_a_limit(scenario, rule):
    box = PlainBox(case_of(scenario))
    table = (
        envelopes(scenario, overrides={"cost.fairness": rule}).set_index("device").loc[box.names]
    )
    low, high = table.min_kw.to_numpy(), table.max_kw.to_numpy()
    assert -3 < box.worst_excess(low, high) < 1
    if rule == "equal":
        best = box.best_equal_share(table.high_kw.to_numpy())
        assert (high / table.high_kw).min() == approx(best, rel=0.03)


def test_a_battery_has_an_envelope_both_ways_at_each_step():
    feeder = LIGHT | {"commands": SHAPES, "storage": [{"bus": "652", "kw": 2000, "kwh": 9000}]}
    scenario = {"feeder": feeder, "devices": [{"match": "storage.*"}], "time": HOURS}
    table = envelopes(scenario)
    assert list(table.step) == [0, 1, 2]
    assert ((table.low_kw < table.min_kw) & (table.min_kw < 0) & (table.max_kw > 0)).all()
    case = Case(scenario)
    for side in (table.min_kw, table.max_kw):
        steps = replay(case, [{"storage.652": complex(kw)} for kw in side])
        assert [step.excess["voltage"] for step in steps] == approx([0] * 3, abs=2e-4)


def test_a_federation_publishes_the_envelopes_of_each_load_step(tmp_path):
    series = SUNNY | {"feeder": SUNNY["feeder"] | {"commands": SHAPES}, "time": HOURS}
    signal = {"quantity": "envelope", "match": "pvsystem.671*", "key": "envelope"}
    listener = peer(tmp_path, reads={"envelope": ("vector", "")}, times=[1800, 5400, 9000])
    tables = {"signals": [signal], "federation": {"federates": [listener]}}
    tables |= {"regions": {"count": 0}, "control": {"period": "60s"}}
    run(series | tables, tmp_path / "out", in_process=False)
    heard = json.loads((tmp_path / "out/peer/heard.json").read_text())["envelope"]
    table = envelopes(series).query("device == 'pvsystem.671'")
    assert np.array([kw for _, kw in heard]) == approx(table[["min_kw", "max_kw"]].values, rel=1e-3)
    assert table.max_kw.nunique() == 3


def test_proportional_shares_are_the_optimum():
    from scipy.optimize import minimize

    uses = np.random.default_rng(0).uniform(0, 1, (30, 6)) ** 3
    fits = {"type": "ineq", "fun": lambda x: 1 - uses @ x}
    best = minimize(
        lambda x: -np.log(x).sum(), [0.1] * 6, bounds=[(1e-6, 1)] * 6, constraints=fits, tol=1e-12
    )
    assert sharing.proportional(uses, None) == approx(best.x, rel=1e-3)


def test_the_region_reaches_as_far_as_ipopts_and_its_points_are_delivered():
    pytest.importorskip("casadi")
    from benchmarks.reference.optimum import Problem

    scenario = STREET | {
        "feeder": STREET["feeder"] | {"constant_power": True},
        "regions": {"count": 0},
    }
    table, case = flexibility(scenario), case_of(scenario)
    kva = (table.head_kw + 1j * table.head_kvar).to_numpy()
    turning = np.angle(np.roll(kva - kva.mean(), -1) / (kva - kva.mean()))
    assert turning.sum() == approx(2 * np.pi)
    for turn in np.exp(-1j * np.array([0.3, 2, 3.5, 5])):
        problem = Problem(case)
        best = problem.minimising(turn.imag * problem.head[1] - turn.real * problem.head[0]).solve(
            50
        )
        assert (kva * turn).real.max() == approx(-best.cost, abs=0.005 * np.ptp(kva.real))
    for point in table.iloc[::9].itertuples():
        asked = {"limits.head_kw": [point.head_kw] * 2, "limits.head_kvar": [point.head_kvar] * 2}
        results = run(scenario, overrides=asked)
        assert (results.summary["within_limits"], results.cost) == (
            True,
            approx(point.cost, rel=1e-3),
        )


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("study", ["envelopes", "flexibility"])
def test_a_case_with_no_answer_says_so_and_names_the_limit(tmp_path, study):
    result = command(study, "ieee13", "--set", "feeder.source_pu=1.08", "--out", tmp_path)
    assert result.exit_code == 3
    assert ("no safe envelope" if study == "envelopes" else "nothing to offer") in result.output
    assert "sourcebus" in result.output or "v_max at " in result.output
    assert pd.read_csv(tmp_path / f"{study}.csv").dropna().empty


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["hosting", "--bus", "6755"], "no energised bus matches '6755'; did you mean '675'"),
        (["hosting", "--power-factor", "0"], "from -1 to 1"),
        (["hosting", "--curtail", "5"], "such as 0.05"),
        (["hosting", "--load", "--curtail", "0.1"], "not for --load"),
        (["hosting", "--shape", "sun"], "needs a scenario with a .time. table"),
        (["hosting", "--shape", "sun", "--set", "time.duration=1h"], "--shape: the model has no"),
        (["envelopes", "--set", "devices=[]"], "no flexible device"),
        (["flexibility", "--set", "devices=[]"], "no flexible device"),
        (["flexibility", "--step", "3"], "load steps 0 to 0, not 3"),
    ],
)
def test_bad_input_is_refused(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        command(words[0], "ieee13", *words[1:], "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_study_replaces_no_other_result(tmp_path):
    hosting("ieee13", tmp_path / "study", buses="675")
    with pytest.raises(InputError, match="use --force"):
        envelopes("ieee13", tmp_path / "study")
    run("ieee13", tmp_path / "run")
    with pytest.raises(InputError, match="holds the result of a run"):
        hosting("ieee13", tmp_path / "run", force=True)


def test_the_reports_draw_and_keep_names_as_text(tmp_path):
    tag = ["new line.t bus1=680 bus2=<b> length=1", "new load.<i> bus1=<b> kv=4.16 kw=50", "calcv"]
    scenario = {"feeder": LIGHT | {"commands": tag}, "regions": {"count": 0}}
    with chromium() as browser:
        for study, name in ((hosting, "<b>"), (envelopes, "load.<i>")):
            study(scenario, tmp_path / study.__name__)
            with report_page(browser, tmp_path / study.__name__) as page:
                assert page.locator("#charts .main-svg").count() > 0
                page.get_by_placeholder("Filter").fill("<")
                assert name in page.locator("#tables tbody").inner_text()
                assert page.locator("#tables b, #tables i").count() == 0
