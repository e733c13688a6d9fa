"""Keeps our model's regulators and capacitors where an outside grid has them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.bridges.outside.history import Moved
from voltfed.network.feeder import Feeder
from voltfed.network.stepped import Stepped

TAP_DOUBT, CAPACITOR_DOUBT = 3.0, 0.5
"""How many steps the grid's own controls may have moved since the last reading, as one standard
deviation."""
CLEAR_MOVE = 0.6
"""Of a step. Over a half, so that an estimate between two positions does not go back and forth."""


class Gear:
    """G regulators and capacitors. Each position is commanded, or is published by the grid, or is
    `hidden`: moved by the grid's own controls and estimated from the voltages. Any other stays.

    `positions` and `move` read and operate the model.
    """

    def __init__(
        self,
        feeder: Feeder,
        stepped: Sequence[Stepped],
        commanded: Collection[int],
        hidden: Sequence[int],
        positions: Callable[[], Ints],
        move: Callable[[int, int], None],
    ) -> None:
        self._feeder, self._stepped, self.hidden = feeder, stepped, hidden
        self._followed = [k for k in range(len(stepped)) if k not in commanded]
        self.positions, self._move = positions, move
        self._branches = {branch.name: branch for branch in feeder.branches}

    def values(self) -> Floats:
        """(G,) the model's taps in pu, and its capacitors' steps."""
        pairs = zip(self._stepped, self.positions().tolist(), strict=True)
        return np.array([each.values[position] for each, position in pairs])

    def doubt(self, which: int, value: float) -> str | None:
        """Why a published value is none of an element's positions, if it is not."""
        values = self._stepped[which].values
        half_step = (values[-1] - values[0]) / max(len(values) - 1, 1) / 2
        if values[0] - half_step <= value <= values[-1] + half_step:
            return None
        name = self._stepped[which].name
        return f"puts {name} at {value:g}, outside {values[0]:g} to {values[-1]:g}: check its unit"

    def as_measured(self, positions: Ints, measured: dict[int, float]) -> Ints:
        result = positions.copy()
        for k, value in measured.items():
            result[k] = self._stepped[k].nearest(value)
        return result

    def doubts(self, v_pu: Complexes, positions: Ints) -> sparse.csr_array:
        """(N, hidden) the current that each would inject if it moved:  -(dY / d position) V."""
        base_v = np.append(self._feeder.base_v, 0)
        volts = np.append(v_pu, 0) * base_v
        columns = np.zeros((len(base_v), len(self.hidden)), complex)
        for column, k in enumerate(self.hidden):
            each = self._stepped[k]
            amps = -each.at(float(positions[k]))[1] @ volts[each.nodes]
            np.add.at(
                columns[:, column], each.nodes, amps * base_v[each.nodes] / 1e3 * _doubt(each)
            )
        return sparse.csr_array(columns[:-1])

    def as_estimated(self, positions: Ints, errors: Floats) -> Ints:
        """`errors` weigh the columns of `doubts`."""
        result = positions.copy()
        for k, error in zip(self.hidden, errors.tolist(), strict=True):
            each = self._stepped[k]
            if abs(steps := error * _doubt(each)) > CLEAR_MOVE:
                result[k] = np.clip(positions[k] + round(steps), 0, len(each.values) - 1)
        return result

    def moved_to(self, moved: Moved, before: Ints, after: Ints) -> Moved:
        """`moved` with the changes of admittance from the positions `before` to those `after`."""
        changes = {branch.name: branch for branch in moved}
        for k in np.flatnonzero(before != after):
            each, start = self._stepped[k], 0
            for name in each.elements:
                base = self._branches[name]
                own = slice(start, start := start + len(base.nodes))
                y_siemens = each.y_siemens[after[k], own, own] - base.y_siemens
                changes[name] = replace(base, y_siemens=y_siemens)
        return tuple(changes.values())

    def follow(self, positions: Ints) -> None:
        """Move the model's own to the grid's `positions`. Commanded ones may be ahead of those."""
        present = self.positions()
        for k in self._followed:
            if present[k] != positions[k]:
                self._move(k, int(positions[k]))


def _doubt(stepped: Stepped) -> float:
    return TAP_DOUBT if stepped.is_tap else CAPACITOR_DOUBT
