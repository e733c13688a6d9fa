"""An outside grid whose meters lie, whose switches open and whose model is wrong.

Every voltage that is asserted on is from the grid's own record, which is plain OpenDSS.
"""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bridge_support import MAGNITUDES, bridged, solves
from voltfed.errors import RunError
from voltfed_runner import api

TRUNK = ["source", *(f"b{k}" for k in range(1, 8))]
LATERAL = ["new line.lateral bus1=b4.{0} bus2=farm.{0} phases=1 r1=.5 x1=.4 r0=.5 x0=.4 length=2"]
LATERAL += ["new load.farm bus1=farm.{0} phases=1 kv=7.2 kw=250 pf=.95"]
SUNNY = {"devices": [{"match": "pvsystem.*"}]}
MINUTES = {"duration": "6min", "step": "1min"}


def feeder(path, length_km=2.5, phase=1):
    """A synthetic line of 25 nodes with 3,400 kW of PV, a switch from b5 to b6, and a lateral."""
    lines = ["new circuit.line bus1=source basekv=12.47 pu=1.02 mvasc3=200 mvasc1=200"]
    for above, bus in pairwise(TRUNK):
        wire = f"r1=.4 x1=.4 r0=.7 x0=1.2 length={length_km}" if bus != "b6" else "switch=y"
        lines += [f"new line.{bus} bus1={above} bus2={bus} {wire} normamps=200"]
        lines += [f"new load.{bus} bus1={bus} kv=12.47 kw=120 pf=.95"]
    for bus, kw in {"b3": 1000, "b5": 1200, "b7": 1200}.items():
        lines += [f"new pvsystem.{bus} bus1={bus} kv=12.47 pmpp={kw} kva={1.1 * kw} vmaxpu=1.3"]
        lines += ["~ %cutin=0 %cutout=0"]
    lines += [line.format(phase) for line in LATERAL]
    path.write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases"]))
    return str(path)


def scenario_of(folder, plan=(), bridge=(), grid=(), **tables):
    plan = {"master": feeder(folder / "grid.dss", **dict(grid)), "period": 60, **dict(plan)}
    model = {"name": None, "master": feeder(folder / "model.dss"), **tables.pop("model", {})}
    bridge = {"period": 60, **dict(bridge)}
    tables = SUNNY | {"control": {"max_rounds": 900}} | tables
    return bridged(folder, plan=plan, bridge=bridge, model=model, **tables)


def run(folder, *arguments, **more):
    folder.mkdir(exist_ok=True)
    results = api.run(scenario_of(folder, *arguments, **more), folder / "out", in_process=False)
    return results, solves(folder / "out")[-1][1]


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    results, true_pu = run(tmp_path_factory.mktemp("healthy"))
    assert (len(true_pu), max(true_pu.values())) == (25, approx(1.05, abs=1e-4))
    assert results.bad_meters_frame().empty
    return results


@pytest.mark.parametrize(("bus", "fault"), [("b7", "stuck"), ("b7", 0.97), ("b6", 1.03)])
def test_a_bad_meter_is_named_and_does_no_harm(tmp_path, healthy, bus, fault):
    """b6 is beside the switch, which a believed meter would overload many times."""
    results, true_pu = run(tmp_path, {"faults": {bus: fault}})
    assert set(results.bad_meters_frame().node) == {f"{bus}.{k}" for k in (1, 2, 3)}
    assert max(true_pu.values()) < 1.05 + 3e-3
    assert results.v_pu == approx([true_pu[node] for node in results.nodes], abs=1e-3)
    assert results.cost == approx(healthy.cost, rel=0.2)
    loading = [each.branches_frame().loc["line.b6", "loading"] for each in (results, healthy)]
    assert loading[0] == approx(loading[1], rel=0.1)
    assert results.summary["voltages_are"] == "estimated"
    assert f"{bus}.1" in results.summary["meters"]["bad"]


def test_a_meter_that_recovers_is_taken_back(tmp_path):
    plan = {"faults": {"b4": 0.97}, "fault_from": 120, "fault_until": 240, "noise": 1e-3}
    results, _ = run(tmp_path, plan, {"noise_pu": 1e-3}, time=MINUTES)
    assert results.bad_meters_frame().values.tolist() == [[f"b4.{k}", 120, 240] for k in (1, 2, 3)]
    frame = results.estimates_frame(["b4.1"])
    gaps = (frame["v_measured_pu"] / frame["v_estimated_pu"])["b4.1"]
    assert list(gaps) == approx([1, 1, 0.97, 0.97, 1, 1], abs=4e-3)


def test_longer_lines_and_a_lateral_on_another_phase(tmp_path):
    """Nine meters. What the estimate cannot know is within the uncertainty that it reports."""
    meters = {"measurements": [MAGNITUDES | {"match": ["b1", "b3", "b5"]}]}
    results, true_pu = run(tmp_path, bridge=meters, grid={"length_km": 3.0, "phase": 2})
    assert 1.04 < max(true_pu.values()) < 1.05 + 2e-3
    nodes = results.nodes_frame().drop("farm.1")
    errors = abs(nodes.v_pu - [true_pu[node] for node in nodes.index])
    assert (errors < 3 * nodes.sigma_pu + 1e-4).all()
    assert nodes.sigma_pu["b7.1"] > 10 * nodes.sigma_pu["b5.1"]
    assert results.bad_meters_frame().empty


@pytest.mark.parametrize(
    "measurements",
    [
        pytest.param([MAGNITUDES | {"match": ["b2", "b4", "b7"]}], id="by a dark meter"),
        pytest.param(
            [
                MAGNITUDES | {"match": ["b2", "b4"]},
                {"quantity": "switch", "key": "feeder/line/{name}/closed", "type": "integer"},
            ],
            id="by its published state",
        ),
    ],
)
def test_a_section_behind_an_open_switch_is_dead_until_it_closes(tmp_path, measurements):
    at = {
        "120": ["open line.b6 1", "disable pvsystem.b7"],
        "240": ["close line.b6 1", "enable pvsystem.b7"],
    }
    plan, bridge = {"at": at, "branches": True}, {"measurements": measurements}
    results, true_pu = run(tmp_path, plan, bridge, time=MINUTES)
    voltages, setpoints = results.voltages_frame(), results.setpoints_frame()
    is_open = [False, False, True, True, False, False]
    for node in voltages:
        assert list(voltages[node].isna()) == (is_open if node[:2] in ("b6", "b7") else [False] * 6)
    for part in ("p_kw", "q_kvar"):
        assert list(setpoints[part]["pvsystem.b7"][is_open]) == [0, 0]
    assert list(results.steps_frame().unserved_kw) == approx(240 * np.array(is_open))
    assert results.bad_meters_frame().empty
    assert 1.04 < max(true_pu.values()) < 1.05 + 2e-3


def test_a_meter_that_fails_to_zero_is_no_outage_where_power_is_measured(tmp_path):
    power = {"quantity": "power", "key": "feeder/pvsystem/{name}/power", "match": "pvsystem.b7"}
    tables = [MAGNITUDES | {"match": ["b2", "b5", "b7"]}, power | {"unit": "kVA"}]
    plan = {"faults": {"b7": 0}, "fault_from": 120, "branches": True}
    results, _ = run(tmp_path, plan, {"measurements": tables}, time=MINUTES)
    assert set(results.bad_meters_frame().node) == {"b7.1", "b7.2", "b7.3"}
    assert results.summary["unserved_kwh"] == 0


def test_currents_and_powers_tell_what_voltages_cannot(tmp_path):
    """One load is twice the model's. The rating is held by the measured current."""
    tables = [
        MAGNITUDES | {"match": "b1"},
        {"quantity": "current", "key": "feeder/line/{name}/current", "match": "line.b7"},
        {"quantity": "flow", "key": "feeder/line/{name}/power", "match": "line.b2", "unit": "kVA"},
        {"quantity": "power", "key": "feeder/{class}/{name}/power", "match": "*.b[3-5]"}
        | {"unit": "kVA"},
    ]
    plan = {"branches": True, "commands": ["load.b4.kw=240", "load.b7.kw=90"]}
    limits = {"v_max": 1.1, "ratings": [{"match": "line.b7", "amps": 40}]}
    results, true_pu = run(
        tmp_path, plan, {"measurements": tables}, {"length_km": 2.7}, limits=limits
    )
    theirs = json.loads((tmp_path / "out/testbed/last.json").read_text())
    assert max(theirs["feeder/line/b7/current"]) == approx(40, rel=0.01)
    assert results.branches_frame().loc["line.b7", "loading"] == approx(40 / 200, rel=0.01)
    assert results.steps_frame().head_kw.item() == approx(solves(tmp_path / "out")[-1][2], rel=0.02)
    assert results.v_pu == approx([true_pu[node] for node in results.nodes], abs=4e-3)
    assert results.bad_meters_frame().empty


def test_a_batterys_charge_is_the_grids(tmp_path):
    """The model believes it nearly empty, so that it could take all the surplus. It is full."""
    battery = (
        "new storage.s bus1=b7 kv=12.47 kwrated=900 kva=900 kwhrated=1000 %idlingkw=0 %stored="
    )
    charge = {"quantity": "charge", "key": "feeder/storage/{name}/kwh"}
    results, _ = run(
        tmp_path,
        {"branches": True, "commands": [battery + "100"]},
        {"measurements": [MAGNITUDES, charge]},
        model={"commands": [battery + "30"]},
        devices=[{"match": "pvsystem.*"}, {"match": "storage.*"}],
        time=MINUTES,
    )
    assert results.storage_frame()["storage.s"].min() > 980
    assert results.setpoints_frame()["p_kw"]["storage.s"].min() > -1


def test_a_bridged_run_resumes_where_it_stopped(tmp_path):
    """The grid leaves in the first try, and starts from 0 again in the second."""
    events = [{"at": "4min", "action": "scale", "match": "load.*", "value": 0.5}]
    plan = {"faults": {"b4": 1.03}, "at": {"240": ["set loadmult=0.5"]}}
    tables = {"grid": {"length_km": 2.8}, "time": MINUTES, "events": events}
    tables["events"] += [{"at": "2min", "action": "scale", "match": "load.b1", "value": 1.01}]
    tables["output"] = {"checkpoint_steps": 2, "report": False}
    whole, _ = run(tmp_path / "whole", plan, **tables)
    with pytest.raises(RunError, match="testbed left"):
        run(tmp_path, plan | {"until": 240}, **tables)
    out, scenario = tmp_path / "out", scenario_of(tmp_path, plan, **tables)
    resumed = api.run(scenario, out, in_process=False, resume=True)
    assert max(solves(out)[1][1].values()) > 1.06, "it started over"
    assert resumed.status == "completed"
    np.testing.assert_allclose(resumed.voltages_frame(), whole.voltages_frame(), atol=1e-4)
    assert resumed.bad_meters_frame().equals(whole.bad_meters_frame())
    assert list(pd.read_csv(out / "readings.csv").time_s) == [0, 60, 120, 180, 240, 300]
