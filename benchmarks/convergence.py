"""Time to a good answer: Algorithm 1 with its best steps against the default method."""

from dataclasses import dataclass

from benchmarks.runs import DEFAULT, PAPER, Run, converged, fixed_rounds, study_of
from benchmarks.table import Outcome, Ratio, interleave
from voltfed.errors import RunError

Steps = tuple[float, float]
"""The primal and the dual step size."""

BEST_STEPS: Steps = (8.3e-3, 2e-5)
"""From ``python -m benchmarks --only search``."""
MOST_ROUNDS = 1500
VIOLATION_PU, EXCESS_COST = 1e-4, 1e-3
_SWING_PU, _SWING_ROUNDS = 0.02, 60
"""Steps that still leave such a violation after so many rounds are unstable."""


@dataclass(frozen=True)
class Goal:
    cost: float
    """The optimum."""

    def reached(self, run: Run) -> bool:
        """In the run's latest round. It need not stay there, which favours a method that swings."""
        near = run.costs[-1] <= (1 + EXCESS_COST) * self.cost
        return near and run.violations_pu[-1] <= VIOLATION_PU


def optimal_cost() -> float:
    return converged(study_of(DEFAULT)).costs[-1]


def algorithm_1(goal: Goal, steps: Steps, most_rounds: int = MOST_ROUNDS) -> Run:
    def stop(run: Run) -> bool:
        unstable = len(run.costs) > _SWING_ROUNDS and run.violations_pu[-1] > _SWING_PU
        return unstable or goal.reached(run)

    overrides = fixed_rounds(most_rounds, step_primal=steps[0], step_dual=steps[1])
    return Run(study_of(PAPER, overrides), stop=stop)


def measure(quick: bool) -> Outcome:
    goal, rounds = Goal(optimal_cost()), {}

    def timed(name: str, run: Run) -> dict[str, float]:
        if not goal.reached(run):
            raise RunError(f"{name} misses the goal; for Algorithm 1's steps, see --only search")
        rounds[name] = len(run.costs)
        return {name: run.wall_s[-1]}

    seconds = interleave(
        1 if quick else 5,
        lambda: timed("Algorithm 1", algorithm_1(goal, BEST_STEPS)),
        lambda: timed("the default", Run(study_of(DEFAULT), stop=goal.reached)),
    )
    title = "Time to 1e-4 pu and 0.1% of the optimal cost, best-tuned Algorithm 1 over the default"
    note = (
        f"Algorithm 1, with steps {BEST_STEPS[0]:g} and {BEST_STEPS[1]:g}, reaches the goal in "
        f"round {rounds['Algorithm 1']:,}, and the default in round {rounds['the default']}."
    )
    ratio = Ratio(title, seconds["Algorithm 1"], seconds["the default"], "s", at_least=10)
    return Outcome([ratio], [note])
