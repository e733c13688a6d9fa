"""What a term of the cost is."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from voltfed.arrays import Floats
from voltfed.problem.affine import Affine
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Term:
    """A cost per hour: ``sum(linear) + sum(|squared|^2) + sum(max(positive, 0))``.

    With `largest`, the highest of its rows in all areas together is added, if that is positive. The
    areas then share one unknown, so every one of them must give it, even with no rows.
    """

    name: str
    linear: Affine | None = None
    squared: Affine | None = None
    positive: Affine | None = None
    largest: Affine | None = None
    price_kw: float = 0.0
    """About what a kW of a device is worth in it, where that is far above the other costs."""

    def highest(self, change: Floats | None = None) -> float:
        """This area's bound on the cost of `largest`, which `value` and `after` leave out."""
        if self.largest is None:
            return 0.0
        rows = self.largest.value if change is None else self.largest.after(change)
        return float(rows.max(initial=0))

    @property
    def value(self) -> float:
        return self.after(None)

    def after(self, change: Floats | None) -> float:
        """The cost once the unknowns have changed by that much."""
        linear, squared, positive = (
            np.zeros(0) if part is None else part.value if change is None else part.after(change)
            for part in (self.linear, self.squared, self.positive)
        )
        return float(linear.sum() + (abs(squared) ** 2).sum() + positive.clip(0).sum())


class Cost:
    """A term of the cost. Subclass it, and give its formula in `term`."""

    moves_devices: ClassVar[bool] = True
    """It can be lower with a device away from its preferred point."""

    def term(self, point: OperatingPoint) -> Term:
        """Its share in one controller's area."""
        raise NotImplementedError
