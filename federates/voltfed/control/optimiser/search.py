"""Whole positions for taps and capacitors, by branch and bound from the source outward."""

from collections.abc import Callable
from typing import NamedTuple

from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.lane import Exchange
from voltfed.control.optimiser.messages import UNBOUNDED, Outcome, PlanOrder, Subject


class Candidate(NamedTuple):
    """The solution of one of the planner's programmes."""

    number: int
    outcome: Outcome
    is_solved: bool
    gap: float
    """That it was solved to, as a cost."""

    @property
    def merit(self) -> float:
        predicted = self.outcome
        cost = (
            predicted.device_cost + predicted.network_cost + predicted.move_cost + predicted.penalty
        )
        return cost if self.is_solved else UNBOUNDED

    @property
    def tap_steps(self) -> int:
        """The longest move of a position, from where the search set out."""
        return round(self.outcome.longest_move)

    @property
    def is_whole(self) -> bool:
        return self.outcome.branch >= UNBOUNDED

    def beats(self, other: "Candidate", share: float = tol.WORTHWHILE) -> bool:
        """By that `share` of what is at stake."""
        predicted = other.outcome
        network = tol.NETWORK_AT_STAKE * abs(predicted.network_cost)
        at_stake = abs(predicted.device_cost) + network + predicted.move_cost + predicted.penalty
        return self.is_solved and self.merit < other.merit - share * at_stake


Solve = Callable[[PlanOrder], Exchange[Candidate]]


def choose_positions(solve: Solve, stay: Candidate) -> Exchange[Candidate]:
    """The best candidate found: `stay`, unless moving is worth it.

    Whatever the linear model promises is checked on one that is linearised there. If that does not
    bear it out, the search goes on from the best so far, in a trust region of half the size.
    """
    best, radius, whole = stay, UNBOUNDED, tol.WHOLE_LOOSE
    for _ in range(tol.MOST_TRIALS):
        # Let the positions be fractions. If that moves the voltages far, solve again from there.
        order = PlanOrder(subject=Subject.FREE, parent=best.number, radius=radius, whole=whole)
        order = order._replace(around=0 if best is stay else best.number)
        free = first_guess = yield from solve(order)
        if free.beats(best) and free.outcome.voltage_change_pu > tol.RELIABLE_PU:
            order = order._replace(around=free.number)
            free = yield from solve(order)
        if first_guess.tap_steps > 1 and _gains_under_half(first_guess, free, best):
            radius = first_guess.tap_steps // 2
            continue

        # Make them whole, and see what they are really worth.
        found = yield from _branch_and_bound(solve, order, free, best)
        if found is best:
            break
        checked = (yield from _check(solve, found)) if found.tap_steps else best
        if checked.beats(best):
            best = checked
            if found.tap_steps < radius and not found.beats(best, tol.MISPREDICTED):
                break  # The model was right, and the trust region held nothing back.
        elif not found.beats(best, tol.MISPREDICTED):
            break  # Little was promised, so little is lost.
        elif found.tap_steps > 1:
            radius = found.tap_steps // 2
            continue
        elif whole == tol.WHOLE_TIGHT:
            break  # Neither shorter moves nor tighter rounding are left to try.
        whole = tol.WHOLE_TIGHT
    return best


def _gains_under_half(promised: Candidate, found: Candidate, best: Candidate) -> bool:
    """Less than half of the promised gain over `best` is there."""
    return promised.beats(best) and found.merit > (promised.merit + best.merit) / 2


def _check(solve: Solve, found: Candidate) -> Exchange[Candidate]:
    """At the nearest whole positions, linearised where that puts the feeder."""
    for _ in range(tol.MOST_PASSES):
        order = PlanOrder(subject=Subject.ROUNDED, parent=found.number, around=found.number)
        found = yield from solve(order)
        if not found.is_solved or found.outcome.voltage_change_pu <= tol.RELIABLE_PU:
            break
    return found


def _branch_and_bound(
    solve: Solve, order: PlanOrder, free: Candidate, best: Candidate
) -> Exchange[Candidate]:
    """In `free`, positions may be fractions. The fraction nearest the source is split into
    the whole steps on either side, and the better side is followed, as the regulators below can
    make up for it. The sides left behind are taken up again while they could still do better."""
    waiting, solves, most, has_dived = [free], 0, tol.MOST_BRANCHES, False
    while waiting and solves < most:
        node = waiting.pop()
        if node.is_whole or not node.beats(best):
            best, has_dived = node if node.beats(best) else best, True
            most = min(most, solves + tol.SPARE_SOLVES)
            waiting.sort(key=lambda other: -other.merit)
            continue
        key, fraction = divmod(node.outcome.branch, 1)
        sides: list[Candidate] = []
        for side in (Subject.BELOW, Subject.ABOVE)[:: 1 if fraction < 0.5 else -1]:
            if not sides or node.beats(sides[0]):  # The other side can do no better than `node`.
                split = order._replace(subject=side, parent=node.number, branch=int(key))
                sides.append((yield from solve(split)))
        solves += len(sides)
        waiting += sorted(sides, key=lambda other: -other.merit)
    return best if has_dived else waiting[-1]
