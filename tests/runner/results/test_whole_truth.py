"""A run's first lines, its actions, and the preset with which nobody is cut off."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from oracle import Plain
from support import ROOT
from voltfed_runner import load_results, load_scenario, run
from voltfed_runner.results.summary_text import describe

MODEL = """
new circuit.lane basekv=11 bus1=s pu=1.02
new loadshape.day npts=4 interval=1 mult=[0.5 1 0.8 0.2]
new line.trunk bus1=s bus2=m r1=0.9 x1=1.6 r0=1.8 x0=3.2
new line.spur bus1=m bus2=e r1=1.4 x1=2.2 r0=2.8 x0=4.4
new load.near bus1=m kv=11 kw=300 kvar=100
new load.far bus1=e kv=11 kw=600 kvar=150 daily=day
new pvsystem.roof phases=1 bus1=e.1 kv=6.35 pmpp=100 kva=110
set voltagebases=[11]
calcvoltagebases
"""
HOURS = {"duration": "4h", "step": "1h", "shapes": "daily"}
METHODS = ["newton", "primal-dual", "none", "volt-var"]


def lane(tmp_path, *commands, **overrides):
    (master := tmp_path / "lane.dss").write_text(MODEL)
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return run(master, overrides={"feeder.commands": list(commands), **dotted})


def switching(*pairs):
    return [{"at": at, "action": action, "match": "line.spur"} for at, action in pairs]


@pytest.mark.parametrize("method", METHODS)
def test_an_outage_is_in_the_verdict_and_dead_in_every_file(tmp_path, method):
    results = lane(
        tmp_path, time=HOURS, events=switching(("2h", "open")), control__method=method,
        limits__v_min=0.995, feeder__load_scale=2, control__max_rounds=50, output__explain=False,
    )  # fmt: skip
    summary, out = results.summary, results.folder
    assert pd.read_csv(out / "steps.csv")["unserved_kw"].tolist() == approx([0, 0, 960, 240])
    assert summary["unserved_kwh"] == summary["totals"]["unserved_kwh"] == approx(1200)
    first, second = describe(summary).splitlines()[:2]
    assert "1,200.0 kWh of load is unserved" in first == summary["verdict"]
    assert second.startswith("3 nodes are dead for some or all of the run, with load.far, pvsys")
    far = ["e.1", "e.2", "e.3"]
    assert pd.read_csv(out / "voltages.csv", index_col=0).loc[far].isna().all(axis=None)
    assert results.nodes_frame()["steps_dead"][far].tolist() == [2, 2, 2]
    assert not results.duals_frame(far).iloc[2:].any(axis=None)
    assert not results.setpoints_frame(["load.far", "pvsystem.roof"]).iloc[2:].any(axis=None)
    if method == "newton":
        assert results.prices_frame()["price_kw"][far].isna().all()


def test_a_section_that_starts_dead_is_unserved_until_it_is_closed(tmp_path):
    results = lane(tmp_path, "open line.spur 2", time=HOURS, events=switching(("2h", "close")))
    assert results.steps_frame()["unserved_kw"].tolist() == approx([300, 600, 0, 0])
    assert results.setpoints_frame()["p_kw"]["pvsystem.roof"].tolist() == approx([0, 0, 100, 100])


def test_load_that_the_model_itself_cuts_off_is_unserved(tmp_path):
    assert lane(tmp_path, "open line.spur 1").summary["unserved_kw"] == approx(600)
    series = lane(tmp_path, "line.spur.enabled=no", time=HOURS, feeder__load_scale=0.5)
    assert series.steps_frame()["unserved_kw"].tolist() == approx([150, 300, 240, 60])


def test_a_fuse_that_blows_on_one_phase_trips_what_is_behind_it(tmp_path):
    results = lane(
        tmp_path,
        "new load.kiln phases=1 bus1=e.1 kv=6.35 kw=700 pf=1 daily=day",
        "new tcc_curve.quick npts=2 c_array=[1 10] t_array=[0.1 0.01]",
        "new fuse.f monitoredobj=line.spur fusecurve=quick ratedcurrent=100",
        time=HOURS,
        devices=[{"match": "pvsystem.*"}, {"match": "load.kiln"}],
        limits__v_min=0.99,
    )
    lost_kw = results.steps_frame()["unserved_kw"].tolist()
    assert lost_kw == approx([0, *(share * (700 + 600 / 3) for share in (1, 0.8, 0.2))])
    assert not results.setpoints_frame().iloc[1:].any(axis=None)


def test_loads_that_were_made_constant_power_are_told_with_their_effect(tmp_path):
    results = lane(tmp_path, "load.near.model=2", limits__v_min=0.99, feeder__load_scale=2)
    near_pu = results.nodes_frame().query("bus == 'm'")["v_pu"]
    drawn_kw = -results.devices_frame()["p_kw"]["load.near"]
    expected = {"loads": 1, "more_kw": approx(drawn_kw * (1 - (near_pu**2).mean()))}
    assert results.summary["constant_power"] == expected
    shed, *_, held = results.summary["caveats"]
    assert "--preset operator" in shed
    assert held.startswith("Control turns 1 load to constant power")


@pytest.mark.parametrize("time", [None, HOURS])
def test_a_real_rating_that_control_makes_worse_is_told(tmp_path, time):
    edits = ["pvsystem.roof.phases=3 bus1=e kv=11 pmpp=3000 kva=4000", "line.spur.normamps=100"]
    results = lane(tmp_path, *edits, time=time, preset="operator", limits__v_max=1.04)
    plain = Plain(tmp_path / "lane.dss", [*edits, *(["load.far.kw=120 kvar=30"] if time else [])])
    plain.dss.Solution.Solve()
    plain.dss.Circuit.SetActiveElement("line.spur")
    (worse,) = results.summary["worsened"]
    assert worse["before"] == approx(max(plain.dss.CktElement.CurrentsMagAng()[::2]) / 100)
    assert worse["after"] == results.branches_frame()["loading_max"]["line.spur"] > worse["before"]
    assert "Control takes line.spur from" in describe(results.summary).splitlines()[1]


@pytest.mark.parametrize("compensation", [0, 12])
def test_a_block_is_told_only_if_the_regulator_would_have_moved(tmp_path, compensation):
    """Line-drop compensation reads the kvar that the inverter absorbs as load."""

    def outcome(block):
        return lane(
            tmp_path,
            "new transformer.reg buses=[m r] kvs=[11 11] kvas=[9000 9000] xhl=0.01",
            "new regcontrol.reg transformer=reg winding=2 vreg=123 band=4 ptratio=52.92",
            f"regcontrol.reg.ctprim=100 x={compensation}",
            "line.spur.bus1=r",
            "pvsystem.roof.phases=3 bus1=e kv=11 pmpp=3000 kva=4000",
            devices=[{"match": "pvsystem.*"}],
            control__block_taps=block,
            limits__v_max=1.035,
        )

    blocked, free, matters = outcome(True), outcome(False), compensation > 0
    assert blocked.dual_upper.any()
    assert (blocked.positions != free.positions) == matters
    assert blocked.summary["held_back"] == ["regcontrol.reg"] * matters
    assert ("block_taps" in describe(blocked.summary)) == matters


def test_actions_are_in_an_operators_words_and_order():
    scenario = {"feeder": {"name": "ieee123", "load_scale": 1.7}, "preset": "operator"}
    overrides = {"feeder.commands": ["capacitor.c83.states=[0]"], "regions.count": 0}
    results = run(scenario, overrides=overrides)
    actions = results.actions_frame().set_index("element")
    assert actions["action"].iloc[0] == "close capacitor c83"
    plain = Plain(
        ROOT / "feeders/ieee123/master.dss", [*overrides["feeder.commands"], "set loadmult=1.7"]
    )
    plain.dss.Solution.Solve()
    controls = plain.dss.RegControls
    before = {f"transformer.{controls.Transformer()}": controls.TapNumber() for _ in controls}
    after = {name: round((results.positions[name] - 1) / 0.00625) for name in before}
    assert {
        f"{name[12:]} from tap {before[name]} to {after[name]}"
        for name in before
        if before[name] != after[name]
    } == {text for text in actions["action"] if "tap" in text}
    assert "Capacitor operations" in describe(results.summary)
    assert "close capacitor c83" in describe(results.summary)


def test_a_series_lists_every_move_once():
    results = run(
        "ieee123-day",
        overrides={"time.step": "3h", "control.method": "none", "feeder.controls": "active"},
    )
    actions, taps = results.actions_frame(), results.positions_frame()
    moves = np.argwhere(abs(taps.diff().to_numpy()) > 1e-9)
    assert len(moves) > 0
    assert sorted(zip(actions["step"], actions["element"], strict=True)) == sorted(
        (step, taps.columns[k]) for step, k in moves
    )


def test_an_empty_list_means_no_devices_and_survives_storing():
    for tables, count in (({"devices": []}, 0), ({}, 15)):
        scenario = {"feeder": {"name": "ieee13", "controls": "optimal"}, **tables}
        results = run(scenario, overrides={"regions.count": 0, "output.explain": False})
        assert len(results.devices) == len(run(results.scenario).devices) == count


def test_an_older_runs_empty_list_still_means_the_default_devices(tmp_path):
    results = run({"feeder": {"name": "ieee13"}}, tmp_path, overrides={"output.explain": False})
    stored = (tmp_path / "scenario.json").read_text().replace('"preset": null,', "")
    (tmp_path / "scenario.json").write_text(stored.replace('"devices": null', '"devices": []'))
    assert run(load_results(tmp_path).scenario).devices == results.devices


def test_the_preset_spends_kvar_first_and_sheds_nothing(tmp_path):
    big = "pvsystem.roof.phases=3 bus1=e kv=11 pmpp=3000 kva=4000"
    results = lane(tmp_path, big, preset="operator")
    assert results.devices == ("pvsystem.roof",)
    assert results.summary["before"]["nodes_outside"] > results.summary["nodes_outside"] == 0
    assert results.p_kw == approx([3000])
    assert results.q_kvar[0] < -50
    sagging = lane(tmp_path, preset="operator", feeder__load_scale=5, devices=[{"match": "load.*"}])
    assert (sagging.status, sagging.summary["snapshot"]["shed_kw"]) == ("infeasible", 0)
    assert "constant_power" not in sagging.summary
    for cure in sagging.summary["explanation"]["cures"]:
        assert run(sagging.scenario, overrides=cure["overrides"]).status == "converged"


def test_any_key_wins_over_the_preset():
    scenario = load_scenario(
        {
            "preset": "Operator",
            "feeder": {"name": "ieee13", "controls": "frozen"},
            "devices": [
                {"match": "load.*", "min_fraction": 0.5},
                {"match": "pvsystem.*", "weight": 2},
            ],
        }
    )
    loads, pv = scenario.devices
    assert (scenario.feeder.controls, loads.min_fraction, loads.voltage_dependent) == (
        "frozen",
        0.5,
        True,
    )
    assert (pv.weight, pv.weight_q, pv.price) == (2, None, 0.1)
