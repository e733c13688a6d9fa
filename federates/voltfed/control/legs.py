"""The power in each leg of an area's loads and generators, at given voltages."""

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats
from voltfed.control.measurement import Conditions
from voltfed.network.area import Area
from voltfed.network.injections import law_factors


def leg_powers(
    area: Area, conditions: Conditions, setpoints: Floats, v_pu: Complexes
) -> tuple[Complexes, Complexes, Complexes, Bools]:
    """Each leg's (L,) voltage, the kVA that it injects, their slope by |V|, and if it is live.

    A dead leg has a voltage of 1 and no power. A device holds its power at any voltage, as it
    will from its first set-point.
    """
    legs = area.injections
    volts = legs.leg_voltages(v_pu)
    live = abs(volts) > 0.05
    volts[~live] = 1
    element = legs.leg_element
    value, slope = law_factors(legs.law[element], abs(volts) / legs.leg_base_pu)
    nominal = conditions.nominal_kva.copy()
    nominal[area.devices] = setpoints
    held = np.zeros(len(nominal), bool)
    held[area.devices] = True
    value[held[element]], slope[held[element]] = 1, 0
    share = nominal[element] * (legs.leg_share * live)[:, None]
    slope = share * slope / legs.leg_base_pu[:, None]
    return volts, (share * value).view(complex)[:, 0], slope.view(complex)[:, 0], live
