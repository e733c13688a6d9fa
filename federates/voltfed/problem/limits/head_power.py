"""The range of kW, or of kvar, that the feeder may draw at its source."""

from dataclasses import dataclass

import numpy as np

from voltfed.network.outlook import UNLIMITED
from voltfed.problem.limits.base import RELATIVE_TOLERANCE, Bounds, Limit
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class HeadPower(Limit):
    """``low <= Re(S_head) <= high``, or with `reactive` ``Im(S_head)``. Orders give the range."""

    reactive: bool
    typical_kva: float
    """The size of the feeder's load, which sets the tolerance of a limit near zero."""

    def bounds(self, point: OperatingPoint) -> Bounds:
        orders, head = point.orders, point.head_kva
        if self.reactive:
            kind, unit, power = "head_kvar", "kvar", head.imag
            sides = np.array([orders.head_kvar_min, orders.head_kvar_max])
        else:
            kind, unit, power = "head_kw", "kW", head.real
            sides = np.array([orders.head_kw_min, orders.head_kw_max])
        size = max(min(*abs(sides), self.typical_kva), self.typical_kva / 20)
        low, high = np.where(abs(sides) < UNLIMITED, sides, [-np.inf, np.inf])
        return Bounds(kind, ("source",), power, high, low, unit, RELATIVE_TOLERANCE * size)
