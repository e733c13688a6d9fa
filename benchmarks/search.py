"""Search for the step sizes with which Algorithm 1 reaches the goal in the fewest rounds."""

import math
import sys
from itertools import product

from benchmarks.convergence import MOST_ROUNDS, Goal, Steps, algorithm_1, optimal_cost
from benchmarks.table import Outcome
from voltfed.errors import RunError

PRIMAL = (1e-2, 3e-3, 3e-2, 1e-3, 1e-1, 3e-1)
DUAL = (1e-5, 3e-5, 3e-6, 1e-4, 1e-6)
FACTOR = 1.4
"""From the best pair of the grid to its neighbours."""


def _rounds(goal: Goal, steps: Steps, most_rounds: int) -> float:
    try:
        run = algorithm_1(goal, steps, most_rounds)
    except RunError:  # the power flow diverged
        return math.inf
    last = f"{run.violations_pu[-1]:.1e} pu, cost {run.costs[-1] / goal.cost - 1:+.2%}"
    print(f"  steps {steps}, round {len(run.costs)}: {last}", file=sys.stderr)
    return len(run.costs) if goal.reached(run) else math.inf


def measure(quick: bool) -> Outcome:
    """A grid, then moves to a better neighbour while there is one. No run outlasts the best."""
    goal = Goal(optimal_cost())
    tried: dict[Steps, float] = {}
    pending = list(product(PRIMAL, DUAL))
    while pending:
        for steps in pending:
            tried[steps] = _rounds(goal, steps, int(min([MOST_ROUNDS, *tried.values()])))
        best = min(tried, key=tried.__getitem__)
        if math.isinf(tried[best]):
            return Outcome(notes=[f"No steps reach the goal in {MOST_ROUNDS:,} rounds."])
        near = ([float(f"{step * FACTOR**k:.2g}") for k in (-1, 0, 1)] for step in best)
        pairs = product(next(near), next(near))
        pending = [] if quick else [steps for steps in pairs if steps not in tried]
    found = f"Of {len(tried)} pairs of steps, {best} is best, at {tried[best]:,.0f} rounds."
    return Outcome(notes=[f"{found} `BEST_STEPS` in benchmarks/convergence.py stores the pair."])
