"""The duals at a region's root, from terms of currents and phasors into those of power."""

import numpy as np

from voltfed.arrays import Complexes, Floats

LIVE_PU = 0.05
"""Below this voltage a node is dead or a neutral, and no power is divided by it."""


def price_per_kva(multipliers: Complexes, v_pu: Complexes) -> Complexes:
    """A power S that is drawn across `v_pu` costs ``Re(price S)``, where the current that is drawn
    there has these `multipliers`."""
    return multipliers / np.where(abs(v_pu) > LIVE_PU, v_pu, np.inf)


def as_kw_and_kvar(price: Complexes) -> Floats:
    return np.column_stack([price.real, -price.imag])


def weighted_sums(
    slopes: Complexes, multipliers: Complexes, v_pu: Complexes, flows_kva: Complexes
) -> Floats:
    """(P, 2) what a region adds to the Lagrangian for one more pu^2 at each node of its root, and
    for one more radian, with its power bought at the root's prices.

    `slopes` are by the voltages' real and imaginary parts, with the `multipliers` of the root's
    currents held. Holding the prices of power instead adds the last term.
    """
    per_pu = price_per_kva(np.ones(len(v_pu), complex), v_pu)
    relative = np.conj(slopes) * v_pu + multipliers * per_pu * flows_kva
    return np.column_stack([relative.real * abs(per_pu) ** 2 / 2, -relative.imag])
