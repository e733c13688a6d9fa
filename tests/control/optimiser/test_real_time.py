"""The default optimiser as a feedback controller: few exchanges, and moves after each."""

import numpy as np
import pytest
from benchmarks import clouds, iterations
from benchmarks.runs import Run, study_of
from pytest import approx

from harness import simulate
from voltfed_runner import load_scenario

OPTIMUM = 12_783.8
"""Of `ieee123`, as SLSQP finds it in test_optimum.py."""


@pytest.mark.parametrize("scenario", ["ieee13", "ieee123"])
def test_ideal_links_take_at_most_20_exchanges(scenario):
    assert 5 < iterations.exchanges(scenario) <= 20


def test_one_iteration_a_round_is_the_papers_pattern():
    run = Run(study_of("ieee123", {"control.iterations": 1}), keep=True)
    rounds = list(range(len(run.costs) - 1))

    def rounds_with(party, key):
        return [time_ns // 10**9 for time_ns, sizes in run.sent[party] if key in sizes]

    assert run.status == "converged"
    for rc in ("rc1", "rc2", "rc3"):
        for party, key in ((rc, f"{rc}/up"), ("cc", f"cc/{rc}/down")):
            assert rounds_with(party, key)[: len(rounds)] == rounds
        assert rounds_with(rc, f"{rc}/setpoints")[:8] == rounds[1:9]


@pytest.mark.parametrize("regions", [1, 4, 16])
def test_one_iteration_a_round_settles_by_round_12(regions):
    assert iterations.settled_round("ieee123", {"regions": {"count": regions}}) <= 12


def test_with_ratings_and_prices_it_settles_by_round_25():
    problem = iterations.with_more_limits("ieee13", iterations.TRUNKS["ieee13"])
    best = simulate("ieee13", **problem).last
    assert np.count_nonzero(best.limits.dual_upper) >= 2
    assert iterations.settled_round("ieee13", problem) <= 25


@pytest.mark.parametrize("seed", range(3))
def test_late_and_lost_messages_settle_by_round_50(seed):
    log = simulate("ieee123", links={"seed": seed, "faults": [{"loss": 0.2, "jitter": "3s"}]})
    assert log.violations[min(49, len(log.rounds) - 1) :].max() < 1e-4
    assert log.last.cost == approx(OPTIMUM, rel=1e-3)


def test_under_clouds_it_halves_the_violation_of_algorithm_1():
    first_clouds = load_scenario("clouds", {"time.duration": "3min"})
    ours, theirs = (
        clouds.excess_pu(clouds.track(first_clouds, method, "1s")[0]).mean()
        for method in clouds.METHODS
    )
    assert 0 < ours < theirs / 2


def test_the_devices_do_not_wait_for_a_search_over_taps():
    options = {"limits__v_min": 0.99, "limits__v_max": 1.1, "links__faults": [{"delay": "200ms"}]}
    log = simulate("ieee13", feeder__controls="optimal", control__max_rounds=30, **options)
    assert log.last.tap_operations == 0, "the search is over already"
    assert log.violations[-1] < 1e-4 < 0.01 < log.violations[0]
