"""Keeps our model's regulators and capacitors where an outside grid has them."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from voltfed.arrays import Floats, Ints
from voltfed.bridges.outside.history import Moved, Solve
from voltfed.network.conductors import Conductors
from voltfed.network.stepped import Stepped
from voltfed.plant.plant import Plant

TAP_DOUBT, CAPACITOR_DOUBT = 3.0, 0.5
"""How many steps the grid's own controls may have moved since the last reading, as one standard
deviation."""
CLEAR_MOVE = 0.6
"""Of a step. Over a half, so that an estimate between two positions does not go back and forth."""


class Gear:
    """The plant's G regulators and capacitors, whose own controls it stops: the grid's do the work.

    A position is a decision, or is `published` by the grid, or is hidden: moved by the grid's own
    controls, and estimated from the voltages. Any other stays as the model has it.
    """

    def __init__(self, plant: Plant, published: Collection[int]) -> None:
        self._plant, self._feeder, self._stepped = plant, plant.circuit.feeder, plant.all_stepped
        self._branches = {branch.name: branch for branch in self._feeder.branches}
        automatic = plant.circuit.switchgear.under_own_control()
        decided = {each.name for each in plant.stepped}
        names = {k: each.name for k, each in enumerate(self._stepped)}
        self._decided = [k for k, name in names.items() if name in decided]
        self._unpublished = [k for k in self._decided if k not in published]
        self._hidden = [k for k, name in names.items() if name in automatic and k not in published]
        self._doubtful = self._hidden + self._unpublished
        self.moves_alone = bool(automatic)
        """The grid has controls of its own at work."""
        self.is_moving = False
        """The model has been given positions that it has not yet solved with."""
        plant.freeze_controls()

    def hidden(self, commanded: bool) -> list[int]:
        """Until the first commands, it is not known where the grid has the decided ones either."""
        return self._hidden if commanded else self._doubtful

    def conductors(self, conductors: Conductors) -> tuple[Ints, ...]:
        """Those of each of the X that can be `hidden`."""
        elements = (self._stepped[k].elements for k in self._doubtful)
        return tuple(np.concatenate(list(map(conductors.of, names))) for names in elements)

    def values(self) -> Floats:
        """(G,) taps in pu and capacitors' steps, in the model's last power flow."""
        found = self._plant.all_positions()
        return np.array([found[each.name] for each in self._stepped])

    def positions(self) -> Ints:
        """(G,) the same, counted from each one's lowest."""
        pairs = zip(self._stepped, self.values().tolist(), strict=True)
        return np.array([each.nearest(value) for each, value in pairs], np.int64)

    def reported(self, values: Floats, positions: Ints) -> Floats:
        """A record's `values`, one for each element of the plant's, moved to `positions` (G,)."""
        by_name = dict(zip(self._plant.all_positions(), values.tolist(), strict=True))
        for each, position in zip(self._stepped, positions.tolist(), strict=True):
            if each.nearest(by_name[each.name]) != position:
                by_name |= dict.fromkeys(each.elements, float(each.values[position]))
        return np.array(list(by_name.values()))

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

    def step_amps(
        self, hidden: Sequence[int], solve: Solve, conductors: Conductors
    ) -> sparse.csr_array:
        """(C, X) the currents for one standard deviation of each:  (dY / d position) V."""
        volts = np.append(solve.v_pu * self._feeder.base_v, 0)
        amps = sparse.lil_array((len(conductors.node), len(self._doubtful)), dtype=complex)
        for column, (k, own) in enumerate(zip(hidden, self.conductors(conductors), strict=False)):
            each = self._stepped[k]
            slope = each.at(float(solve.positions[k]))[1]
            amps[own, column] = slope @ volts[each.nodes] * _doubt(each)
        return amps.tocsr()

    def as_estimated(self, positions: Ints, errors: Floats) -> Ints:
        """`errors` (X,) weigh the columns of `step_amps`."""
        result = positions.copy()
        for k, error in zip(self._doubtful, errors.tolist(), strict=True):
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
        """Move the model's own to the grid's `positions`. Decisions may be ahead of those."""
        stale = (self.positions() != positions) | self.is_moving
        stale[self._decided] &= not self._plant.controlled
        for k in np.flatnonzero(stale):
            self._plant.move(self._stepped[k], float(self._stepped[k].values[positions[k]]))
            self.is_moving = True


def _doubt(stepped: Stepped) -> float:
    return TAP_DOUBT if stepped.is_tap else CAPACITOR_DOUBT
