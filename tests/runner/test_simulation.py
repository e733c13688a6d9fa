"""A feeder that is read once, against one that is read for each run."""

import numpy as np
import psutil
import pytest
from pytest import approx

from signals_support import Reference
from support import ROOT
from voltfed.errors import InputError, RunError
from voltfed_runner import Simulation, run
from voltfed_runner.assembly import shelf

CAPACITOR = (
    "new capcontrol.c capacitor=cap1 element=line.692675 type=voltage ptratio=20 on=118 off=122"
)
SHAPE = ["new loadshape.s npts=4 interval=1 mult=[.6 1.2 .9 .4]", "batchedit load..* daily=s"]
MODEL = {"name": "ieee13", "commands": [CAPACITOR, *SHAPE], "pv": [{"bus": "675", "kw": 2500}]}
SERIES = {"duration": "4h", "step": "1h"}
EVENTS = [
    {"at": "1h", "action": "open", "match": "line.671692"},
    {"at": "2h", "action": "drop", "match": "load.611"},
    {"at": "2h", "action": "scale", "match": "pvsystem.*", "value": 0.3},
]
SNAPSHOTS = [
    {"feeder.load_scale": 1.4},
    {"control.method": "none"},
    {"preset": "operator", "feeder.load_scale": 0.3},
    {"feeder.controls": "frozen", "limits.v_max": 1.07, "feeder.load_scale": 1.3},
    {"devices": [{"match": "load.*", "voltage_dependent": True}], "feeder.load_scale": 1.4},
    {"control.method": "none", "feeder.load_scale": 0.2},
    {"feeder.load_scale": 1.4},
]


@pytest.fixture
def readings(monkeypatch):
    """The scenarios for which a model was read."""
    found, open_circuit = [], shelf.open_circuit
    monkeypatch.setattr(shelf, "open_circuit", lambda *a: found.append(a[0]) or open_circuit(*a))
    return found


def assert_same(ours, theirs):
    assert (ours.status, ours.rounds, ours.positions) == (
        theirs.status,
        theirs.rounds,
        theirs.positions,
    )
    assert ours.cost == approx(theirs.cost, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(ours.voltages_frame(), theirs.voltages_frame(), atol=1e-7)
    assert ours.actions_frame().equals(theirs.actions_frame())
    assert ours.summary["caveats"] == theirs.summary["caveats"]


@pytest.mark.parametrize(
    "tables", [{}, {"time": SERIES, "events": EVENTS}], ids=["snapshot", "series"]
)
def test_a_run_is_the_same_whatever_ran_before(tables, readings):
    scenario = {"feeder": MODEL, "regions": {"count": 1}, "output": {"explain": False}, **tables}
    changes = [
        own for own in SNAPSHOTS if not (tables and {"preset", "feeder.controls"} & own.keys())
    ]
    with Simulation(scenario) as simulation:
        found = []
        for overrides in changes:
            found.append(simulation.run(overrides))
            simulation.reset()
            simulation.step(0, 0)
    assert len(readings) == 1
    for ours, overrides in zip(found, changes, strict=True):
        assert_same(ours, run(scenario, overrides=overrides))


@pytest.mark.parametrize(
    "first",
    [{"control.method": "volt-var"}, {"feeder.source_pu": 1.03}, {"feeder.controls": "off"}],
    ids=str,
)
def test_a_model_that_cannot_be_put_back_is_read_again(first):
    with Simulation({"feeder": MODEL}) as simulation:
        assert_same(simulation.run(first), run({"feeder": MODEL}, overrides=first))
        assert_same(simulation.run(), run({"feeder": MODEL}))


def test_an_engine_that_is_used_again_keeps_nothing(tmp_path):
    before = run("ieee13")
    changes = {"feeder.commands": ["set earthmodel=carson loadmult=2"], "control.method": "none"}
    for _ in range(4):
        run("street", overrides=changes)
    assert_same(run("ieee13"), before)


def test_further_runs_take_no_further_memory():
    def after(runs):
        for _ in range(runs):
            run("ieee123", overrides={"control.method": "none"})
        return psutil.Process().memory_info().rss

    assert -after(12) + after(20) < 20 * 0.5e6  # An engine that is lost takes 2 MB.


def test_a_step_is_plain_opendss_at_those_set_points():
    scenario = {"feeder": {"name": "ieee13", "controls": "off", "constant_power": True}}
    with Simulation(scenario) as simulation:
        seen = simulation.reset()
        assert (seen.cost, seen.violation_pu) == (0, approx(0.95 - 0.8918, abs=1e-4))
        seen = simulation.step(*(0.6 * seen.preferred).T)
        reference = Reference(
            "set loadmult=0.6",
            "batchedit load..* model=1 vminpu=0.5",
            master=ROOT / "feeders/ieee13/master.dss",
        )
        base_v = dict(
            zip(simulation.study().feeder.nodes, simulation.study().feeder.base_v, strict=True)
        )
    assert seen.v_pu == approx(
        [abs(reference.volts[n]) / base_v[n] for n in simulation.nodes], abs=1e-6
    )
    assert seen.cost == approx(((0.4 * seen.preferred) ** 2).sum())
    assert not seen.done


def test_an_episode_that_follows_the_optimum_repeats_the_run():
    battery = {"storage": [{"bus": "671", "kw": 300, "kwh": 400}], "controls": "off"}
    devices = [{"match": "load.*"}, {"match": "storage.*"}]
    scenario = {"feeder": MODEL | battery, "time": SERIES, "devices": devices}
    with Simulation(scenario) as simulation:
        seen, costs, energies = simulation.reset(), [], []
        while not seen.done:
            best = simulation.optimum()
            seen = simulation.step(best.p_kw, best.q_kvar)
            assert seen.cost == approx(best.cost, rel=1e-4, abs=1e-3)
            costs.append(seen.cost)
            energies.append(seen.energy_kwh[simulation.devices.index("storage.671")])
        with pytest.raises(RunError, match="has ended"):
            simulation.step(0, 0)
        results = simulation.run()
    assert max(costs) > 1000
    assert costs == approx(list(results.steps_frame().cost), rel=2e-3, abs=0.1)
    assert energies == approx(list(results.storage_frame()["storage.671"]), abs=0.5)


def test_the_seed_is_that_of_the_meters():
    with Simulation("ieee13", {"meters": {"noise_pu": 0.01, "nodes": ["6[17]*"]}}) as simulation:
        first, other, again = (simulation.reset(seed).measured_pu for seed in (1, 2, 1))
    np.testing.assert_array_equal(first, again)
    assert 0 < np.nanmax(abs(first - other)) < 0.1
    assert np.isnan(first[simulation.nodes.index("652.1")])


def test_a_bad_action_is_refused():
    with Simulation("ieee13") as simulation:
        with pytest.raises(RunError, match="call reset"):
            simulation.step(0, 0)
        simulation.reset()
        with pytest.raises(
            InputError, match=r"p_kw must be one number or 15, but has the shape \(2,\)"
        ):
            simulation.step([1, 2], 0)
        with pytest.raises(InputError, match=r"q_kvar\[0\] is not a finite"):
            simulation.step(0, np.nan)


def test_a_run_can_start_anywhere_in_the_shapes():
    scenario = {"feeder": MODEL | {"controls": "off"}, "control": {"method": "none"}}
    whole = run(scenario | {"time": SERIES}).voltages_frame().to_numpy()
    late = run(scenario | {"time": SERIES | {"start": "2h", "duration": "2h"}}).voltages_frame()
    assert list(late.index) == [0, 3600]
    assert late.to_numpy() == approx(whole[2:], abs=1e-7)
    assert abs(whole[0] - whole[2]).max() > 0.01


CARS = {
    "at_loads": "load.*",
    "arrival": "18h",
    "departure": "7h",
    "kwh": 10,
    "kw": 7,
    "daily": True,
}


def test_daily_vehicles_keep_the_clocks_time():
    time = {"duration": "8h", "step": "1h", "start": "36h"}
    results = run({"feeder": {"name": "ieee13", "vehicles": [CARS | {"count": 1}]}, "time": time})
    charging = results.setpoints_frame()["p_kw"].filter(like="vehicle").iloc[:, 0]
    assert charging.index[charging < -1][0] == 6 * 3600


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"feeder.vehicles": [CARS | {"count": 100_000}]}, "36,500,000 sessions are more than the"),
        (
            {"time.step": "1min", "control.horizon": "365d"},
            "525,600 load steps ahead are more than",
        ),
    ],
)
def test_what_is_too_large_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        Simulation({"feeder": {"name": "ieee13"}, "time": {"duration": "365d"}}, tables)


def test_millions_of_redirects_are_refused_before_they_are_run(tmp_path, monkeypatch):
    from voltfed.opendss import script

    for k in range(30):
        (tmp_path / f"{k}.dss").write_text(f"redirect {k + 1}.dss\n" * 2 * (k < 29))
    read, read_text = [], script.read_text
    monkeypatch.setattr(script, "read_text", lambda path: read.append(path) or read_text(path))
    with pytest.raises(InputError, match="too many redirects"):
        Simulation(tmp_path / "0.dss")
    assert len(read) < 2000


def test_a_step_or_an_episode_that_does_not_fit_is_refused():
    simulation = Simulation("ieee13")
    for step in (1, -1, 0.5):
        with pytest.raises(InputError, match="has the load steps 0 to 0"):
            simulation.solve(step=step)
    with pytest.raises(InputError, match="must keep the nodes, the devices"):
        simulation.reset(overrides={"devices": [{"match": "load.671"}]})


def test_an_agent_earns_less_by_breaking_a_limit_than_by_the_optimum():
    pytest.importorskip("gymnasium")
    from voltfed_runner.simulating.environment import FeederEnv

    env = FeederEnv("ieee13")
    _, info = env.reset(seed=0)
    _, best, _, _, info = env.step(info["optimal_action"])
    assert -0.1 < best == pytest.approx(info["optimal_reward"], abs=1e-3)
    _, uncontrolled, _, _, info = env.step(-np.ones(env.action_space.shape))
    assert info["violation_pu"] > 0.01 and -10 < uncontrolled < best
