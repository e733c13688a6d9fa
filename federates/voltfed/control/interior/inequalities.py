"""A programme's inequalities, or its discs: their sparse rows, their slacks and their duals."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.kernels import discs, inequalities
from voltfed.kernels.compiled import address, compiled
from voltfed.kernels.inequalities import PRICE, RIM, STEEPNESS, VALUE, S, T, Y, Z
from voltfed.problem.affine import Affine
from voltfed.problem.programme import Constraints, pairs

DEVICE_SLACK = 0.3
"""A cold start leaves this share of a device's range, or of its rating, inside each bound."""

Layout = dict[object, dict[int, slice]]
"""Where the constraints of each label, and of each time, lie among the rows."""


class Group:
    """A programme's real constraints, or its complex ones, as one run with the elastic first."""

    def __init__(self, members: list[Constraints]) -> None:
        self.members = sorted(members, key=lambda each: each.price is None)
        self.quantity = Affine.joined(*(each.quantity for each in self.members))
        self.are_discs = np.iscomplexobj(self.quantity.value)
        ends = list(accumulate(len(each.quantity) for each in self.members))
        self.parts = [slice(*edges) for edges in zip([0, *ends], ends, strict=False)]
        self.elastic = sum(len(each.quantity) for each in members if each.price is not None)
        self.layout: Layout = {}
        for each, part in zip(self.members, self.parts, strict=True):
            self.layout.setdefault(each.label, {})[each.time] = part

    @property
    def structure(self) -> list[Ints]:
        """Groups with equal structures fit the same `Inequalities`."""
        sizes = np.array([len(self.quantity), self.are_discs, self.elastic])
        return [self.quantity.rows, self.quantity.columns, sizes]


class Inequalities:
    """The rows of a `group`, over unknowns at `place`."""

    def __init__(self, group: Group, place: Ints) -> None:
        quantity, size = group.quantity, int(place.max()) + 1
        keys, self._slot = np.unique(
            quantity.rows * size + place[quantity.columns], return_inverse=True
        )
        rows, self._columns = np.divmod(keys, size)
        counts = np.bincount(rows, minlength=len(quantity))
        self._start = np.append(0, np.cumsum(counts))
        self.products: Sequence[Ints] = [self._columns[part] for part in pairs(counts)]
        """The row and the column of each entry that they add to the Newton matrix."""
        self.pairs = len(quantity) + group.elastic
        """How many products of a slack and a dual they have."""
        self._slopes = np.zeros(len(keys), quantity.value.dtype)
        self._table: Floats = np.zeros((inequalities.RUNS, len(quantity)))
        self.state: Floats = self._table[: inequalities.STATE_RUNS]
        arrays = self._table, self._start, self._columns, self._slopes
        self._rows = len(quantity), group.elastic, *map(address, arrays)
        are_discs = group.are_discs
        self._linearise = compiled(
            discs.linearise_discs if are_discs else inequalities.linearise_rows
        )
        self._step = compiled(discs.step_discs if are_discs else inequalities.step_rows)

    def load(self, group: Group) -> None:
        """Take the numbers of a group that has the same structure as the first."""
        self.group, table, quantity = group, self._table, group.quantity
        self._slopes.real = np.bincount(self._slot, quantity.slopes.real, len(self._slopes))
        table[VALUE] = quantity.value.real
        if group.are_discs:
            self._slopes.imag = np.bincount(self._slot, quantity.slopes.imag, len(self._slopes))
            table[VALUE + 1] = quantity.value.imag
        for each, part in zip(group.members, group.parts, strict=True):
            each.dual = table[Z, part]
            if each.price is not None:
                table[PRICE, part], table[STEEPNESS, part] = each.price, each.steepness

    def start_cold(self, barrier: float, limit_slack: float, is_strained: bool) -> None:
        """Put every product at the `barrier`, with each slack well away from zero. A start that
        `is_strained` has each limit's t cover its violation already."""
        group, state, value = self.group, self.state, self.group.quantity.value
        least = np.repeat(
            [limit_slack if each.is_limit else DEVICE_SLACK for each in group.members],
            [len(each.quantity) for each in group.members],
        )
        beyond = np.maximum(abs(value) - 1 if group.are_discs else value, 0)
        elastic, is_open = slice(group.elastic), is_strained & (self._table[STEEPNESS] > 0)
        state[:] = 0
        state[T, elastic] = np.minimum(barrier / self._table[PRICE, elastic], least[elastic])
        state[T, is_open] = (beyond + limit_slack)[is_open]
        state[Y, elastic] = barrier / state[T, elastic]
        if group.are_discs:
            rim = value / np.where(is_open, 1 + state[T], (1 + beyond) * (1 + least))
            state[RIM], state[RIM + 1] = rim.real, rim.imag
            state[S] = (1 + state[T]) * (1 - abs(rim) ** 2) / 2
        else:
            state[S] = np.maximum(-value, 0) + least
        state[Z] = barrier / state[S]

    def start_warm(self, layout: Layout, state: Floats) -> None:
        """Take over the `state` of those constraints that an earlier programme had too. A period
        that is new takes that of the nearest one."""
        for label in layout.keys() & self.group.layout.keys():
            earlier = layout[label]
            for time, part in self.group.layout[label].items():
                source = earlier.get(time) or earlier[min(earlier, key=lambda t: abs(t - time))]
                if source.stop - source.start == part.stop - part.start:
                    self.state[:, part] = state[:, source]

    def linearise(self, *arrays: int) -> None:
        """The arguments here and in `step` are the kernel's last, with arrays as addresses."""
        self._linearise(*self._rows, *arrays)

    def step(self, dx: int, barrier: float, keep: float, totals: int) -> None:
        self._step(*self._rows, dx, barrier, keep, totals)
