"""Voltages that fit an area's own power flow, for when its meters are noisy.

A current is a small difference of voltages times a large admittance, so noise of 0.05% in the
voltages would swamp it. Currents, losses and the source's power are therefore taken from the model,
given the root's measured voltage and the measured flows into the regions below.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltfed.arrays import Complexes
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.network.feeder import LEAK_KW, reachable

MOST_ITERATIONS, SETTLED_PU = 50, 1e-9
"""Of the power flow. One that has not settled by then is still far better than the readings."""


def smoothed(flow: PowerFlow, measurement: Measurement) -> Complexes:
    """(N,)"""
    area, conditions = flow.area, measurement.conditions
    held, below = np.union1d(area.root, area.sources), area.ports[len(area.root) :]
    y = conditions.y_pu
    free = np.setdiff1d(np.flatnonzero(reachable(y, held)), held)
    factor = splu(
        sparse.csr_array(y + LEAK_KW * sparse.eye_array(y.shape[0]))[free][:, free].tocsc()
    )
    state = State(measurement.v_pu.copy(), measurement.setpoints, conditions.positions)
    for _ in range(MOST_ITERATIONS):
        imbalance = flow.imbalance(conditions, state)
        imbalance[below] += np.conj(measurement.flows_kva[below] / (state.v_pu[below] + 1e-30))
        step = factor.solve(imbalance[free])
        state.v_pu[free] -= step
        if abs(step).max(initial=0) < SETTLED_PU:
            break
    return state.v_pu
