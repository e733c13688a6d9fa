"""How far inside its limits a voltage is held, where it is only an estimate."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser import tolerances as tol
from voltfed.network.area import Area
from voltfed.problem.limits.voltage import OUTSIDE_PU


def estimate_margins(area: Area, measurement: Measurement, noise_pu: float) -> Floats:
    """(2M,) for the lower limits and then the upper. A negative one lets a voltage stay outside.

    A voltage that is short of its margin by no more than the meters' noise can explain is only kept
    from getting worse. One that the whole load hardly moves has no margin: next to a stiff source,
    chasing that would spend every device.
    """
    if measurement.sigma_pu is None:
        return np.zeros(2 * len(measurement.v_squared))
    conditions, sigma, nodes = measurement.conditions, measurement.sigma_pu, area.monitors.node
    v_pu, width = np.sqrt(measurement.v_squared), conditions.v_max_pu - conditions.v_min_pu
    is_stiff = abs(measurement.v_pu - area.no_load_pu)[nodes] < tol.STIFF_DEVIATIONS * sigma
    wanted = (tol.MARGIN_DEVIATIONS * sigma - OUTSIDE_PU).clip(0, tol.WIDEST_MARGIN * width)
    jitter = np.where(is_stiff, tol.SURE_DEVIATIONS, tol.HELD_DEVIATIONS) * sigma.clip(0, noise_pu)
    wanted = wanted * ~is_stiff
    inside = np.array([v_pu - conditions.v_min_pu, conditions.v_max_pu - v_pu])
    held = np.minimum(wanted, inside - np.minimum(jitter, tol.UNMOVED_PU / 2))
    return np.where(inside > wanted - jitter, held, wanted).ravel()


def sure_excess(excess: Floats, margins: Floats, measurement: Measurement) -> Floats:
    """The part of each limit's `excess` over its `margins` that no error of the estimate
    explains."""
    if measurement.sigma_pu is None:
        return excess
    doubt = margins + tol.SURE_DEVIATIONS * np.tile(measurement.sigma_pu, 2)
    return excess - np.pad(doubt, (0, len(excess) - len(doubt)))
