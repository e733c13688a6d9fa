"""Voltage unbalance at three-phase buses, as IEC 61000-4-30 defines it."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Ints
from voltfed.network.monitors import DEAD_PU
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint

TURN = np.exp(2j * np.pi / 3)


@dataclass(frozen=True)
class Unbalance(Limit):
    """``|V_2 / V_1| <= most``, with ``V_1 = (V_a + t V_b + t^2 V_c) / 3`` for a turn t of 120
    degrees, and V_2 likewise with b and c exchanged."""

    names: tuple[str, ...]
    nodes: Ints
    """(R, 3) each bus's phases, in their order of rotation."""
    most: float

    def bounds(self, point: OperatingPoint) -> Bounds:
        a, b, c = (point.voltage_pu(phase) for phase in self.nodes.T)
        positive, negative = (a + b * TURN + c * TURN**2) / 3, (a + b * TURN**2 + c * TURN) / 3
        live = abs(point.v_pu[self.nodes]).min(axis=1) > DEAD_PU
        ratio = negative * live / positive.at(np.where(live, positive.value, 1))
        return Bounds("unbalance", self.names, ratio, self.most)
