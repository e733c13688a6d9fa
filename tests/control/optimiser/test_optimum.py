"""The default method: few rounds, the true optimum, and sound behaviour where there is none."""

import numpy as np
import pytest

from harness import Hierarchy, case, simulate
from oracle import PAPER_CASE, Plain, optimum
from support import REFERENCE, needs_shared
from voltfed_runner.feeders.bundled import bundled_feeders

FEEDERS = bundled_feeders()
NO_REGULATORS = ["batchedit regcontrol..* enabled=no"]
UNDER = {
    "ieee13": 1.8,
    "ieee37": 1.3,
    "ieee123": 2.2,
    "oedisi123": 2.2,
    "ckt7": 1.4,
    "ieee8500": 1.1,
}
OVER = {"ieee13": 4, "ieee37": 4, "ieee123": 4, "oedisi123": 4, "ckt7": 1.5, "ieee8500": 0.7}


def kkt_residual(log):
    """How far the devices are from their best answer to the duals, over their deviation."""
    plant, last = log.study.plant, log.last
    price = Hierarchy(log.study).coupling(last.dual_upper - last.dual_lower)
    best = plant.fleet.respond(price, last.setpoints, 0 * price)
    return np.linalg.norm(best - last.setpoints) / np.linalg.norm(last.setpoints - last.preferred)


def check_solved(log):
    assert log.status == "converged"
    assert len(log.rounds) <= 10
    assert log.violations[0] > 3e-3
    assert log.violations[-1] < 1e-4
    assert log.violations.max() == log.violations[0]


def test_the_papers_case_reaches_the_optimum_that_slsqp_finds():
    log = simulate("ieee123")
    check_solved(log)
    info, last = log.info, log.last
    assert {info.nodes[k] for k in np.flatnonzero(last.dual_lower)} == {
        "71.1", "85.3", "104.3", "114.1"
    }  # fmt: skip
    plain = Plain(FEEDERS["ieee123"], PAPER_CASE).hold(info.devices)
    assert plain.solve(info.nodes, last.setpoints) == pytest.approx(last.v_pu, abs=1e-6)
    best = optimum(plain, info.nodes, (0.95, 1.05), log.study.plant.fleet.state)
    assert best == pytest.approx(12_783.8, rel=1e-4)
    assert last.cost == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("name", ["ieee13", "ieee37"])
def test_loads_reach_the_optimum_that_slsqp_finds(name):
    log = simulate(name)
    plain = Plain(FEEDERS[name], NO_REGULATORS).hold(log.info.devices)
    best = optimum(plain, log.info.nodes, (0.95, 1.05), log.study.plant.fleet.state)
    assert log.last.cost == pytest.approx(best, rel=1e-3)


def test_inverters_with_uneven_weights_reach_the_optimum_that_slsqp_finds():
    commands = [
        *NO_REGULATORS,
        "set loadmult=0.3",
        "new pvsystem.a bus1=675 kv=4.16 pmpp=4000 kva=4010",
        "new pvsystem.b bus1=611.3 phases=1 kv=2.4 pmpp=900 kva=900",
        "new pvsystem.c bus1=646.2.3 phases=1 conn=delta kv=4.16 pmpp=1500 kva=1600",
    ]
    log = simulate(
        {"feeder": {"name": "ieee13", "commands": commands, "source_pu": 1.03}},
        devices=[{"match": "pvsystem.*", "weight_p": 5, "weight_q": 1}],
    )
    check_solved(log)
    state = log.study.plant.fleet.state
    assert np.isclose(np.hypot(*log.last.setpoints.T), state.kva).any()
    plain = Plain(FEEDERS["ieee13"], [*commands, "vsource.source.pu=1.03"]).hold(log.info.devices)
    best = optimum(plain, log.info.nodes, (0.95, 1.05), state)
    assert log.last.cost == pytest.approx(best, rel=1e-3)


def test_a_generator_keeps_to_its_range_and_power_factor():
    log = simulate(
        "ieee13",
        feeder__commands=["new generator.g bus1=671 kv=4.16 kw=300 kvar=0 kva=3000 maxkvar=2000"],
        devices=[{"match": "generator.g", "max_kw": 2500, "power_factor": 0.9}],
    )
    check_solved(log)
    ((p_kw, q_kvar),) = log.last.setpoints
    assert 300 < p_kw < 2500
    assert p_kw / np.hypot(p_kw, q_kvar) == pytest.approx(0.9)


@needs_shared
@pytest.mark.parametrize("name", REFERENCE)
def test_under_voltage_on_the_public_feeders_with_regulators_active(name):
    log = simulate(case(REFERENCE[name], UNDER[name], controls="active", limits={"v_max": 1.12}))
    check_solved(log)
    assert kkt_residual(log) < 2e-3


@needs_shared
@pytest.mark.parametrize("name", REFERENCE)
def test_over_voltage_on_the_public_feeders(name):
    # The 8500-node feeder's regulators are set above 1.05 pu.
    changes = {"feeder__controls": "off", "feeder__source_pu": 1.0} if name == "ieee8500" else {}
    log = simulate(case(REFERENCE[name], 0.3, OVER[name], controls="active"), **changes)
    check_solved(log)
    assert kkt_residual(log) < 2e-3


@needs_shared
@pytest.mark.parametrize("name", REFERENCE)
def test_the_cost_does_not_depend_on_the_regions(name):
    scenario = case(REFERENCE[name], UNDER[name], controls="frozen", limits={"v_max": 1.12})
    costs = [simulate(scenario, regions__count=count).last.cost for count in (1, 4, 16)]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-6)


@pytest.mark.parametrize("gradient", ["linear", "improved"])
def test_it_also_works_on_the_papers_gradients(gradient):
    log = simulate("ieee123", control__gradient=gradient)
    assert log.status == "converged"
    assert log.violations[-1] < 1e-4
    assert log.last.cost == pytest.approx(12_783.8, rel=1e-2)


def test_limits_that_cannot_be_met_end_at_the_least_violation():
    log = simulate("ieee123", devices__0__min_fraction=0.8)
    assert log.status == "infeasible"
    assert len(log.rounds) <= 10
    assert (np.diff(log.violations) < 1e-4).all()
    plain = Plain(FEEDERS["ieee123"], PAPER_CASE).hold(log.info.devices)
    all_shed = plain.solve(log.info.nodes, 0.8 * log.last.preferred)
    ours, theirs = (np.linalg.norm(np.maximum(0.95 - v, 0)) for v in (log.last.v_pu, all_shed))
    assert ours <= theirs * 1.001


def test_a_node_out_of_reach_does_not_stop_the_rest_being_held():
    log = simulate("ieee123", feeder__source_pu=1.052, limits__v_min=0.96)
    assert log.status == "infeasible"
    assert log.last.v_pu.min() > 0.96 - 2e-4


def test_it_backs_off_from_a_power_flow_that_diverges():
    log = simulate(
        "ieee123", feeder__load_scale=5.5, devices=[{"match": "load.*"}], limits__v_min=0.9
    )
    assert np.isnan(log.violations[0])
    assert log.status == "converged"
    assert log.violations[-1] < 1e-4


def test_taps_run_away_from_inverters_unless_they_are_blocked():
    scenario = case(FEEDERS["ieee123"], 0.3, pv=4, controls="active")
    check_solved(simulate(scenario))
    free = simulate(scenario, control__block_taps=False, control__max_rounds=8)
    assert free.violations[-1] > 0.01


def test_a_feeder_within_its_limits_is_left_alone():
    """At constant power, these loads would draw more and break the limit."""
    options = {"feeder__commands": ["batchedit load..* model=2"], "limits__v_min": 0.9}
    log, none = (simulate("ieee13", control__method=m, **options) for m in ("newton", "none"))
    assert (log.status, len(log.rounds), log.last.cost) == ("converged", 1, 0)
    assert log.last.v_pu == pytest.approx(none.last.v_pu, abs=1e-9)
    options["feeder__constant_power"] = True
    assert simulate("ieee13", control__method="none", **options).violations[0] > 1e-3
