"""Mehrotra's predictor-corrector method, led from the top of the tree of controllers.

An iteration takes three exchanges: the Schur complements go up; the predictor's step goes down and
its reach comes up; and the same for the corrector's. Every area takes the same step length, so the
iterates are those of the undivided feeder.
"""

import math
from typing import NamedTuple

import numpy as np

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
        self.iterations = 0

    def forget(self) -> None:
        self._saved.clear()

    def solve(self, pairs: int, goal: Goal) -> Exchange[Solved | None]:
        """Solve the programme that has been posed, which has this many products s z.

        It starts from an iterate of an earlier solve whose gap matches the change since: one that
        is nearer the old optimum is jammed against bounds that no longer bind. If that stalls, it
        starts cold, and if that stalls too, it returns None: the limits may be out of reach.
        """
        wide = [k for k, (gap, _) in enumerate(self._saved) if gap >= goal.warmth * self._size]
        room = min(max(goal.violation, 0.01), 0.3)
        cold = goal.cost_scale * min(room / 0.05, 1) / max(pairs, 1)
        starts = [Start(k, self._saved[k][1], room) for k in wide[-1:]]
        starts.append(
            Start(-1, 10 * PENALTY * goal.cost_scale * room, room, 1)
            if goal.strained
            else Start(-1, cold, room)
        )
        for start in starts:
            solved = yield from self._iterate(
                max(pairs, 1), goal, start, goal.strained and start is starts[-1]
            )
            if solved is not None:
                break
        return solved

    def _iterate(
        self, pairs: int, goal: Goal, start: Start, last_try: bool
    ) -> Exchange[Solved | None]:
        subtree, saved = self._subtree, self._saved
        del saved[int(start.saved) + 1 :]
        *_, totals = yield from subtree.start(start)
        residual, stalls = 1.0, 0
        for iteration in range(MOST_ITERATIONS):
            self.iterations += 1
            gap, objective, penalty = np.asarray(totals).tolist()
            predicted, _ = yield from subtree.predict(_NO_BORDER)
            length, left = _along(gap, predicted, 1.0)
            centring = min(min(left / max(gap, 1e-300), 1.0) ** 3, 0.5)
            (corrected,) = yield from subtree.correct(
                _NO_BORDER, centring * gap / pairs, min(2 * length, 1.0)
            )
            length, left = _along(gap, corrected, TO_BOUNDARY)
            if not math.isfinite(left + objective):
                length, left, stalls = 0.0, gap, MOST_ITERATIONS
            residual *= 1 - length
            stalls += length < SHORT
            cost = objective - penalty - goal.baseline
            size = (
                abs(cost)
                + 1e-4 * penalty
                + abs(goal.present) * 1e-3
                + 1e-3 * abs(goal.baseline)
                + 1e-14 * goal.cost_scale
            )
            gain = abs(cost - goal.present) / size
            relative = goal.tolerance or min(max(0.01 * gain**2, FINEST), COARSEST)
            feasible = residual < RESIDUAL
            released = (
                goal.may_release and feasible and abs(cost) + penalty + left < 1e-5 * goal.present
            )
            converged = released or (
                feasible
                and left <= relative * size * (30 if length < 0.5 else 1) + 1e-12 * goal.cost_scale
            )
            save = left > 0 and residual < 0.1 and (not saved or left < saved[-1][0] / 3)
            if not converged and stalls > 2 and not last_try:
                return None
            saved += [(left, left / pairs)] * save
            if converged or stalls > 20 or iteration == MOST_ITERATIONS - 1:
                break
            *_, totals = yield from subtree.advance(length, save)
        (outcome,) = yield from subtree.finish(length, save)
        self._size = size
        return Solved(np.asarray(outcome), converged, released, relative * size, gain)


def _along(gap: float, reach: object, share: float) -> tuple[float, float]:
    """The step length, and the gap after it."""
    inverse, first, second = np.asarray(reach).tolist()
    length = min(1.0, share / max(inverse, 1e-300))
    return length, max(gap + length * (first + length * second), 0.0)
