"""The sparse rows G of a programme's constraints, and their part ``G' W G`` of the Newton matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from voltfed.arrays import Floats, Ints
from voltfed.control.sparse import kernels
from voltfed.control.sparse.compiled import address, compiled
from voltfed.problem.programme import pairs


class Rows:
    """`count` real or complex rows over `size` unknowns, whose entries' places stay the same."""

    def __init__(self, rows: Ints, columns: Ints, count: int, size: int, is_complex: bool) -> None:
        keys, self._slot = np.unique(rows * size + columns, return_inverse=True)
        rows, columns = np.divmod(keys, size)
        counts = np.bincount(rows, minlength=count)
        self._start = np.append(0, np.cumsum(counts))
        self.pairs: Sequence[Ints] = [columns[part] for part in pairs(counts)]
        """The row and the column of each product in ``G' W G``."""
        self.places: Ints = rows[:0]
        """Where each of those lies in the factor's values."""
        slopes = np.zeros(len(keys), complex if is_complex else float)
        self.matrix = sparse.csr_array((slopes, columns, self._start), (count, size))
        self.transposed = self.matrix.T
        self._kernel = compiled(kernels.add_discs if is_complex else kernels.add_rows)

    def fill(self, slopes: np.ndarray) -> None:
        data = self.matrix.data
        data.real = np.bincount(self._slot, slopes.real, len(data))
        if np.iscomplexobj(data):
            data.imag = np.bincount(self._slot, slopes.imag, len(data))
        self.transposed.data = data

    def add_to(self, values: Floats, weights: Floats) -> None:
        arrays = (self._start, self.matrix.data, weights, self.places, values)
        self._kernel(len(self._start) - 1, *map(address, arrays))
