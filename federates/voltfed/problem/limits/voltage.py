"""Voltage: to neutral on a four-wire bus, line to line on a delta, and else to ground."""

from dataclasses import dataclass

import numpy as np

from voltfed.network.monitors import DEAD_PU
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint

OUTSIDE_PU = 1e-4
"""A voltage further than this beyond a limit violates it: OpenDSS's own default accuracy."""


@dataclass(frozen=True)
class Voltage(Limit):
    """``v_min <= |V_a - V_b| <= v_max``, except where the voltage has been switched off."""

    def bounds(self, point: OperatingPoint) -> Bounds:
        monitors = point.area.monitors
        across = point.voltage_pu(monitors.node) - point.voltage_pu(monitors.other)
        size = abs(across) * monitors.scale
        if point.monitored_pu is not None:
            size = size.at(point.monitored_pu)
        v_min, v_max = point.v_limits_pu
        low = np.where(size.value < DEAD_PU, -1.0, v_min)
        return Bounds("voltage", monitors.names, size, v_max, low, "pu", OUTSIDE_PU)
