"""The benchmarks' baselines do the same work as what they are compared with. Nothing is timed."""

import gc

import numpy as np
import pytest
from benchmarks import convergence, distopf
from benchmarks.bare import BareLoop
from benchmarks.empty import Script, run_empty
from benchmarks.ipopt import AcProblem
from benchmarks.runs import Run, converged, fixed_rounds, study_of, violation_pu
from benchmarks.table import Ratio, interleave

from voltfed.errors import InputError, RunError
from voltfed_runner.reproduce.dense import DenseLinearControl
from voltfed_runner.reproduce.runs import replay

PAPER = "ieee123-paper"


@pytest.fixture(scope="module")
def run():
    return Run(study_of(PAPER, fixed_rounds(15)), keep=True)


@pytest.mark.parametrize("batch", [False, True])
def test_the_bare_loop_reaches_the_voltages_of_the_run_it_replays(run, batch):
    loop, feeder = BareLoop(study_of(PAPER), batch), run.study.feeder
    gc.collect()
    study_of("ieee13")  # It would take the loop's engine, if that had no owner.
    order = [loop.nodes.index(node) for node in feeder.nodes]
    first, *_, last = (
        abs(loop.round(*point)[order] / feeder.base_v)[run.study.monitors.node]
        for point in run.path
    )
    assert first == pytest.approx(run.last.v_first_pu, abs=1e-5)
    assert last == pytest.approx(run.last.v_pu, abs=1e-5)
    assert abs(last - first).max() > 0.02


def test_dense_control_on_measured_voltages_takes_the_hierarchy_s_steps():
    linear = Run(study_of(PAPER, fixed_rounds(15, gradient="linear")))
    study = study_of(PAPER)
    dense = DenseLinearControl(study)
    for _ in range(14):
        dense.step(replay(study, dense.setpoints) ** 2)
    assert linear.costs[-1] > 1000
    assert dense.setpoints == pytest.approx(linear.last.setpoints, abs=1e-2)


def test_the_empty_federation_carries_all_that_the_run_sent(run):
    tallies = run_empty([Script.of(party, run.sent[party.name]) for party in run.parties])
    for party in run.parties:
        keys, last_ns = {topic.key for topic in party.subscribes}, run.sent[party.name][-1][0]
        sent = [
            size
            for wakes in run.sent.values()
            for time_ns, sizes in wakes
            for key, size in sizes.items()
            if key in keys and time_ns < last_ns
        ]
        assert tallies[party.name].doubles_read == sum(sent) > 0
        assert len(tallies[party.name].moments_s) == len(run.sent[party.name])


def test_a_failed_federate_ends_the_empty_federation():
    with pytest.raises(RunError, match="grid failed"):
        run_empty([Script("grid", [], [], [(0, {"never registered": 1})])])


def test_ipopt_finds_the_default_s_optimum_and_opendss_confirms_it():
    pytest.importorskip("casadi")
    study = study_of("ieee123")
    setpoints = AcProblem(study).solve()
    assert replay(study, setpoints).min() == pytest.approx(0.95, abs=1e-5)
    ours = converged(study_of("ieee123"))
    assert study.plant.fleet.cost(setpoints).sum() == pytest.approx(ours.costs[-1], rel=1e-4)


def test_ipopt_refuses_a_problem_that_it_would_misstate(tmp_path):
    pytest.importorskip("casadi")
    with pytest.raises(InputError, match="constant-power loads"):
        AcProblem(study_of(distopf.write_case(60, tmp_path)))


def test_the_curtailment_case_needs_curtailing_and_uses_no_kvar(tmp_path):
    ours = converged(study_of(distopf.write_case(200, tmp_path)))
    assert ours.last.v_first_pu.max() > 1.06
    assert ours.last.v_pu.max() == pytest.approx(1.05, abs=1e-4)
    assert abs(ours.last.setpoints[:, 1]).max() < 1e-6


def test_the_goal_needs_both_the_voltage_and_the_cost():
    optimum = converged(study_of("ieee123")).costs[-1]
    stopped = Run(study_of("ieee123"), stop=convergence.Goal(optimum).reached)
    assert stopped.violations_pu[-1] <= 1e-4 < stopped.violations_pu[0]
    assert convergence.Goal(optimum).reached(stopped)
    assert not convergence.Goal(0.99 * optimum).reached(stopped)
    assert violation_pu(np.array([1.0, np.nan]), (0.95, 1.05)) == np.inf


def test_repeats_alternate_and_ratios_pair_them():
    calls = iter(range(1, 7))
    found = interleave(3, lambda: {"a": next(calls)}, lambda: {"b": next(calls)})
    assert (found["a"].tolist(), found["b"].tolist()) == ([1, 4, 5], [2, 3, 6])
    sides = ("b over a", found["b"], found["a"], "s")
    cells = ["b over a", "1.20 (0.750 to 2.00)", "at most 1.3", "yes", "3.00 s", "4.00 s"]
    assert Ratio(*sides, at_most=1.3).cells() == cells
    assert Ratio(*sides, at_least=1.3).met is False
    assert Ratio(*sides, at_least=1, valid=False).met is False
