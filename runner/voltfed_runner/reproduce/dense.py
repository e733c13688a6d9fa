"""Centralised linear control with dense matrices: the baseline that the hierarchy is timed against.

It shares no arithmetic with the RCs and the CC, so it also checks them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltfed.arrays import Complexes, Floats
from voltfed.errors import InputError
from voltfed.network.feeder import GROUND
from voltfed_runner.assembly import Study


def wye_incidence(study: Study) -> sparse.csr_array:
    """(N, E) the share of each element's power that each node takes."""
    legs = study.feeder.injections
    if (between := np.flatnonzero(legs.leg_to != GROUND)).size:
        name = legs.names[legs.leg_element[between[0]]]
        raise InputError(f"the paper's model needs grounded wye elements, and {name} is not one")
    shape = (len(study.feeder.nodes), len(legs.names))
    return sparse.csr_array((legs.leg_share, (legs.leg_from, legs.leg_element)), shape)


class LosslessModel:
    """The paper's linearised branch-flow model, for M monitors."""

    def __init__(self, study: Study) -> None:
        radial, feeder = study.radial(), study.feeder
        size, fed = len(radial.parent), np.flatnonzero(radial.parent >= 0)
        upstream = sparse.csc_array((np.ones(len(fed)), (fed, radial.parent[fed])), (size, size))
        self._paths = splu(sparse.csc_array(sparse.eye_array(size) - upstream, dtype=complex))
        turn = sparse.diags_array(radial.phasor)
        self._drop = 2 * turn @ radial.z_pu.conj() @ turn.conj()
        self._monitors = study.monitors.node
        self.source_pu = float(abs(feeder.no_load_pu[feeder.node_bus == 0]).max())
        self.nominal_kva: Complexes = (
            wye_incidence(study) @ (study.plant.nominal @ [1, 1j]) + radial.shunt_kva
        )
        """(N,) what each node injects without control."""

    def rise(self, injected_kva: Complexes) -> Complexes:
        """(M, ...) from (N, ...). The real part is the rise in squared voltage, in pu^2."""
        below = self._paths.solve(injected_kva, "T")
        return self._paths.solve(self._drop @ below)[self._monitors]

    def nominal_v_squared(self) -> Floats:
        """(M,) without control."""
        return self.source_pu**2 + self.rise(self.nominal_kva).real


class DenseLinearControl:
    """Primal-dual with the linear gradient, for devices whose sets are boxes, in plain NumPy.

    `study` gives the feeder, the limits and both step sizes. Each round, pass what `step` returns
    to ``study.plant.actuate``. A round takes two dense products, or four on model voltages.
    R and X have a column for each node with a device; with `square`, for all, as in the paper.
    """

    def __init__(self, study: Study, square: bool = False) -> None:
        settings, limits = study.settings, study.scenario.limits
        if settings.step_primal is None or settings.step_dual is None:
            raise InputError("dense control needs control.step_primal and control.step_dual")
        self._step_primal, self._step_dual = settings.step_primal, settings.step_dual
        self._epsilon = settings.epsilon
        fleet = study.fleet
        self._devices = state = fleet.state
        if any(fleet.kinds) or np.isfinite([state.kva, state.q_per_p]).any():
            raise InputError("dense control needs devices whose sets are boxes, such as loads")
        self._low, self._high = limits.v_min**2, limits.v_max**2

        at_nodes = wye_incidence(study)[:, study.devices]
        nodes = np.arange(at_nodes.shape[0]) if square else np.unique(at_nodes.nonzero()[0])
        self._to_nodes = sparse.csr_array(at_nodes[nodes])
        self._to_devices = sparse.csr_array(self._to_nodes.T)
        unit = np.zeros((at_nodes.shape[0], len(nodes)), complex)
        unit[nodes, np.arange(len(nodes))] = 1
        model = LosslessModel(study)
        rise = model.rise(unit)
        self.R: Floats = np.ascontiguousarray(rise.real)
        """(M, n) pu^2 for each kW injected at the n nodes."""
        self.X: Floats = np.ascontiguousarray(-rise.imag)
        """(M, n) for each kvar."""
        self._nominal_v_squared = model.nominal_v_squared()
        self._nominal = study.plant.nominal[study.devices]

        self.setpoints: Floats = state.preferred.copy()
        self.duals: Floats = np.zeros((2, len(self.R)))
        """Of the lower limits, then of the upper."""

    def model_v_squared(self) -> Floats:
        """(M,) the lossless model's squared voltages at the present set-points."""
        dp, dq = np.ascontiguousarray((self._to_nodes @ (self.setpoints - self._nominal)).T)
        return self._nominal_v_squared + self.R @ dp + self.X @ dq

    def step(self, v_squared: Floats | None = None) -> Floats:
        """The next set-points (D, 2), from measured squared voltages (M,) or else the model's."""
        if v_squared is None:
            v_squared = self.model_v_squared()
        excess = np.stack([self._low - v_squared, v_squared - self._high])
        ascent = excess - self._epsilon * self.duals
        self.duals = np.maximum(self.duals + self._step_dual * ascent, 0)
        net = self.duals[1] - self.duals[0]
        price = self._to_devices @ np.column_stack([net @ self.R, net @ self.X])
        state = self._devices
        slope = 2 * state.weight * (self.setpoints - state.preferred) + price
        self.setpoints = np.clip(self.setpoints - self._step_primal * slope, state.low, state.high)
        return self.setpoints
