"""Bad meters and a wrong model in the built-in grid. benchmarks/estimation.py tries every meter."""

import re
from itertools import repeat

import numpy as np
import pytest
from benchmarks.estimation import CASES, Run, believed, metered
from pytest import approx

from harness import simulate, study_of
from support import ROOT
from voltfed.errors import InputError
from voltfed_runner import load_scenario, run

SERIES = {"time": {"duration": "6min", "step": "1min"}, "output": {"report": False}}
SERIES["events"] = [
    {"at": 60 * k, "action": "scale", "match": "load.*", "value": 1 + k / 100} for k in range(1, 6)
]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "fault", [{"gain": 1.03}, {"gain": 0.97}, {"stuck": True}, {"silent": True}]
)
def test_a_bad_meter_at_the_worst_node_is_named_and_does_no_harm(name, fault):
    healthy = Run(name, meters := metered(name, 0))
    v_pu = dict(zip(healthy.info.nodes, healthy.last.v_pu, strict=True))
    node = max((n for n in healthy.info.meters if n in v_pu), key=lambda n: abs(v_pu[n] - 1))
    faulty = Run(name, meters | {"meters.faults": [{"match": node, **fault}]})
    assert (healthy.named, list(faulty.named)) == ({}, [node])
    assert faulty.named[node] < 10
    assert faulty.violation_pu < 3e-3
    assert faulty.last.cost == approx(healthy.last.cost, rel=0.2)


@pytest.mark.parametrize("name", CASES)
def test_wrong_impedances_and_loads(tmp_path, name):
    wrong = believed(name, tmp_path, repeat(0.8)) | {"meters.load_error": 0.3}
    found = Run(name, metered(name, 3) | wrong)
    assert (found.status, found.named) == ("converged", {})
    assert found.violation_pu < 2e-3
    assert found.last.cost < 1.3 * Run(name).last.cost


def test_a_fixed_import_is_held_through_noise_and_a_wrong_model(tmp_path):
    wanted = 0.9 * Run("street").last.head_kw
    wrong = believed("street", tmp_path, repeat(1.2)) | {"limits.head_kw": [wanted, wanted]}
    assert Run("street", metered("street", 0) | wrong).last.head_kw == approx(wanted, rel=0.02)


@pytest.mark.parametrize("feeder", ["ieee13", "ieee37"])
def test_exact_meters_at_a_few_nodes_give_the_optimum(feeder):
    """IEEE 37 has no ground."""
    scenario = {"feeder": {"name": feeder, "controls": "off"}}
    few, every = simulate(scenario, meters__nodes=["sourcebus"]), simulate(scenario)
    assert every.last.estimates is None
    assert few.last.cost == approx(every.last.cost, rel=1e-3)
    assert few.last.estimates.estimated_pu == approx(few.last.v_pu, abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"control.iterations": 1},
        {"links.faults": [{"delay": 0.2}]},
        {"control.method": "primal-dual", "control.max_rounds": 400},
    ],
    ids=str,
)
def test_a_bad_meter_is_named_in_real_time_and_by_the_papers_method(changes):
    fault = {"meters.noise_pu": 1e-3, "meters.faults": [{"match": "611", "gain": 1.03}]}
    found = Run("ieee13", fault | changes | {"regions": {"count": 1}})
    assert list(found.named) == ["611.3"]
    assert found.violation_pu < 3e-3


DELTA = """new circuit.f bus1=src basekv=12.47 pu=1.03
new line.a bus1=src bus2=a r1=1.5 x1=1.8 r0=3 x0=5 length=1
new line.b bus1=a bus2=b r1=2 x1=2.4 r0=4 x0=7 length=1
new transformer.dd phases=3 buses=[a mill] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
new load.mill bus1=mill conn=delta kv=.48 kw=300 pf=.9
new load.b bus1=b kv=12.47 kw=200 pf=.95
new pvsystem.b bus1=b kv=12.47 pmpp=2500 kva=2750 vmaxpu=1.3
set voltagebases=[12.47 .48]
calcvoltagebases"""


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, set()),
        ({"control__iterations": 1}, set()),
        ({"meters__faults": [{"match": "b", "gain": 0.5}]}, {"b.1", "b.2", "b.3"}),
        ({"meters__faults": [{"match": "b", "stuck": True}]}, {"b.1", "b.2", "b.3"}),
    ],
    ids=["no fault", "real time", "half", "stuck"],
)
def test_an_ungrounded_region_a_gross_error_and_an_area_that_is_all_stuck(tmp_path, changes, named):
    (tmp_path / "f.dss").write_text(DELTA)
    scenario = {"feeder": {"master": str(tmp_path / "f.dss")}, "devices": [{"match": "pvsystem.*"}]}
    scenario["regions"] = {"roots": ["mill", "b"]}
    log = simulate(scenario | {"meters": {"noise_pu": 1e-3, "load_error": 0.2}}, **changes)
    assert (log.status, log.last.estimates.unexplained) == ("converged", ())
    assert {name for _, bad in log.last.estimates.bad for name in bad} == named
    assert log.violations[-1] < 2e-3
    assert log.last.cost == approx(simulate(scenario).last.cost, rel=0.3)


def test_the_results_keep_true_measured_and_estimated_apart(tmp_path):
    fault = {"match": "611", "gain": 0.97, "from": "2min", "until": "4min"}
    meters = {"nodes": ["611", "675"], "noise_pu": 1e-3, "faults": [fault]}
    scenario = CASES["ieee13"] | SERIES | {"meters": meters, "events": []}
    results = run(scenario, tmp_path / "here")
    assert results.bad_meters_frame().values.tolist() == [["611.3", 120, 240]]
    true, frame = results.voltages_frame(), results.estimates_frame()
    assert list(frame["v_measured_pu"]["611.3"] / true["611.3"]) == approx(
        [1, 1, 0.97, 0.97, 1, 1], abs=4e-3
    )
    assert frame["v_measured_pu"]["652.1"].isna().all()
    assert (abs(frame["v_estimated_pu"] - true) < 4 * frame["sigma_pu"]).all(axis=None)
    assert results.summary["voltages_are"] == "true"
    federated = run(scenario, tmp_path / "there", in_process=False)
    np.testing.assert_allclose(federated.estimates_frame(), frame, atol=1e-9)
    assert load_scenario(results.scenario).meters == load_scenario(scenario).meters


def test_a_stuck_meter_stays_stuck_after_a_resume():
    meters = {"noise_pu": 1e-3, "faults": [{"match": "611", "stuck": True}]}
    scenario = CASES["ieee13"] | SERIES | {"meters": meters}
    whole = simulate(scenario, output__checkpoint_steps=3)
    resumed = simulate(scenario, whole.checkpoints[0], output__checkpoint_steps=3)
    k = whole.info.nodes.index("611.3")
    assert resumed.last.estimates.measured_pu[k] == whole.steps[0].estimates.measured_pu[k]
    assert resumed.last.v_pu == approx(whole.last.v_pu, abs=3e-4)
    assert resumed.steps[0].estimates.bad[-1][1] == ("611.3",)


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        (["disable line.684611", "disable load.611", "disable capacitor.cap2"], "buses: 611"),
        (["new line.x bus1=680 bus2=far"], "has buses that the grid's model lacks: far"),
        (["disable load.675a"], "lacks these energised devices or loads: load.675a"),
        (["load.675a.bus1=671.1"], "has at another bus: load.675a"),
        (["line.671680.bus1=675"], "has other buses or phases for: line.671680"),
        (["new nonsense.x"], "nonsense"),
    ],
)
def test_a_believed_model_that_does_not_fit_is_refused(tmp_path, edits, message):
    lines = [f'redirect "{ROOT}/feeders/ieee13/master.dss"', *edits, "calcvoltagebases"]
    (tmp_path / "other.dss").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"control.model: .*{re.escape(message)}"):
        study_of(CASES["ieee13"], control__model=str(tmp_path / "other.dss"))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"match": "611"}, "give one of gain"),
        ({"match": "611", "gain": 1.1, "stuck": True}, "give one of gain"),
        ({"match": "611", "stuck": True, "from": 5, "until": 5}, "until must be after from"),
        ({"match": "611", "stuck": True, "form": 5}, "did you mean 'from'"),
        ({"match": "6111", "stuck": True}, "did you mean '611'"),
        ({"match": "652", "stuck": True}, "'652' has no meter"),
    ],
)
def test_a_bad_fault_is_refused(fault, message):
    with pytest.raises(InputError, match=message):
        study_of(CASES["ieee13"] | {"meters": {"nodes": ["611"], "faults": [fault]}})
