"""Sharing out the power that customers lose."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Ints
from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.point import OperatingPoint

OVER_ENERGY = 100.0
"""What fairness counts for, over the energy that is lost. A customer who would help less than a
hundredth as much as the others is spared."""
LEAST_SHARE = 1e-3
"""Below this share kept, the logarithm is continued by its parabola."""
LEAST_KW = 1e-6
_HALVINGS = 0.5 ** np.arange(1, 4)


@dataclass(frozen=True)
class Fairness(Cost):
    """Of the devices that are `customers`. The others describe all areas' together: their ratings'
    sum and the largest, and the highest price of a lost kWh."""

    customers: Ints
    total_kw: float
    largest_kw: float
    price: float
    moves_devices = False

    def _kept(self, point: OperatingPoint) -> Affine:
        """The share of its preferred power that each keeps, if it prefers any."""
        preferred = point.devices.preferred[self.customers, 0]
        has_any = abs(preferred) > LEAST_KW
        return point.p_kw[self.customers[has_any]] / preferred[has_any]


@dataclass(frozen=True)
class Equal(Fairness):
    """``weight max(1 - p / preferred)``, over all areas."""

    def term(self, point: OperatingPoint) -> Term:
        price = OVER_ENERGY * self.price
        lost = (1 - self._kept(point)) * (price * self.total_kw)
        return Term("fairness", largest=lost, price_kw=price)


@dataclass(frozen=True)
class Proportional(Fairness):
    """``-weight sum(log(p / preferred))``, as its parabola at the present power.

    That parabola is far too flat towards zero. The logarithm's further slope is added from a half,
    a quarter and an eighth of the present power down, which leaves the optimum where it is.
    """

    def term(self, point: OperatingPoint) -> Term:
        price, kept = OVER_ENERGY * self.price, self._kept(point)
        weight, now = price * self.largest_kw, np.maximum(kept.value, LEAST_SHARE)
        ratio = kept / now
        return Term(
            "fairness",
            linear=(1 - ratio - np.log(now)) * weight,
            squared=(ratio - 1) * (weight / 2) ** 0.5,
            positive=Affine.joined(*((share - ratio) * (weight / share) for share in _HALVINGS)),
            price_kw=price,
        )
