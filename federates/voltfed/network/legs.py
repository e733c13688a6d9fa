"""The power in each leg of an area's loads and generators, at given voltages."""

from typing import Any

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats
from voltfed.network.curves import follow_curves
from voltfed.network.injections import Injections, law_factors


def leg_powers(
    legs: Injections, nominal: Floats, is_device: Bools, v_pu: Complexes
) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """Each leg's (L,) voltage, the kVA that it injects, their slope by |V|, and (L, 2) the
    share of its element's set-point that it injects.

    A dead leg has a voltage of 1 and no power. `nominal` (E, 2) has a device's set-point. It holds
    that at any voltage, unless it keeps its law.
    """
    volts = legs.leg_voltages(v_pu)
    live = abs(volts) > 0.05
    volts[~live] = 1
    element = legs.leg_element
    value, slope = law_factors(legs.law[element], abs(volts) / legs.leg_base_pu)
    held = (is_device & ~legs.keeps_law)[element]
    value[held], slope[held] = 1, 0
    share = (legs.leg_share * live)[:, None]
    rated = nominal[element] * share
    power, slope = rated * value, rated * slope / legs.leg_base_pu[:, None]
    follow_curves(legs, nominal, ~is_device, v_pu, power, slope)
    return volts, power.view(complex)[:, 0], slope.view(complex)[:, 0], share * value


def leg_current_slopes(
    volts: Complexes, power: Complexes, slope: Complexes
) -> tuple[Complexes, Complexes]:
    """For ``i = conj(S(|v|) / v)``, the a and b of ``di = a dv + b conj(dv)``."""
    size, turned = abs(volts), 1 / np.conj(volts)
    direct: Any = np.conj(slope) / (2 * size)
    conjugate: Any = np.conj(slope * size / 2 - power) * turned**2
    return direct, conjugate
