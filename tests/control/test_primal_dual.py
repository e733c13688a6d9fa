"""Algorithm 1 on the paper's case, and its automatic steps."""

import numpy as np
import pytest

from harness import case, simulate, study_of
from oracle import PAPER_CASE, Plain
from voltfed.errors import InputError
from voltfed.opendss.warm_start import WarmStart
from voltfed_runner.feeders.bundled import bundled_feeders

FEEDERS = bundled_feeders()
OPTIMUM = 12_783.8


def test_algorithm_1_reproduces_the_reference_table():
    log = simulate("ieee123-paper", control__max_rounds=300)
    first = log.rounds[0].v_pu
    assert (len(log.info.devices), len(log.info.nodes)) == (60, 275)
    assert first.min() == pytest.approx(0.87605, abs=5e-6)
    assert log.info.nodes[first.argmin()] == "114.1"
    assert log.last.v_pu.min() >= 0.9495
    assert log.last.cost == pytest.approx(OPTIMUM, rel=0.01)
    plain = Plain(FEEDERS["ieee123"], PAPER_CASE).hold(log.info.devices)
    assert plain.solve(log.info.nodes, log.last.setpoints) == pytest.approx(log.last.v_pu, abs=1e-6)


def test_linear_control_stops_short_of_the_limit():
    log = simulate("ieee123-paper", control__gradient="linear", control__voltages="model")
    assert log.status == "converged"
    assert log.last.v_pu.min() == pytest.approx(0.9406, abs=3e-4)
    assert log.last.cost == pytest.approx(8527, rel=0.01)


def test_the_stopping_rule_ends_the_run_sooner_for_a_larger_threshold():
    loose, tight = (simulate("ieee123-paper", control__stop_kw=value) for value in (0.1, 0.01))
    assert loose.status == tight.status == "converged"
    assert len(loose.rounds) < len(tight.rounds) < 2000


def test_regularised_duals_leave_a_violation_of_epsilon_times_the_dual():
    log = simulate("ieee123-paper", control__epsilon=0.5, control__stop_kw=1e-5)
    base_v2, worst = 4160**2 / 3, log.last.v_pu.argmin()
    violation_v2 = (0.95**2 - log.last.v_pu[worst] ** 2) * base_v2
    assert violation_v2 == pytest.approx(0.5 * log.last.dual_lower[worst] * 1e6 / base_v2, rel=1e-2)


def test_regions_do_not_change_the_set_points():
    options = {"control__max_rounds": 30, "devices__0__in_regions_only": False}
    whole, split = (simulate("ieee123-paper", regions__count=n, **options) for n in (0, 6))
    assert len(whole.info.devices) == 88
    assert split.last.setpoints == pytest.approx(whole.last.setpoints, abs=1e-5)


@pytest.mark.parametrize(
    ("scenario", "gradient"),
    [
        ("ieee123", "improved"),
        ("ieee13", "exact"),
        (case(FEEDERS["ieee37"], 0.3, pv=3, regions=2), "exact"),
    ],
    ids=["ieee123", "ieee13", "ieee37-pv"],
)
def test_automatic_steps_approach_newtons_optimum(scenario, gradient):
    log = simulate(
        scenario, control__method="primal-dual", control__gradient=gradient, control__max_rounds=500
    )
    assert log.violations[-1] < 5e-4
    assert log.last.cost == pytest.approx(simulate(scenario).last.cost, rel=0.02)


def test_devices_at_their_bounds_are_not_taken_for_convergence():
    log = simulate(case(FEEDERS["ieee13"], regions=1), control__method="primal-dual",
                   devices__0__min_fraction=0.95)  # fmt: skip
    assert log.status == "infeasible"
    assert np.ptp(log.violations[-50:]) < 1e-6


@pytest.mark.parametrize(
    ("feeder", "overrides", "element"),
    [
        ("ieee37", {}, "transformer.subxf"),
        ("ieee123", {}, "transformer.xfm1"),
        ("ieee13", {"feeder__commands": ["new line.tie bus1=680 bus2=675 length=0.1"]}, "loop"),
        ("ieee13", {"control__voltages": "model"}, "regcontrol.reg1"),
    ],
)
def test_what_the_papers_model_cannot_represent_is_named(feeder, overrides, element):
    with pytest.raises(InputError, match=f"cannot represent.*{element}"):
        study_of({"feeder": {"name": feeder}}, control__gradient="improved", **overrides)


def test_the_warm_start_follows_a_trend_and_not_a_turn():
    slope, warm = np.array([[2.0, 1.0], [0.5, -1.0], [1.0, 1.0]]), WarmStart()
    path = [np.array([k, 0.01 * k**2]) for k in range(5)]
    for power in path[:4]:
        warm.remember(power, slope @ power)
    ahead, back = slope @ path[3], slope @ path[3]
    warm.improve(path[4], ahead)
    warm.improve(path[2], back)
    assert ahead == pytest.approx(slope @ path[4], abs=1e-5)
    assert (back == slope @ path[3]).all()
