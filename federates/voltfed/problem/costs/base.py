"""What a term of the cost is."""

from dataclasses import dataclass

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
        total = 0.0 if self.linear is None else self.linear.value.sum()
        total += 0.0 if self.squared is None else (abs(self.squared.value) ** 2).sum()
        return float(total + (0.0 if self.positive is None else self.positive.value.clip(0).sum()))


class Cost:
    """A term of the cost. Subclass it, and give its formula in `term`."""

    def term(self, point: OperatingPoint) -> Term:
        """Its share in one controller's area."""
        raise NotImplementedError
