"""A sample of benchmarks/optimality.py: runs against IPOPT, replayed in plain OpenDSS."""

from importlib.util import find_spec

import pytest
from pytest import approx

import oracle
from voltfed_runner import run

pytestmark = pytest.mark.skipif(not find_spec("casadi"), reason="needs the bench extra, for IPOPT")

if find_spec("casadi"):
    from benchmarks import day_ahead, optimality, taps
    from benchmarks.judging import QUIET, judge
    from benchmarks.reference.optimum import Problem


@pytest.fixture(scope="module")
def cases():
    return {name: dict(optimality.cases({"name": name})) for name in ("ieee13", "street")}


def test_the_reference_agrees_with_the_engine_on_loads_and_stores():
    scenario = {
        "feeder": {
            "name": "ieee13",
            "controls": "off",
            "source_pu": 1.04,
            "commands": [
                "new loadshape.day npts=4 interval=6 mult=[0.4 0.7 0.9 0.5]",
                "batchedit load..* daily=day",
                "new storage.big bus1=675 kv=4.16 kwrated=300 kva=350 kwhrated=3000 %stored=50",
            ],
        },
        "time": {"duration": "24h", "step": "6h", "shapes": "daily"},
        "cost": {"energy_price": [0.05, 0.1, 0.3, 0.05]},
        "devices": [{"match": "storage.*", "weight": 0, "price": 0.01, "final_charge": 0.5}],
    }
    case = oracle.Case(scenario)
    best = Problem(case).solve(1e3)
    steps = oracle.replay(case, best.setpoints)
    assert best.solved
    assert best.energy_kwh.max() > 2500 > 1000 > best.energy_kwh.min()
    assert [step.energy_kwh["storage.big"] for step in steps] == approx(best.energy_kwh[:, 0])
    assert 6 * sum(step.cost for step in steps) == approx(best.cost)
    for step, v_pu in zip(steps, best.v_pu, strict=True):
        assert step.v_pu == approx(v_pu, abs=1e-7)


@pytest.mark.parametrize(
    ("feeder", "name", "regions"),
    [
        *(("ieee13", name, 4) for name in ("amps", "kva", "unbalance", "head_kvar", "price")),
        ("ieee13", "energy", 1),
        ("ieee13", "all", 16),
        ("street", "losses", 1),
        ("street", "all", 4),
    ],
)
def test_limits_costs_and_prices_match_the_reference(cases, feeder, name, regions):
    judged = judge(cases[feeder][name], {"regions.count": regions})
    assert optimality.result_of(judged) == "ok"
    assert judged.price_error < 0.01


def test_a_nodal_price_is_the_slope_of_the_optimal_cost(cases):
    scenario, probe = cases["ieee13"]["all"], "new generator.probe bus1=675.1 phases=1 kv=2.4"

    def cost(kw, kvar):
        commands = [f"{probe} kw={-kw} kvar={-kvar} vminpu=0.5 vmaxpu=1.5"]
        return run(scenario, overrides=QUIET | {"feeder.commands": commands}).cost

    price = run(scenario, overrides=QUIET).prices_frame().loc["675.1"]
    assert price["price_kw"] == approx((cost(1, 0) - cost(-1, 0)) / 2, rel=0.01)
    assert price["price_kvar"] == approx((cost(1, 1) - cost(1, -1)) / 2, rel=0.01)


def test_a_day_ahead_plan_keeps_energy_for_the_evening():
    """Eight steps of three hours, so that the reference is quick."""
    table = day_ahead.scenario("ieee13", steps=8, evening=True) | {"regions": {"count": 1}}
    judged = judge(table)
    ours, best, error_kwh = day_ahead.savings_of(table, judged)
    assert (judged.within_limits, error_kwh < 0.01) == (True, True)
    assert ours == approx(best, rel=0.01)
    plan = judged.results.plan_frame()
    assert plan["planned_kwh"].to_numpy() == approx(plan["energy_kwh"].to_numpy(), abs=50)
    assert judged.results.charge_frame().iloc[-1].to_numpy() == approx(0.5, abs=1e-3)
    assert set(judged.results.summary["forecast"].values()) == {"true"}


def test_a_replay_confirms_the_saving_of_voltage_reduction():
    found = taps.cvr_import_kw(regions=0)
    (_, before_kw, _), (reported_kw, replayed_kw, within) = found["active"], found["optimal"]
    assert (reported_kw, within) == (approx(replayed_kw, rel=1e-5), True)
    assert replayed_kw < 0.98 * before_kw
