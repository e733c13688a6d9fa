"""The cost of a device's squared distance from its preferred point."""

from dataclasses import dataclass

import numpy as np

from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Quadratic(Cost):
    """``weight_p dp^2 + weight_q dq^2``"""

    def term(self, point: OperatingPoint) -> Term:
        devices = point.devices
        away = Affine.joined(point.p_kw, point.q_kvar) - devices.preferred.T.ravel()
        return Term("quadratic", squared=away * np.sqrt(devices.weight.T.ravel()))
