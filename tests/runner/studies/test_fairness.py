"""Fair curtailment through the hierarchy, against IPOPT."""

import numpy as np
import pytest
from benchmarks.reference import Case
from pytest import approx

from harness import simulate
from voltfed.errors import InputError
from voltfed_runner import run

STREET = {
    "feeder": {"name": "street", "load_scale": 0.4, "constant_power": True},
    "devices": [{"match": "pvsystem.*", "power_factor": 1}],
    "limits": {"v_min": 0.94, "v_max": 1.08},
}
OWN = """
from voltfed.problem import Cost, Term

class Worst(Cost):
    def term(self, point):
        lost = 1 - point.p_kw / point.devices.preferred[:, 0]
        return Term("worst", largest=1e4 * lost)

class OnlyAtTheTop(Cost):
    def term(self, point):
        return Term("top", largest=point.p_kw if point.area.name == "cc" else None)
"""


def shares_lost(record):
    return 1 - record.setpoints[:, 0] / record.preferred[:, 0]


def problem_of(scenario):
    casadi = pytest.importorskip("casadi")
    from benchmarks.reference.optimum import Problem

    problem = Problem(case := Case(scenario))
    preferred = casadi.DM([device.preferred[0, 0] for device in case.devices])
    return casadi, problem, problem.p_kw / preferred, preferred


@pytest.fixture(scope="module")
def equal():
    return run(STREET, overrides={"cost.fairness": "equal"})


def test_equal_has_the_least_worst_share_and_then_curtails_least(equal):
    _, problem, kept, _ = problem_of(STREET)
    worst = problem.minimising_largest(1 - kept).solve().cost
    fair = equal.summary["fairness"]
    assert fair["worst_share"] == approx(worst, abs=1e-3)
    casadi, problem, kept, preferred = problem_of(STREET)
    problem._require(kept, 1 - fair["worst_share"] - 1e-5, np.inf)
    least_kw = problem.minimising(casadi.sum1(preferred - problem.p_kw)).solve(20).cost
    assert fair["lost_kw"] == approx(least_kw, rel=0.01)

    shares = equal.devices_frame().share_lost
    assert fair["jain_index"] == approx(
        (1 - shares).sum() ** 2 / len(shares) / ((1 - shares) ** 2).sum()
    )
    casadi, problem, _, preferred = problem_of(STREET)
    unfair_kw = problem.minimising(casadi.sum1(preferred - problem.p_kw)).solve(20).cost
    assert fair["extra_lost_kw"] == approx(fair["lost_kw"] - unfair_kw, abs=0.02)


def test_proportional_has_the_largest_sum_of_logarithms():
    casadi, problem, kept, _ = problem_of(STREET)
    problem._require(kept, 1e-3, np.inf)
    best = problem.minimising(-casadi.sum1(casadi.log(kept))).solve()
    log = simulate(STREET, cost__fairness="proportional")
    assert log.status == "converged"
    assert -np.log(1 - shares_lost(log.last)).sum() == approx(best.cost, rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"regions": {"count": 0}},
        {"regions": {"count": 16, "depth": 2}},
        {"control__iterations": 1},
        {"links__faults": [{"delay": 0.3}]},
    ],
    ids=str,
)
def test_the_answer_is_the_same_for_any_regions_and_links(equal, changes):
    log = simulate(STREET, cost__fairness="equal", **changes)
    assert log.status == "converged"
    assert shares_lost(log.last) == approx(equal.devices_frame().share_lost.to_numpy(), abs=5e-3)


@pytest.mark.parametrize("rule", ["equal", "proportional"])
def test_a_series_with_a_plan_is_fair_at_each_step(rule):
    noon = {"duration": "3h", "step": "1h", "start": "10h", "shapes": "daily"}
    plain = simulate(STREET | {"time": noon}, cost__fairness=rule)
    planned = simulate(STREET | {"time": noon}, cost__fairness=rule, control__horizon="3h")
    worst = [[shares_lost(step).max() for step in log.steps] for log in (plain, planned)]
    assert min(worst[0]) > 0.1
    assert worst[1] == approx(worst[0], abs=5e-3)


def test_a_federation_gives_the_same(tmp_path, equal):
    found = run(STREET, tmp_path, overrides={"cost.fairness": "equal"}, in_process=False)
    assert found.p_kw == approx(equal.p_kw, abs=1e-6)


def test_a_users_cost_can_have_an_unknown_that_all_areas_share(tmp_path, equal):
    (tmp_path / "own.py").write_text(OWN)
    own = {"cost": {"own": [{"kind": f"{tmp_path}/own.py:Worst"}]}}
    for count in (0, 4):
        record = simulate(STREET | own, regions__count=count).last
        worst = shares_lost(record).max()
        assert worst == approx(equal.summary["fairness"]["worst_share"], abs=5e-3)
        assert record.costs["worst"] == approx(1e4 * worst)
    with pytest.raises(InputError, match="can have one such term"):
        simulate(STREET | own, cost__fairness="equal")
    with pytest.raises(InputError, match="every area must give"):
        simulate(STREET | {"cost": {"own": [{"kind": f"{tmp_path}/own.py:OnlyAtTheTop"}]}})


def test_the_papers_method_cannot_be_fair():
    with pytest.raises(InputError, match=r"cannot express cost\.fairness"):
        simulate(STREET, cost__fairness="equal", control__method="primal-dual")


@pytest.mark.parametrize("rule", ["equal", "proportional"])
def test_inverters_at_their_full_kva_settle_where_kvar_alone_is_needed(rule):
    feeder = {"name": "ieee123", "controls": "off", "source_pu": 1.04}
    feeder["pv"] = [{"at_loads": "load.s*a", "kw": 50, "kva_ratio": 1}]
    results = run({"feeder": feeder, "cost": {"fairness": rule}, "output": {"explain": False}})
    assert (results.status, results.rounds < 10) == ("converged", True)
    assert results.summary["fairness"]["worst_share"] < 1e-4
