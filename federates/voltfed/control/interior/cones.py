"""A programme's inequalities, or its discs: their sparse rows, their slacks and their duals."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.kernels import discs, inequalities
from voltfed.control.kernels.compiled import address, compiled
from voltfed.problem.affine import Affine
from voltfed.problem.programme import pairs


class Cones:
    """The rows of `quantity`, over unknowns at `place`. Later programmes must have the same
    entries."""

    def __init__(self, quantity: Affine, place: Ints) -> None:
        self.are_discs = np.iscomplexobj(quantity.value)
        self._runs = runs = discs if self.are_discs else inequalities
        count, size = len(quantity), int(place.max()) + 1
        keys, self._slot = np.unique(
            quantity.rows * size + place[quantity.columns], return_inverse=True
        )
        rows, self._columns = np.divmod(keys, size)
        counts = np.bincount(rows, minlength=count)
        self._start = np.append(0, np.cumsum(counts))
        self.products: Sequence[Ints] = [self._columns[part] for part in pairs(counts)]
        """The row and the column of each entry that they add to the Newton matrix."""
        self._slopes = np.zeros(len(keys), quantity.value.dtype)
        self._table: Floats = np.zeros((runs.RUNS, count))
        self.state: Floats = self._table[: runs.STATE_RUNS]
        """s, t, z and y, with t and y zero where there is no slack."""
        self._steps = self._table[runs.STATE_RUNS : 2 * runs.STATE_RUNS]
        self._elastic = 0
        self._rows = [
            address(part) for part in (self._table, self._start, self._columns, self._slopes)
        ]
        self._linearise = compiled(
            discs.linearise_discs if self.are_discs else inequalities.linearise_rows
        )
        self._direct = compiled(discs.direct_discs if self.are_discs else inequalities.direct_rows)

    def load(self, quantity: Affine, price: Floats, steepness: Floats) -> None:
        """The first rows are elastic: as many as have a `price`."""
        table, runs, self._elastic = self._table, self._runs, len(price)
        self._value, self._price = quantity.value, price
        self._slopes.real = np.bincount(self._slot, quantity.slopes.real, len(self._slopes))
        table[runs.VALUE] = quantity.value.real
        if self.are_discs:
            self._slopes.imag = np.bincount(self._slot, quantity.slopes.imag, len(self._slopes))
            table[runs.VALUE + 1] = quantity.value.imag
        table[runs.PRICE, : len(price)], table[runs.STEEPNESS, : len(price)] = price, steepness

    @property
    def pairs(self) -> int:
        return self._table.shape[1] + self._elastic

    @property
    def duals(self) -> Floats:
        return self.state[self._runs.Z].copy()

    @property
    def slacks(self) -> Floats:
        return self.state[self._runs.T, : self._elastic].copy()

    def centre(self, mu: float, room: Floats, yields: bool) -> None:
        """Put every product at `mu`, with at least `room` in each s. With `yields`, the slacks t
        begin by covering the violations."""
        state, runs, elastic, value = self.state, self._runs, slice(self._elastic), self._value
        beyond = np.maximum(abs(value) - 1 if self.are_discs else value, 0)
        state[:] = self._steps[:] = 0
        opened = (beyond + room)[elastic]
        state[runs.T, elastic] = opened if yields else np.minimum(mu / self._price, opened)
        state[runs.Y, elastic] = mu / state[runs.T, elastic]
        if not self.are_discs:
            state[runs.S] = np.maximum(-value, 0) + room
            state[runs.Z] = mu / state[runs.S]
            return
        radius = np.ones(len(value))
        radius[elastic] += beyond[elastic] * yields
        height, rim = radius + room, value * radius / (1 + beyond)
        state[runs.S : runs.T] = height, rim.real, rim.imag
        state[runs.Z : runs.Y] = (
            state[runs.S : runs.T] * [[1], [-1], [-1]] * (mu / (height**2 - abs(rim) ** 2))
        )

    def linearise(self, places: int, x: int, values: int, right: int, totals: int) -> None:
        """The arguments here and in `direct` are the kernel's, with arrays as their addresses."""
        self._linearise(
            len(self._value), self._elastic, *self._rows, places, x, values, right, totals
        )

    def direct(
        self, dx: int, mu: float, share: float, centring: int, error: int, totals: int
    ) -> None:
        self._direct(
            len(self._value), self._elastic, *self._rows, dx, mu, share, centring, error, totals
        )

    def advance(self, length: float) -> None:
        self.state += length * self._steps
