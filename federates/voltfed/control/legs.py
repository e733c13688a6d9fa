"""The power in each leg of an area's loads and generators, at given voltages."""

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.control.measurement import Conditions
from voltfed.network.area import Area
from voltfed.network.curves import follow_curves
from voltfed.network.injections import law_factors


def leg_powers(
    area: Area, conditions: Conditions, setpoints: Floats, v_pu: Complexes
) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """Each leg's (L,) voltage, the kVA that it injects, their slope by |V|, and (L, 2) the
    share of its element's set-point that it injects.

    A dead leg has a voltage of 1 and no power. A device holds its power at any voltage, as it
    will from its first set-point, unless it keeps its law: then the set-point is its nominal power.
    """
    legs = area.injections
    volts = legs.leg_voltages(v_pu)
    live = abs(volts) > 0.05
    volts[~live] = 1
    element = legs.leg_element
    value, slope = law_factors(legs.law[element], abs(volts) / legs.leg_base_pu)
    nominal = conditions.nominal_kva.copy()
    nominal[area.devices] = setpoints
    is_device = np.zeros(len(nominal), bool)
    is_device[area.devices] = True
    held = (is_device & ~legs.keeps_law)[element]
    value[held], slope[held] = 1, 0
    share = (legs.leg_share * live)[:, None]
    rated = nominal[element] * share
    power, slope = rated * value, rated * slope / legs.leg_base_pu[:, None]
    follow_curves(legs, nominal, ~is_device, v_pu, power, slope)
    return volts, power.view(complex)[:, 0], slope.view(complex)[:, 0], share * value
