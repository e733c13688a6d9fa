"""The taps and capacitors that are decisions: where they are, and how far they may still move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Checkpoint, Floats, Ints
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.stepping import Changer, move, tabulate

MOVE_COST = 0.01
"""Of a step: a hundredth of shedding 1 kW at the default weight, so that it only breaks ties."""


@dataclass(frozen=True)
class Wear:
    """What a scenario says of one tap changer's or capacitor's moves."""

    move_cost: float = MOVE_COST
    daily_moves: float = np.inf


class Positions:
    """K decisions. Positions are taps in per unit, or numbers of closed steps.

    Every step that one moves counts towards its daily limit, in whichever round it is made.
    """

    def __init__(self, circuit: Circuit, chosen: Sequence[tuple[Changer, Wear]] = ()) -> None:
        self._circuit = circuit
        self.changers = [changer for changer, _ in chosen]
        self._daily_moves = np.array([wear.daily_moves for _, wear in chosen])
        costs = [wear.move_cost for _, wear in chosen]
        self.stepped = tuple(tabulate(circuit, self.changers, costs)) if chosen else ()
        self._last = self._places()
        self._used: Floats = np.zeros(len(chosen))
        self._day = 0

    def take_over(self) -> None:
        """Stop their own controls, and put each on its nearest whole position."""
        self._circuit.stop_controls([name for c in self.changers for name in c.elements])
        self._last = self._places()
        for changer, place in zip(self.changers, self._last, strict=True):
            move(self._circuit, changer, changer.values[place])
        self._circuit.start_from(self._circuit.solver.voltages_pu())

    def values(self) -> Floats:
        """(K,) in the last power flow."""
        position = self._circuit.switchgear.position
        return np.array([position(c.elements[0], *c.windings[:1]) for c in self.changers], float)

    def _places(self) -> Ints:
        pairs = zip(self.stepped, self.values(), strict=True)
        return np.array([own.nearest(value) for own, value in pairs], np.int64)

    def range(self) -> tuple[Floats, Floats]:
        """(K,) the lowest and the highest that each may go to now."""
        left = np.maximum(self._daily_moves - self._used, 0)
        low, high = (
            np.array(
                [
                    own.values[int(np.clip(place, 0, len(own.values) - 1))]
                    for own, place in zip(self.stepped, places, strict=True)
                ]
            )
            for places in (self._last - left, self._last + left)
        )
        return low, high

    def command(self, values: Floats) -> None:
        """Go to the whole positions within range that are nearest `values` (K,); NaN to stay."""
        allowed = np.clip(values, *self.range())
        for changer, own, value in zip(self.changers, self.stepped, allowed, strict=True):
            if not np.isnan(value):
                move(self._circuit, changer, own.values[own.nearest(value)])

    def count(self) -> None:
        """Call it when a power flow has found that something moved."""
        before, self._last = self._last, self._places()
        self._used = self._used + abs(self._last - before)

    def begin(self, day: int) -> bool:
        """True if a new day widens a range."""
        if day == self._day:
            return False
        widens = bool((np.isfinite(self._daily_moves) & (self._used > 0)).any())
        self._day, self._used = day, 0 * self._used
        return widens

    def state(self) -> Checkpoint:
        return {"moves_today": self._used} if self.changers else {}

    def restore(self, state: Checkpoint) -> None:
        """Call it once the switchgear is where `state` has it."""
        self._last, self._used = self._places(), state.get("moves_today", self._used)
