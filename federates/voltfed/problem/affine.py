"""Quantities that carry their own derivatives, so that a limit or a cost is just a formula."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from voltfed.arrays import Floats, Ints


def sums(places: Ints, values: Floats, size: int) -> Floats:
    """(size,) the `values` added up by place."""
    return np.bincount(places, values, size).astype(float, copy=False)


@dataclass(slots=True)
class Affine:
    """R real or complex numbers near an operating point: ``value + J dx``, for real unknowns x.

    J is a list of entries, and those in one place add up. Sums, products, quotients, `abs`, `real`,
    `imag` and `conj` work as on an array, and follow the chain rule.
    """

    value: np.ndarray
    rows: Ints
    columns: Ints
    slopes: np.ndarray

    __array_ufunc__ = None  # so that an array on the left defers to the methods here

    def __len__(self) -> int:
        return len(self.value)

    @staticmethod
    def unknowns(columns: Ints, value: ArrayLike = 0.0) -> "Affine":
        """The unknowns themselves, as changes from `value`."""
        size = len(columns)
        return Affine(np.full(size, value, float), np.arange(size), columns, np.ones(size))

    @staticmethod
    def constant(value: Floats) -> "Affine":
        nowhere = np.zeros(0, np.int64)
        return Affine(value, nowhere, nowhere, value[:0])

    @staticmethod
    def joined(*parts: "Affine") -> "Affine":
        """One after the other."""
        starts = accumulate((len(part.value) for part in parts), initial=0)
        return Affine(
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.slopes for part in parts]),
        )

    def _with(self, value: np.ndarray, slopes: np.ndarray) -> "Affine":
        return Affine(value, self.rows, self.columns, slopes)

    def at(self, value: np.ndarray) -> "Affine":
        """The same derivatives about another value, such as a measured one."""
        return self._with(value, self.slopes)

    @property
    def real(self) -> "Affine":
        return self._with(self.value.real, self.slopes.real)

    @property
    def imag(self) -> "Affine":
        return self._with(self.value.imag, self.slopes.imag)

    def conj(self) -> "Affine":
        return self._with(self.value.conj(), self.slopes.conj())

    def __abs__(self) -> "Affine":
        """d|z| = Re(conj(z) dz) / |z|"""
        size = abs(self.value)
        direction = self.value.conj() / np.maximum(size, 1e-300)
        return self._with(size, (direction[self.rows] * self.slopes).real)

    def __neg__(self) -> "Affine":
        return self._with(-self.value, -self.slopes)

    def __add__(self, other: "Affine | ArrayLike") -> "Affine":
        self = self._spread(other)
        if not isinstance(other, Affine):
            return Affine(self.value + other, self.rows, self.columns, self.slopes)
        other = other._spread(self)
        return Affine(
            self.value + other.value,
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.slopes, other.slopes]),
        )

    def __sub__(self, other: "Affine | ArrayLike") -> "Affine":
        return self + (-other if isinstance(other, Affine) else np.negative(other))

    def __rsub__(self, other: ArrayLike) -> "Affine":
        return -self + other

    def __mul__(self, other: "Affine | ArrayLike") -> "Affine":
        if isinstance(other, Affine):
            return (self * other.value + other * self.value).at(self.value * other.value)
        self, factor = self._spread(other), np.asarray(other)
        by_entry = factor if factor.size == 1 else factor[self.rows]
        return Affine(self.value * factor, self.rows, self.columns, self.slopes * by_entry)

    def __truediv__(self, other: "Affine | ArrayLike") -> "Affine":
        if isinstance(other, Affine):
            return self * other**-1
        return self * (1 / np.asarray(other))

    def __rtruediv__(self, other: ArrayLike) -> "Affine":
        return self**-1 * other

    def __pow__(self, exponent: float) -> "Affine":
        return (self * (exponent * self.value ** (exponent - 1.0))).at(
            self.value ** (1.0 * exponent)
        )

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, which: Any) -> "Affine":
        """Some of the rows, by a mask, a slice, indices or one index."""
        chosen, place = np.atleast_1d(np.arange(len(self))[which]), np.full(len(self), -1)
        place[chosen] = np.arange(len(chosen))
        if np.count_nonzero(place >= 0) < len(chosen):  # A row is taken more than once.
            entries = np.arange(len(self.rows))
            by_row = sparse.csr_array(
                (entries + 1, (self.rows, entries)), (len(self), len(entries))
            )
            taken = by_row[chosen].tocoo()
            rows, keep = taken.row.astype(np.int64), taken.col
            return Affine(self.value[chosen], rows, self.columns[keep], self.slopes[keep])
        rows = place[self.rows]
        own = rows >= 0
        return Affine(self.value[chosen], rows[own], self.columns[own], self.slopes[own])

    def _spread(self, other: "Affine | ArrayLike") -> "Affine":
        """A single row, such as a total, once for each of `other`'s."""
        if self.value.size != 1:
            return self
        size = np.size(other.value if isinstance(other, Affine) else other)
        return self if size == 1 else self[np.zeros(size, np.int64)]

    def sum(self, groups: Ints | None = None, count: int | None = None) -> "Affine":
        """The sum of all rows, or one for each of the `groups` (R,) that the rows belong to."""
        if groups is None:
            groups, count = np.zeros(len(self), np.int64), 1
        value = np.zeros(groups.max(initial=-1) + 1 if count is None else count, self.value.dtype)
        np.add.at(value, groups, self.value)
        return Affine(value, groups[self.rows], self.columns, self.slopes)

    def over(self, columns: Ints) -> "Affine":
        """With unknown k renumbered as ``columns[k]``."""
        return Affine(self.value, self.rows, columns[self.columns], self.slopes)

    def after(self, change: Floats) -> np.ndarray:
        """The values once the unknowns have changed by that much."""
        parts = self.slopes * change[self.columns]
        moved = sums(self.rows, parts.real, len(self))
        if np.iscomplexobj(parts):
            return self.value + moved + 1j * sums(self.rows, parts.imag, len(self))
        return self.value + moved
