"""What a term of the cost is."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Floats
from voltfed.problem.affine import Affine
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Term:
    """A cost per hour: ``sum(linear) + sum(|squared|^2) + sum(max(positive, 0))``."""

    name: str
    linear: Affine | None = None
    squared: Affine | None = None
    positive: Affine | None = None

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

    def term(self, point: OperatingPoint) -> Term:
        """Its share in one controller's area."""
        raise NotImplementedError
