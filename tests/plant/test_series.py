"""Time series: shapes, events, storage, baselines and checkpoints."""

import numpy as np
import pytest

from harness import simulate
from oracle import Plain
from support import REFERENCE, needs_shared
from voltfed_runner.feeders.bundled import bundled_feeders

FEEDERS = bundled_feeders()
LARGE_PV = ["batchedit pvsystem..* pmpp=500 kva=550 kvarmax=550 kvarmaxabs=550"]
SHAPES = [
    "new loadshape.plain npts=5 interval=1 mult=[.5 .9 1.1 .7 .6]",
    "new loadshape.both npts=3 minterval=45 mult=[.4 1 .8] qmult=[1 .2 .5]",
    "new loadshape.uneven npts=4 interval=0 hour=[0 1.2 2 7] mult=[.3 1 .5 .9]",
    "new loadshape.kw npts=3 interval=2 mult=[100 300 200] useactual=yes",
    "new tshape.heat npts=3 interval=2 temp=[20 50 35]",
    "new xycurve.derate npts=2 xarray=[25 75] yarray=[1 .8]",
    "new xycurve.efficiency npts=3 xarray=[.3 .6 1] yarray=[.9 .95 .97]",
    "batchedit load.67.* daily=plain",
    "edit load.671 duty=both",
    "edit load.611 yearly=uneven daily=both",
    "edit load.645 daily=plain status=fixed",
    "edit load.646 daily=both status=exempt",
    "edit load.652 daily=plain model=6 vminpu=0.85",
    "new load.by_pf bus1=680 kv=4.16 kw=100 pf=0.8 daily=kw",
    "new generator.g bus1=633 kv=4.16 kw=200 pf=0.9 daily=both",
    "new pvsystem.p bus1=675 kv=4.16 pmpp=500 kva=450 irradiance=0.9 daily=uneven yearly=plain "
    "tdaily=heat p-tcurve=derate effcurve=efficiency %cutin=40 %cutout=40",
    "set loadmult=0.9",
]


def series(name="ieee13", duration="2h", step="15min", **tables):
    feeder = {"name": name, "controls": "off"}
    return {"feeder": feeder, "time": {"duration": duration, "step": step}, **tables}


def oedisi(duration, controls, **control):
    feeder = {"master": str(REFERENCE["oedisi123"]), "commands": LARGE_PV, "source_pu": 1.03}
    return {
        "feeder": {**feeder, "controls": controls},
        "devices": [{"match": "pvsystem.*"}],
        "regions": {"count": 1},
        "control": control,
        "time": {"duration": duration, "step": "15min"},
    }


def own_mode(plain, log, mode, step):
    """The voltages of each step in OpenDSS's own time mode."""
    plain.dss(f"set mode={mode} stepsize={step} number=1")
    for _ in log.steps:
        plain.dss.Solution.Solve()
        yield plain.voltages(log.info.nodes)


def worst_violation(log):
    return max(
        max(s.v_limits_pu[0] - np.nanmin(s.v_pu), np.nanmax(s.v_pu) - s.v_limits_pu[1])
        for s in log.steps
    )


@needs_shared
def test_a_week_without_control_matches_opendss_yearly_mode():
    master = REFERENCE["oedisi123"]
    log = simulate(master, control__method="none", time={"duration": "7d", "step": "15min"})
    theirs = list(own_mode(Plain(master), log, "yearly", "15m"))
    assert abs(np.array([step.v_pu for step in log.steps]) - theirs).max() < 1e-5


@pytest.mark.parametrize("mode", ["daily", "yearly", "duty"])
def test_every_kind_of_shape_matches_opendss(mode):
    log = simulate(
        series(duration="9h", step="30min"),
        feeder__commands=SHAPES,
        feeder__controls="active",
        time__shapes=mode,
        control__method="none",
    )
    plain = Plain(FEEDERS["ieee13"], SHAPES)
    for step, theirs in zip(log.steps, own_mode(plain, log, mode, "30m"), strict=True):
        assert step.v_pu == pytest.approx(theirs, abs=1e-6)
        plain.dss.Circuit.SetActiveElement("pvsystem.p")
        available_kw = step.preferred[log.info.devices.index("pvsystem.p"), 0]
        assert available_kw == pytest.approx(-plain.dss.CktElement.TotalPowers()[0], abs=0.01)


@needs_shared
def test_large_pv_is_held_at_every_step_and_beats_the_baselines():
    none, local, ours = (
        simulate(oedisi("1d", "off", method=method))
        for method in ("none", "volt-var-watt", "newton")
    )
    assert worst_violation(none) == pytest.approx(0.027, abs=5e-4)
    assert 1e-3 < worst_violation(local) < 0.6 * worst_violation(none)
    assert worst_violation(ours) < 1e-4
    assert len(ours.rounds) < 2 * len(ours.steps)


@needs_shared
def test_the_controller_and_the_taps_do_not_hunt():
    none, ours = (simulate(oedisi("1d", "active", method=m)) for m in ("none", "newton"))
    taps = [sum(step.tap_operations for step in log.steps) for log in (none, ours)]
    assert worst_violation(ours) < 1e-4
    assert taps[1] <= 1.2 * taps[0]
    assert max(step.rounds for step in ours.steps) <= 8


def test_volt_var_follows_the_standards_curve():
    commands = ["new pvsystem.p bus1=611.3 phases=1 kv=2.4017771 pmpp=50 kva=100"]
    log = simulate("ieee13", feeder__commands=commands, control__method="volt-var",
                   feeder__load_scale=0.6, devices=[{"match": "pvsystem.p"}])  # fmt: skip
    v_pu = log.last.v_pu[log.info.nodes.index("611.3")]
    assert 0.92 < v_pu < 0.98
    assert log.last.setpoints[0] == pytest.approx([50, 44 * (0.98 - v_pu) / 0.06], abs=0.5)


def test_events_change_the_feeder_and_quiet_steps_cost_nothing():
    log = simulate(
        series(duration="3h"),
        events=[
            {"at": "30min", "action": "scale", "match": "load.675*", "value": 1.3},
            {"at": "1h", "action": "drop", "match": "load.671"},
            {"at": "90min", "action": "limits", "v_min": 0.96},
            {"at": "2h", "action": "tap", "match": "transformer.reg?", "value": 1.025},
            {"at": "160min", "action": "restore", "match": "load.671"},
        ],
    )
    assert [step.rounds > 0 for step in log.steps] == [True, False] * 6
    assert worst_violation(log) < 1e-4
    costs, dropped = [step.cost for step in log.steps[::2]], log.info.devices.index("load.671")
    assert list(np.sign(np.diff(costs))) == [1, -1, 1, -1, 1]
    assert not log.steps[4].setpoints[dropped].any()
    assert log.steps[8].tap_operations == 12
    commands = ["batchedit regcontrol..* enabled=no", "batchedit transformer.reg. taps=[1 1.025]"]
    plain = Plain(FEEDERS["ieee13"], commands).hold(log.info.devices)
    assert plain.solve(log.info.nodes, log.last.setpoints) == pytest.approx(log.last.v_pu, abs=1e-6)


def test_a_switched_feeder_reaches_the_optimum_of_its_new_shape():
    tie = "new line.tie bus1=151 bus2=300 switch=yes"
    scenario = series("ieee123", "45min", limits={"v_min": 0.96})
    log = simulate(
        scenario,
        feeder__commands=[f"{tie} enabled=no"],
        events=[
            {"at": "15min", "action": "open", "match": "line.sw5"},
            {"at": "30min", "action": "close", "match": "line.tie"},
        ],
    )
    before, dark, after = log.steps
    assert np.isnan(dark.v_pu[log.info.nodes.index("114.1")])
    assert worst_violation(log) < 1e-4
    assert max(step.rounds for step in log.steps) <= 6
    for step, commands in ((before, []), (after, [tie, "line.sw5.enabled=no"])):
        fresh = simulate(scenario, feeder__commands=commands, time__duration="15min")
        assert step.cost == pytest.approx(fresh.last.cost, rel=1e-3)


@pytest.mark.parametrize(("period", "rounds"), [("7s", 4), ("40min", 8)])
def test_the_period_is_independent_of_the_step(period, rounds):
    commands = [SHAPES[0].replace("interval=1", "minterval=15"), "batchedit load..* daily=plain"]
    log = simulate(series(), feeder__commands=commands, control__period=period)
    assert [step.time_s for step in log.steps] == [900.0 * k for k in range(8)]
    assert all(step.rounds >= 1 for step in log.steps)
    assert (len(log.rounds) == 8) if rounds == 8 else (worst_violation(log) < 1e-4)


def test_storage_helps_until_it_is_empty_and_never_goes_below_its_reserve():
    unit = {"bus": "675", "kw": 1500, "kwh": 800, "charge": 0.5, "reserve": 0.2, "efficiency": 0.9}
    log = simulate(
        series(duration="4h", control={"period": "1min"}),
        feeder__storage=[unit],
        devices=[{"match": "load.*", "weight": 10}, {"match": "storage.*", "weight_q": 1e3}],
    )
    k = log.info.devices.index("storage.675")
    energy = np.array([step.energy_kwh[k] for step in log.steps])
    assert energy.min() >= 160 - 1e-9
    assert energy[-1] == pytest.approx(160)
    assert worst_violation(log) < 1e-4
    assert log.steps[1].cost < 0.9 * log.last.cost


def test_storage_loses_its_efficiency_both_ways():
    log = simulate("ieee123-day", time__step="1h")
    k = log.info.devices.index("storage.114")
    p_kw = np.array([step.setpoints[k, 0] for step in log.steps])
    energy = np.array([200, *(step.energy_kwh[k] for step in log.steps)])
    assert p_kw.min() < -1 < 1 < p_kw.max()
    assert -np.diff(energy) == pytest.approx(np.where(p_kw > 0, p_kw / 0.95, p_kw * 0.95), abs=0.1)
    assert worst_violation(log) < 1e-4


@pytest.mark.parametrize("method", ["newton", "primal-dual", "none"])
def test_a_resumed_run_repeats_an_unbroken_one(method):
    options = {
        "time__step": "1h",
        "feeder__controls": "active",
        "limits__v_min": 0.99,
        "control__method": method,
        "control__period": "5min",
        "output__checkpoint_steps": 13,
        "regions": {"count": 2},
        "events": [{"at": "3h", "action": "scale", "match": "load.s48", "value": 2}],
    }
    whole = simulate("ieee123-day", **options)
    resumed = simulate("ieee123-day", whole.checkpoints[0], **options)
    assert len(resumed.steps) == 11
    for ours, theirs in zip(resumed.steps, whole.steps[13:], strict=True):
        assert (ours.rounds, ours.tap_operations) == (theirs.rounds, theirs.tap_operations)
        assert ours.setpoints == pytest.approx(theirs.setpoints, abs=1e-5)
        assert ours.v_pu == pytest.approx(theirs.v_pu, abs=1e-9)


def test_the_volt_watt_curve_ends_at_no_power():
    """IEEE 1547-2018 ends it at the lesser of a fifth of the rating and the unit's least power."""
    feeder = {"name": "ieee13", "controls": "off", "source_pu": 1.11, "load_scale": 0.01}
    feeder["pv"] = [{"bus": "650", "kw": 100}]
    log = simulate(
        {"feeder": feeder, "devices": [{"match": "pvsystem.*"}]}, control__method="volt-watt"
    )
    assert log.last.preferred[0, 0] == pytest.approx(100)
    assert abs(log.last.setpoints[0, 0]) < 1
