"""What a kind of limit is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.problem.affine import Affine
from voltfed.problem.point import OperatingPoint

RELATIVE_TOLERANCE = 1e-3
"""A limit is met within this share of its size: about what a meter can tell."""


@dataclass(frozen=True)
class Bounds:
    """R limits of one kind: ``low <= quantity <= high``, or for a phasor ``|quantity| <= high``."""

    kind: str
    names: tuple[str, ...]
    quantity: Affine
    high: ArrayLike | None = None
    low: ArrayLike | None = None
    unit: str = ""
    tolerance: ArrayLike | None = None
    """How far beyond still counts as met, in `unit`. Default: 0.1% of the limit."""

    @property
    def is_phasor(self) -> bool:
        return np.iscomplexobj(self.quantity.value)

    @property
    def value(self) -> Floats:
        return abs(self.quantity.value) if self.is_phasor else self.quantity.value

    @property
    def sides(self) -> Floats:
        """(2, R) the lower and the upper limits; infinite where there is none."""
        sides = np.empty((2, len(self.names)))
        sides[0] = -np.inf if self.low is None else self.low
        sides[1] = np.inf if self.high is None else self.high
        return sides

    @property
    def margin(self) -> Floats:
        """(R,) to the nearer limit; negative beyond it."""
        low, high = self.sides
        return np.minimum(self.value - low, high - self.value)

    @property
    def tolerances(self) -> Floats:
        """(R,)"""
        if self.tolerance is not None:
            return np.full(len(self.names), self.tolerance, float)
        size = np.where(np.isfinite(self.sides), abs(self.sides), 0).max(axis=0)
        return RELATIVE_TOLERANCE * np.where(size > 0, size, 1.0)


class Limit:
    """A kind of limit. Subclass it, and give the formula of what is limited in `bounds`."""

    def bounds(self, point: OperatingPoint) -> Bounds:
        """Its limits in one controller's area, with the same names at every operating point."""
        raise NotImplementedError
