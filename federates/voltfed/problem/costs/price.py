"""The price of each kWh by which a device is away from its preferred power."""

from dataclasses import dataclass

import numpy as np

from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Price(Cost):
    """``price |dp|``. That is linear for a device that can move only one way, and
    ``price (2 max(dp, 0) - dp)`` for the others."""

    def term(self, point: OperatingPoint) -> Term:
        devices = point.devices
        preferred = devices.preferred[:, 0]
        paid = (point.p_kw - preferred) * devices.price
        can_rise, can_fall = devices.high[:, 0] > preferred, devices.low[:, 0] < preferred
        either = can_rise & can_fall & (devices.price > 0)
        return Term("price", paid * np.where(can_fall, -1, 1), positive=2 * paid[either])
