"""Whole positions for taps and capacitors, by branch and bound from the source outward."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from voltfed.arrays import Floats
from voltfed.control.optimiser.iteration import Solved
from voltfed.control.optimiser.messages import Outcome, Positions
from voltfed.control.optimiser.subtree import Exchange

WORTHWHILE = 3e-3
"""The least share of the cost that a move must save: less is within the linear model's error."""
WHOLE = (0.02, 5e-4)
"""How near a whole step counts as one. The first is 1e-4 pu for a regulator. The second is tried
where rounding that much loses the gain, as it does next to a stiff source."""
SPARE_SOLVES = 12
"""For second thoughts, once the first dive has ended."""
MOST_SOLVES = 80


class Candidate(NamedTuple):
    number: int
    outcome: Outcome
    worst: Floats
    """Its largest violation of each kind of limit."""
    solved: Solved

    @property
    def converged(self) -> bool:
        return self.solved.converged

    @property
    def released(self) -> bool:
        return self.solved.released

    @property
    def merit(self) -> float:
        ahead = self.outcome
        return ahead.device_cost + ahead.network_cost + ahead.penalty + ahead.move_cost

    def beats(self, other: "Candidate", share: float = WORTHWHILE) -> bool:
        ahead = other.outcome
        at_stake = (
            abs(ahead.device_cost) + ahead.penalty + ahead.move_cost + abs(ahead.network_cost) / 30
        )
        return self.converged and self.merit < other.merit - share * at_stake


def choose_positions(
    solve: Callable[..., Exchange[Candidate]], stay: Candidate
) -> Exchange[Candidate]:
    """The best candidate found: `stay`, unless moving is worth it. `solve` takes `Pose`'s fields.

    Positions are first free to be fractions. The fraction nearest the source is then split into
    the whole steps on either side, and the better side is followed, as the regulators below can
    make up for it. The sides left behind are taken up again while they could still do better.
    """
    best = stay
    for whole in WHOLE:
        found = yield from _dive(partial(solve, whole=whole), best)
        if found is best:
            break
        if found.outcome.moves > 0.5:
            moved = yield from solve(
                positions=Positions.ROUNDED, parent=found.number, around=found.number
            )
            best = moved if moved.beats(best) else best
        if not found.beats(best, share=0.2):
            break
    return best


def _dive(solve: Callable[..., Exchange[Candidate]], best: Candidate) -> Exchange[Candidate]:
    around = -1
    free = yield from solve(positions=Positions.FREE)
    if free.beats(best) and free.outcome.unreliable > 1:
        around = free.number
        free = yield from solve(positions=Positions.FREE, around=around)
    waiting, number, last = [free], free.number, free.number + MOST_SOLVES
    while waiting and number < last:
        node = waiting.pop()
        if not (node.beats(best) and node.outcome.branch):  # The end of a dive.
            best, last = node if node.beats(best) else best, min(last, number + SPARE_SOLVES)
            waiting.sort(key=lambda other: -other.merit)
            continue
        key, fraction = divmod(1 / node.outcome.branch, 1)
        sides: list[Candidate] = []
        for side in (Positions.BELOW, Positions.ABOVE)[:: 1 if fraction < 0.5 else -1]:
            if not sides or node.beats(sides[0]):  # The other side can do no better than `node`.
                sides.append(
                    (
                        yield from solve(
                            positions=side, parent=node.number, branch=key, around=around
                        )
                    )
                )
                number = sides[-1].number
        waiting += sorted(sides, key=lambda other: -other.merit)
    ran_out = last == free.number + MOST_SOLVES and waiting
    return waiting[-1] if ran_out else best
