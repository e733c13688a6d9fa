"""Voltages at nodes that have no meter, from the area's model and the meters that it has."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.control.legs import leg_powers
from voltfed.control.measurement import Conditions
from voltfed.errors import MessageError
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND, LEAK_KW, reachable

TOLERANCE_PU = 1e-9
"""Ten times finer than the grid's own power flow, so that the estimate adds no error to it."""
MOST_ITERATIONS = 100
"""Near voltage collapse an iteration gains little. The last one's answer then has to do."""


def _incidence(start: Ints, stop: Ints, nodes: int) -> sparse.csr_array:
    """(nodes, n) with +1 at each `start` and -1 at each `stop`, leaving ground out."""
    rows = np.concatenate([start, stop])
    columns = np.tile(np.arange(len(start)), 2)
    values = np.repeat([1.0, -1.0], len(start))
    keep = rows != GROUND
    return sparse.csr_array((values[keep], (rows[keep], columns[keep])), (nodes, len(start)))


class Estimator:
    """Solves the power flow of the unmetered nodes, with the metered ones held at their readings.

    With u the unmetered nodes, m the metered ones, and I(V) the currents that the loads and
    generators inject, it iterates

        V_u  <-  Y_uu^-1 (I_u(V) - Y_um V_m)

    The source and the regions' roots must have meters: then no area needs another's data.
    """

    _factor: SuperLU
    """Of Y_uu, for the admittance `_y` and the nodes `_unknown`."""

    def __init__(self, area: Area) -> None:
        self._area = area
        self._legs = _incidence(area.injections.leg_from, area.injections.leg_to, len(area.nodes))
        self._y: sparse.csr_array | None = None
        self._unknown = np.zeros(0, np.int64)

    def complete(self, v_pu: Complexes, conditions: Conditions, setpoints: Floats) -> Complexes:
        """`v_pu` (N,) with its NaNs filled in."""
        unknown = np.flatnonzero(np.isnan(v_pu))
        if conditions.y_pu is not self._y or not np.array_equal(unknown, self._unknown):
            self._factorise(conditions.y_pu, v_pu)
        result = np.nan_to_num(v_pu)
        from_meters = -(conditions.y_pu @ result)[unknown]
        result[unknown] = self._factor.solve(from_meters)
        for _ in range(MOST_ITERATIONS):
            volts, power, _, _ = leg_powers(self._area, conditions, setpoints, result)
            amps = self._legs @ np.conj(power / volts)
            before = result[unknown]
            result[unknown] = self._factor.solve(from_meters + amps[unknown])
            if abs(result[unknown] - before).max() < TOLERANCE_PU:
                break
        return result

    def _factorise(self, y: sparse.csr_array, v_pu: Complexes) -> None:
        area, missing = self._area, np.isnan(v_pu)
        for node in (*area.ports, *area.sources):
            if missing[node]:
                raise MessageError(
                    f"{area.name} got no voltage for {area.nodes[node]}: "
                    "the source and each region's root need a meter"
                )
        self._y, self._unknown = y, np.flatnonzero(missing)
        dead = ~reachable(y, np.flatnonzero(~missing))
        pinned = sparse.csr_array(y + sparse.diags_array(LEAK_KW + dead * abs(y.diagonal())))
        self._factor = splu(pinned[self._unknown][:, self._unknown].tocsc())
