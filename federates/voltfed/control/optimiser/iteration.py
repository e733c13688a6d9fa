"""Mehrotra's predictor-corrector method, led from the top of the tree of controllers.

An iteration takes three exchanges: the Schur complements go up; the predictor's step goes down and
its reach comes up; and the same for the corrector's. Every area takes the same step length, so the
iterates are those of the undivided feeder.
"""

from typing import NamedTuple

import numpy as np

from voltfed.control.frames import BROKEN
from voltfed.control.interior.share import Start
from voltfed.control.optimiser.excess import PENALTY
from voltfed.control.optimiser.subtree import Exchange, Subtree

MOST_ITERATIONS = 100
"""Ordinary problems take 5 to 20, and impossible ones about twice that."""
TO_BOUNDARY = 0.995
"""The share of the way to the nearest bound that a step may go."""
SHORT = 0.15
"""A step this short is a stall. After three, the next kind of start is tried."""
COARSEST, FINEST = 3e-4, 1e-6
"""Relative gaps. A plan that gains much is wrong by more than the first anyway, from linearising.
The second is a hundredth of what a verdict asks, and ten times where rounding begins to show."""
RESIDUAL = 1e-3
"""The share of the start's infeasibility that may be left."""
_NO_BORDER = np.zeros(0)


class Goal(NamedTuple):
    """What one solve is to reach. Costs are per hour."""

    cost_scale: float
    baseline: float
    """The part of the objective that control hardly changes, such as the bill for the load."""
    present: float
    """The rest of the objective, at the measurement."""
    violation: float
    pull: float
    """The most that a linear cost gains over one decision's range. A barrier much weaker than that
    lets the first step fly far out of bounds."""
    warmth: float
    """How far the problem is thought to be from the last one: a gap, relative to the objective."""
    strained: bool = False
    """The limits are thought to be out of reach."""
    tolerance: float | None = None
    """The relative gap to stop at. By default it is the finer, the less the solve gains."""
    may_release: bool = False
    """Stop once it is plain that nothing need cost anything."""


class Solved(NamedTuple):
    outcome: np.ndarray
    converged: bool
    released: bool
    """No limit binds, and nothing need cost anything."""
    tolerance: float
    """The gap that was good enough, as a cost."""
    gain: float
    """The objective's change from the measurement, relative to its size."""


class InteriorPoint:
    def __init__(self, subtree: Subtree) -> None:
        self._subtree = subtree
        self._saved: list[tuple[float, float]] = []
        """The gap and the mean product of each iterate that the areas have saved."""
        self._size = 0.0
        """Of the last solve's objective."""

    def forget(self) -> None:
        self._saved.clear()

    def solve(self, pairs: int, goal: Goal) -> Exchange[Solved]:
        """Solve the programme that has been posed, which has this many products s z.

        It starts from an iterate of an earlier solve whose gap matches the change since: one that
        is nearer the old optimum is jammed against bounds that no longer bind. If that stalls it
        starts cold, and if that does too, with the limits' slacks open.
        """
        pairs = max(pairs, 1)
        wide = [k for k, (gap, _) in enumerate(self._saved) if gap >= goal.warmth * self._size]
        room = min(max(goal.violation, 0.01), 0.3)
        starts = [Start(k, self._saved[k][1], room) for k in wide[-1:]]
        if not goal.strained:
            starts.append(
                Start(-1, max(goal.cost_scale * min(room / 0.05, 1) / pairs, goal.pull * 0.1), room)
            )
        for start in starts:
            if solved := (yield from self._iterate(pairs, goal, start)):
                return solved
        start = Start(-1, 10 * PENALTY * goal.cost_scale * room, room, yields=1)
        solved = yield from self._iterate(pairs, goal, start)
        assert solved is not None
        return solved

    def _iterate(self, pairs: int, goal: Goal, start: Start) -> Exchange[Solved | None]:
        """None if it stalls, and another start is left to try."""
        subtree, saved = self._subtree, self._saved
        del saved[int(start.saved) + 1 :]
        *_, totals = yield from subtree.start(start)
        residual, stalls = 1.0, 0
        for iteration in range(1, MOST_ITERATIONS + 1):
            gap, objective, penalty = np.asarray(totals).tolist()
            predicted, _ = yield from subtree.predict(_NO_BORDER)
            length, left = _along(gap, predicted, 1.0)
            # Mehrotra's centring; the second-order term counts as far as the predictor got.
            mu = max(min(left / max(gap, 1e-300), 0.8) ** 3 * gap / pairs, 1e-300)
            (corrected,) = yield from subtree.correct(_NO_BORDER, mu, min(2 * length, 1.0))
            length, left = _along(gap, corrected, TO_BOUNDARY)
            residual *= 1 - length
            stalls += (length < SHORT) + MOST_ITERATIONS * (length == 0)

            cost = objective - penalty - goal.baseline
            size = abs(cost) + 1e-4 * penalty + 1e-3 * (abs(goal.present) + abs(goal.baseline))
            size += 1e-14 * goal.cost_scale
            gain = abs(cost - goal.present) / size
            tolerance = size * (goal.tolerance or min(max(0.01 * gain**2, FINEST), COARSEST))
            feasible = residual < RESIDUAL
            released = (
                goal.may_release and feasible and abs(cost) + penalty + left < 1e-5 * goal.present
            )
            # Short steps at the very end are rounding error, and would gain little anyway.
            enough = tolerance * (30 if length < 0.5 else 1) + 1e-12 * goal.cost_scale
            converged = released or (feasible and left <= enough)
            if not converged and stalls >= 3 and not start.yields:
                return None
            save = left > 0 and residual < 0.1 and (not saved or left < saved[-1][0] / 3)
            saved += [(left, left / pairs)] * save
            if converged or stalls >= MOST_ITERATIONS / 2 or iteration == MOST_ITERATIONS:
                break
            *_, totals = yield from subtree.advance(length, save)
        (outcome,) = yield from subtree.finish(length, save)
        self._size = size
        return Solved(np.asarray(outcome), converged, released, tolerance, gain)


def _along(gap: float, reach: object, share: float) -> tuple[float, float]:
    """The step length, and the gap after it."""
    inverse, first, second = np.asarray(reach).tolist()
    length = min(1.0, share / max(inverse, 1e-300))
    left = gap + length * (first + length * second)
    # After a breakdown in some area, its numbers are not finite or are `BROKEN`: take no step.
    sound = length > 1e-9 and abs(left) + abs(first) < BROKEN / 10
    return (length, max(left, 0.0)) if sound else (0.0, gap)
