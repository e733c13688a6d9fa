"""How far an outside grid's voltages are from our model's, at every node, from those measured."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from voltfed.arrays import Bools, Complexes, Floats
from voltfed.bridges.outside.sensors import Reading, Sensors
from voltfed.network.feeder import GROUND, LEAK_KW, Branch, Feeder, reachable

# How wrong a utility's model usually is, as standard deviations. Only their ratios matter: they
# decide how a gap at the meters is shared among its possible causes.
POWER_ERROR = 0.2
"""Of each element's power, as a share of its rating; and again of all elements of one class."""
IMPEDANCE_ERROR = 0.1
"""Of the voltage drop along each conductor."""
SHUNT_ERROR = 0.1
SOURCE_ERROR_PU = 0.02
"""Of the source's magnitude and of its angle, in radians."""
SOURCE_UNBALANCE_PU = 0.002
METER_ERROR_PU = 1e-5
"""The least that is assumed of a meter: power flows are seldom solved any closer."""
HEAD_ERROR = 1e-4
"""Of the measured head power, as a share of all elements' ratings."""
LEAST_KVA = 1.0
"""The flow assumed in a conductor that feeds nothing, so that any gap has some explanation."""
PASSES = 3
"""The measurements are nearly linear in the correction: each pass gains about two digits."""


Doubts: TypeAlias = sparse.csr_array | None


class _System(NamedTuple):
    used: Bools
    """Which measurements it has rows for."""
    h: sparse.csr_array
    factor: SuperLU


class Estimator:
    """A weighted least-squares state estimator, with the model as its prior.

    Each way in which the model may be wrong (a load, a conductor's impedance, the source) is a
    current that it would inject: a column of C, scaled to one standard deviation. The correction
    dV to the model's voltages V solves

        minimise    |e|^2 + |(z - h(V + dV)) / sigma|^2
        subject to  Y dV = C e

    for the measurements z. With H the Jacobian of h, its optimality conditions are

        [ 0    0    Y'   H'       ] [ dV  ]   [ 0 ]
        [ 0    I   -C'   0        ] [ e   ] = [ 0 ]
        [ Y   -C    0    0        ] [ lam ]   [ 0 ]
        [ H    0    0   -sigma^2  ] [ mu  ]   [ z - h(V) ]

    in real and imaginary parts (Hachtel's form, which stays accurate with micro-ohm switches).
    The result obeys Kirchhoff's laws, so currents and losses can be taken from it.

    `rated_kva` is (E,) each element's rating.
    """

    def __init__(
        self,
        feeder: Feeder,
        branches: Sequence[Branch],
        rated_kva: Complexes,
        sensors: Sensors,
        noise_pu: float,
    ) -> None:
        self._feeder, self._branches, self._rated_kva = feeder, branches, rated_kva
        self._sensors, self._noise_pu = sensors, max(noise_pu, METER_ERROR_PU)
        self._per_kva = self._noise_pu / HEAD_ERROR / max(abs(rated_kva).sum(), LEAST_KVA)
        """Scales the head power so that its error is the same as a voltage's."""
        y = feeder.admittance_pu(branches)
        dead = ~reachable(y, np.flatnonzero(feeder.source_amps))
        self.y_pu = sparse.csr_array(y + sparse.diags_array(LEAK_KW + dead * abs(y.diagonal())))
        self.impedance = splu(self.y_pu.tocsc())
        """Its `solve` gives the voltages (N,) that injected currents (N,) cause."""
        self._at_source = np.flatnonzero(feeder.node_bus == feeder.source_bus)
        leaving = [branch for branch in branches if not branch.name.startswith("vsource.")]
        self._y_leaving = feeder.admittance_pu(leaving)[self._at_source]
        self._systems: dict[int, _System] = {}
        """By the number of further columns of C."""

    def leaving_kva(self, v_pu: Complexes) -> complex:
        """The power that leaves the source's bus through its branches."""
        return complex(v_pu[self._at_source] @ np.conj(self._y_leaving @ v_pu))

    def fit(
        self, v_pu: Complexes, head_kva: complex, reading: Reading, doubts: Doubts = None
    ) -> tuple[Complexes, Floats]:
        """dV (N,) for a power flow of the model, and the e (K,) of `doubts`, which are (N, K)
        further columns of C."""
        measured, extra = np.isfinite(reading.v_pu), 0 if doubts is None else doubts.shape[1]
        angles = measured & self._sensors.has_angle
        used = np.concatenate([measured, angles, np.isfinite(reading.head)])
        system = self._systems.get(extra)
        if system is None or not np.array_equal(used, system.used):
            system = self._systems[extra] = self._factorise(v_pu, used, doubts)
        nodes, rest_kva = len(v_pu), head_kva - self.leaving_kva(v_pu)
        answer, correction_pu = np.zeros(system.factor.shape[0]), np.zeros_like(v_pu)
        for _ in range(PASSES):
            gaps = self._gaps(v_pu + correction_pu, rest_kva, reading)[used]
            known = np.zeros_like(answer)
            known[len(known) - len(gaps) :] = gaps + system.h @ answer[: 2 * nodes]
            answer = system.factor.solve(known)
            correction_pu = answer[:nodes] + 1j * answer[nodes : 2 * nodes]
        return correction_pu, answer[2 * nodes : 2 * nodes + extra]

    def _gaps(self, v_pu: Complexes, rest_kva: complex, reading: Reading) -> Floats:
        """z - h(V): magnitudes, angles, then the head's kW and kvar."""
        own, head = self._sensors.matrix @ v_pu, rest_kva + self.leaving_kva(v_pu)
        angles = np.angle(reading.v_pu * np.conj(own))
        powers = (reading.head - [head.real, head.imag]) * self._per_kva
        return np.concatenate([abs(reading.v_pu) - abs(own), angles, powers])

    @cached_property
    def _errors(self) -> list[sparse.csr_array]:
        feeder = self._feeder
        powers = _power_errors(feeder, self._rated_kva)
        loaded_pu = self.impedance.solve(powers.sum(axis=1) / POWER_ERROR)
        series = _branch_errors(feeder, self._branches, loaded_pu)
        together = powers @ _by_class(feeder.injections.names)
        return [powers, 0.5j * powers, together, series, 1j * series, _source_errors(feeder)]

    def _factorise(self, v_pu: Complexes, used: Bools, doubts: Doubts) -> _System:
        """With u = A V:  d|u| = Re(conj(u) du) / |u|,  d angle = Im(du / u),  dS = V conj(Y dV)."""
        matrix = self._sensors.matrix
        turned = _real(sparse.diags_array(np.exp(-1j * np.angle(matrix @ v_pu))) @ matrix)
        head = _real(sparse.csr_array(np.conj(v_pu[None, self._at_source])) @ self._y_leaving)
        rows = [turned, sparse.diags_array([self._per_kva, -self._per_kva]) @ head]
        h = sparse.csr_array(sparse.vstack(rows))[np.flatnonzero(used)]
        scale = sparse.diags_array(1 / abs(self.y_pu.diagonal()))
        errors = scale @ sparse.hstack(self._errors if doubts is None else [doubts, *self._errors])
        y, c = _real(scale @ self.y_pu), sparse.vstack([errors.real, errors.imag])
        blocks = [
            [None, None, y.T, h.T],
            [None, sparse.eye_array(c.shape[1]), -c.T, None],
            [y, -c, None, None],
            [h, None, None, -(self._noise_pu**2) * sparse.eye_array(h.shape[0])],
        ]
        return _System(used, h, splu(sparse.block_array(blocks, format="csc")))


def _real(matrix: sparse.csr_array) -> sparse.csr_array:
    """The complex `matrix` as it acts on real parts followed by imaginary parts."""
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _power_errors(feeder: Feeder, rated_kva: Complexes) -> sparse.csr_array:
    """(N, E) the current of POWER_ERROR of each element's rating."""
    legs, nodes = feeder.injections, len(feeder.base_v)
    volts = legs.leg_voltages(feeder.no_load_pu)
    amps = POWER_ERROR * np.conj(rated_kva[legs.leg_element] * legs.leg_share) * volts
    amps /= np.maximum(abs(volts), 0.5) ** 2
    rows = np.append(legs.leg_from, legs.leg_to) % (nodes + 1)
    places = rows, np.tile(legs.leg_element, 2)
    return sparse.csr_array((np.append(amps, -amps), places), (nodes + 1, len(legs.names)))[:nodes]


def _by_class(names: Sequence[str]) -> sparse.csr_array:
    """(E, classes) ones: all loads may be wrong together, and so may all PV."""
    classes, which = np.unique([name.partition(".")[0] for name in names], return_inverse=True)
    places = np.arange(len(names)), which
    return sparse.csr_array((np.ones(len(names)), places), (len(names), len(classes)))


def _branch_errors(
    feeder: Feeder, branches: Sequence[Branch], loaded_pu: Complexes
) -> sparse.csr_array:
    """A wrong impedance acts as a voltage e in series with a conductor k, which injects
    Yprim[:, k] e. Its size follows the conductor's drop when all elements are at their ratings,
    and `loaded_pu` (N,) is how far that moves the voltages. A wrong shunt scales its current."""
    nodes = len(feeder.base_v)
    base_v = np.append(feeder.base_v, 0)
    loaded, unloaded = np.append(loaded_pu, 0), np.append(feeder.no_load_pu, 0)
    rows, values = [], []
    for branch in branches:
        ends = branch.nodes
        y = branch.y_siemens * np.outer(base_v[ends], base_v[ends]) / 1e3
        if branch.name.startswith("vsource."):
            columns = y[:, ends != GROUND].T * SOURCE_UNBALANCE_PU
        elif (ends[len(ends) // branch.terminals :] == GROUND).all():
            columns = SHUNT_ERROR * (y @ unloaded[ends])[None]
        else:
            self_y = abs(y.diagonal())
            far = np.flatnonzero(self_y * (np.arange(len(ends)) >= len(ends) // branch.terminals))
            drop_pu = (abs(y @ loaded[ends]) + LEAST_KVA)[far] / self_y[far]
            columns = (y[:, far] * IMPEDANCE_ERROR * drop_pu).T
        rows += [ends % (nodes + 1)] * len(columns)
        values += list(columns)
    starts = np.append(0, np.cumsum([len(each) for each in rows]))
    parts = np.concatenate(values), np.concatenate(rows), starts
    return sparse.csr_array(sparse.csc_array(parts, (nodes + 1, len(rows))))[:nodes]


def _source_errors(feeder: Feeder) -> sparse.csr_array:
    """(N, 2) the source's magnitude and angle, on all phases together."""
    amps_pu = feeder.source_amps * feeder.base_v / 1e3
    return sparse.csr_array(SOURCE_ERROR_PU * np.outer(amps_pu, [1, 1j]))
