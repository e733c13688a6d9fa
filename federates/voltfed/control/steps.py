"""Step sizes for primal-dual, where the scenario gives none."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.gradient import CentralGradient
from voltfed.control.measurement import Measurement

PROBES = 64


def node_stiffness(gradient: CentralGradient, measurement: Measurement) -> Floats:
    """(M,) the dual that moves each squared voltage by 1 pu^2 when every device is free.

    It is the inverse diagonal of the dual's Hessian ``G W^-1 G^T / 2``, estimated from random
    probes of a whole feeder's `gradient`. The Hessian of n active limits, scaled by it, has a norm
    of at most n, so a dual step of under 2 * stiffness / n is stable.
    """
    gradient.update(measurement, [])
    root = (2 * measurement.conditions.fleet.state.weight.ravel()) ** -0.5
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(root)))
    diagonal = np.mean([gradient.forward(row * root, np.zeros(0))[0] ** 2 for row in signs], axis=0)
    return 1 / np.maximum(diagonal, 1e-3 * np.median(diagonal) + 1e-30)
