"""A symmetric matrix of fixed pattern, factorised up to its border again and again.

    K = [[K_ii, K_ib], [K_bi, K_bb]]        S = K_bb - K_bi K_ii^-1 K_ib

The order of elimination is given, and no pivot is searched for. The caller pairs each voltage with
the multiplier of its node's current balance, so that a pivot is [[h, y], [y, -e]] with h, e >= 0.
Its determinant -(h e + y^2) cannot cancel, however stiff the branch or however large h has grown.
"""

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.kernels import sparse
from voltfed.kernels.compiled import address, compiled


class EliminationOrder:
    """Unknowns in the order of their `fronts`, with a filler in each front that has an odd count.

    Those from front `border` on are never eliminated.
    """

    def __init__(self, fronts: Ints, border: int) -> None:
        order = np.argsort(fronts, kind="stable")
        ranked = fronts[order]
        starts = np.flatnonzero(np.diff(ranked, prepend=ranked[:1] - 1))
        counts = np.diff(starts, append=len(order))
        self.first: Ints = np.append(0, np.cumsum(counts + counts % 2))
        self.size = int(self.first[-1])
        self.inner_fronts = int(np.searchsorted(ranked[starts], border))
        self.place: Ints = np.empty(len(order), np.int64)
        """Of each unknown."""
        self.place[order] = np.arange(len(order)) + np.repeat(self.first[:-1] - starts, counts)
        self.fillers: Ints = self.first[1:][counts % 2 > 0] - 1
        self.border: Ints = order[ranked >= border]
        """The border's unknowns, in order."""


class Factor:
    """`rows` and `columns` are the places in `order` of the entries, in either triangle."""

    def __init__(self, order: EliminationOrder, rows: Ints, columns: Ints) -> None:
        first, size, fronts = order.first, order.size, len(order.first) - 1
        entries = len(rows)
        rows, columns = (
            np.append(part, order.fillers)
            for part in (np.minimum(rows, columns), np.maximum(rows, columns))
        )
        counts = np.diff(first)
        front_of, start = np.repeat(np.arange(fronts), counts), np.zeros(fronts + 1, np.int64)
        index, crowded = start[:0], 1
        while crowded:
            index = np.empty(max(4 * len(index), 4 * size), np.int64)
            scratch = [np.full(length, -1) for length in (fronts, len(rows) + fronts, size)]
            crowded = compiled(sparse.analyse)(
                fronts, address(first), address(front_of), len(rows), address(rows),
                address(columns), len(index), *map(address, (start, index, *scratch)),
            )  # fmt: skip
        index, widths = index[: start[-1]].copy(), np.diff(start)
        offset = np.append(0, np.cumsum(widths * counts))
        places = np.empty(len(rows), np.int64)
        shape = [address(part) for part in (first, front_of, start, index, offset)]
        compiled(sparse.locate)(*shape, len(rows), *map(address, (rows, columns, places)))

        self.places: Ints = places[:entries]
        """Of each entry in `values`."""
        self.filler_places: Ints = places[entries:]
        self.values: Floats = np.zeros(offset[-1])
        """The upper triangle. `eliminate` overwrites it."""
        widest = widths.max(initial=0)
        inverse, work, spot = np.zeros(2 * size), np.zeros(2 * widest), np.zeros(widest, np.int64)
        self._arrays = first, front_of, start, index, offset, inverse, work, spot
        """Kept, as the kernels hold only their addresses."""
        numbers = address(self.values), address(inverse)
        self._eliminate = order.inner_fronts, *shape, *numbers, address(work), address(spot)
        self._widest = int(widest)
        self._solve = order.inner_fronts, shape[0], *shape[2:], *numbers
        self._forward, self._backward = compiled(sparse.forward), compiled(sparse.backward)

        self._eliminate_kernel = compiled(sparse.eliminate)

        number = np.full(size, -1)
        number[order.place[order.border]] = np.arange(len(order.border))
        table = [np.zeros((3, 0), np.int64)]
        for f in range(order.inner_fronts, fronts):
            own = number[index[start[f] : start[f + 1]]]
            i, j = np.triu_indices(counts[f], m=len(own))
            table.append(np.array([own[i], own[j], offset[f] + i * len(own) + j]))
        found = np.hstack(table)
        found = found[:, found[:2].min(axis=0) >= 0]
        self.schur_pattern: Ints = found[:2]
        """(2, n) the row and the column, among the border's unknowns, of each entry of S."""
        self._schur_places = found[2]

    def eliminate(self) -> Floats:
        """Factorise the inner part of `values`. Returns the entries of S."""
        self._eliminate_kernel(*self._eliminate)
        return self.values[self._schur_places]

    def inverse(self, at_border: Floats) -> Floats:
        """After `eliminate`, the entries of ``K^-1`` that `values` has places for. `at_border` is
        its block there, which is ``S^-1`` unless the border is part of a larger matrix."""
        found, work = np.zeros_like(self.values), np.zeros(self._widest**2)
        found[self._schur_places] = at_border[*self.schur_pattern]
        compiled(sparse.invert)(*self._eliminate[:-2], address(found), address(work))
        return found

    def forward(self, right: int) -> None:
        """In place, on the array at this address: its border becomes ``r_b - K_bi K_ii^-1 r_i``."""
        self._forward(*self._solve, right)

    def backward(self, right: int) -> None:
        """In place, after `forward`: given the solution at the border, the rest of it."""
        self._backward(*self._solve, right)
