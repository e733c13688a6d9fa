"""The paper's linear and improved gradients, and the lossless voltages, in O(N).

With ``Z = 2 conj(z) alpha^(phi - psi)`` for each branch, a change ds of the injections changes the
squared voltage across a branch by ``Re(Z S)``, where S is the sum of ds below it. The linear
gradient adds these along the path from the source. The improved one (the paper's MultiImpGrad)
scales the path above a bus by ``1 - |zI / V_i|^2`` and its own branch by ``1 - zI / V_i``.
"""

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats
from voltfed.control.measurement import Measurement
from voltfed.errors import RunError
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND
from voltfed.network.tree import renumbering, subtree_ends


def _complex(pairs: Floats) -> Complexes:
    if pairs.ndim == 1:
        return np.ascontiguousarray(pairs).view(complex)
    return pairs[0::2] + 1j * pairs[1::2]


def _pairs(values: np.ndarray) -> Floats:
    if values.ndim == 1:
        return values.astype(complex, copy=False).view(float)
    result = np.empty((2 * len(values), *values.shape[1:]))
    result[0::2], result[1::2] = values.real, values.imag
    return result


class RadialSums:
    """An area's nodes in depth-first order, phase by phase, so that tree sums are running sums."""

    def __init__(self, area: Area, improved: bool) -> None:
        if area.radial is None:
            raise RunError(f"{area.name} was built without the radial model")
        radial, size = area.radial, len(area.nodes)
        self._improved = improved
        top = np.arange(size)
        for node, above in enumerate(radial.parent.tolist()):
            if above >= 0:
                top[node] = top[above]
        order = np.argsort(top, kind="stable")
        self.place = place = renumbering(order, size)
        self._end = subtree_ends(np.append(place, -1)[radial.parent[order]])
        inner = np.flatnonzero(self._end < size)
        closing = sparse.csr_array((np.ones(len(inner)), (self._end[inner], inner)), (size, size))
        self._steps = sparse.csr_array(sparse.eye_array(size) - closing)
        turn = sparse.diags_array(radial.phasor)
        self.drop = sparse.csr_array(2 * turn @ radial.z_pu.conj() @ turn.conj())[order][:, order]
        self._path_steps = sparse.csr_array(self._steps @ self.drop.T)
        self.ports, self.monitors = place[area.ports], place[area.monitors.node]
        self._monitor_nodes = area.monitors.node
        self._z_monitored = radial.z_pu[area.monitors.node].conj()
        self._last = self._end - 1
        inner = np.flatnonzero(self._end[self.ports] < size)
        self._port_ends = inner, self._end[self.ports][inner]

        legs = area.injections
        phasor = np.append(radial.phasor, 0)
        across = phasor[legs.leg_from] - phasor[legs.leg_to]
        share = legs.leg_share / np.where(abs(across) > 0.1, across, np.inf)
        nodes = np.concatenate([legs.leg_from, legs.leg_to])
        values, keep = phasor[nodes] * np.concatenate([share, -share]), nodes != GROUND
        entries = (values[keep], (place[nodes[keep]], np.tile(legs.leg_element, 2)[keep]))
        self.elements = sparse.csr_array(entries, (size, len(legs.names)))
        self.devices = self.elements[:, area.devices]
        self._devices_t = sparse.csr_array(self.devices.T)
        self.shunt_kva = radial.shunt_kva[order]
        self.above: Floats = np.ones(len(self.monitors))
        self.own: Complexes = np.ones(len(self.monitors), complex)

    def update(self, measurement: Measurement) -> None:
        """Take the improved gradient's two factors from the measured voltages and flows."""
        if self._improved:
            v = measurement.v_pu + 1e-30
            drop = (self._z_monitored @ (measurement.flows_kva / v)).conj()
            ratio = drop / (v[self._monitor_nodes] + drop)
            self.above = 1 - (ratio.real**2 + ratio.imag**2)
            self.own = 1 - ratio

    def below(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over each node's subtree."""
        running = values.cumsum(axis=0)
        return running[self._last] - running + values

    def voltages(self, injected_kva: Complexes, at_ports: Floats | None) -> tuple[Floats, Floats]:
        """The change of squared voltage at the monitors and ports, given that above a region."""
        drop = self.drop @ self.below(injected_kva)
        steps = drop.real.copy()
        if at_ports is not None:
            steps[self.ports] += at_ports
        path = (self._steps @ steps).cumsum()
        own = drop[self.monitors]
        return self.above * (path[self.monitors] - own.real) + (self.own * own).real, path[
            self.ports
        ]

    def weighted(self, duals: Floats) -> Floats:
        """(N, ...) the duals at their nodes, each times its factor on the path above."""
        result = np.zeros((len(self._end), *duals.shape[1:]))
        result[self.monitors] = (duals.T * self.above).T
        return result

    def node_prices(self, duals: Floats, weighted: Floats, at_ports: Complexes | None) -> Complexes:
        """(N, ...) c such that ``Re(c ds)`` is the change of the duals' weighted voltages."""
        load = self.below(weighted).astype(complex)
        if self._improved:
            load[self.monitors] += (duals.T * (self.own - self.above)).T
        steps = self._path_steps @ load
        if at_ports is not None:
            steps[self.ports] += at_ports
            inner, ends = self._port_ends
            steps[ends] -= at_ports[inner]
        return steps.cumsum(axis=0)

    def device_prices(self, node_prices: Complexes) -> Floats:
        return _pairs(np.conj(self._devices_t @ node_prices))


class LinearRegion:
    """A region's side. w is its change of injection on each phase; x holds that of the squared
    voltage above its root, and zeros."""

    def __init__(self, area: Area, improved: bool) -> None:
        self._sums = RadialSums(area, improved)
        self._unit = np.eye(2 * len(area.ports))
        self._membership = np.zeros((len(area.ports), len(area.monitors.names)))
        for k in range(len(area.ports)):
            marked = np.zeros(len(area.ports))
            marked[k] = 1
            self._membership[k] = self._sums.voltages(np.zeros(len(area.nodes), complex), marked)[0]

    def update(self, measurement: Measurement) -> Floats:
        self._sums.update(measurement)
        return np.zeros(0)

    def port_rows(self) -> Floats:
        return self.prices(np.zeros((len(self._sums.monitors), len(self._unit))), self._unit).T

    def forward(self, du: Floats, x: Floats) -> Floats:
        return self._sums.voltages(self._sums.devices @ _complex(du), x[0::2])[0]

    def sums(self, duals: Floats) -> Floats:
        return _pairs(self._membership @ (duals.T * self._sums.above).T)

    def prices(self, duals: Floats, port_prices: Floats) -> Floats:
        sums = self._sums
        at_ports = np.conj(_complex(port_prices))
        return sums.device_prices(sums.node_prices(duals, sums.weighted(duals), at_ports))

    def rows(self, duals: Floats) -> tuple[Floats, Floats]:
        sums = self.sums(duals)
        return self.prices(duals, np.zeros_like(sums)), sums

    def root_sums(self, sums: Floats, port_prices: Floats) -> Floats:
        return sums.reshape(-1, 2)


class LinearCentral:
    """The CC's side: the reduced tree, in which each region is its root."""

    def __init__(self, area: Area, improved: bool) -> None:
        self._sums = RadialSums(area, improved)
        assert area.radial is not None
        ports, z_pu = area.ports, area.radial.z_unowned_pu
        into_roots = (
            np.zeros((len(ports),) * 2) if z_pu is None else z_pu[ports][:, ports].toarray()
        )
        turn = area.radial.phasor[ports]
        self._root_drop = 2 * turn[:, None] * into_roots.conj() * turn.conj()

    def update(self, measurement: Measurement, schur: list[Floats]) -> None:
        self._sums.update(measurement)

    def forward(self, du: Floats, w: Floats) -> tuple[Floats, Floats]:
        injected = self._sums.devices @ _complex(du)
        injected[self._sums.ports] += _complex(w)
        dv, x = self._sums.voltages(injected, None)
        return dv, _pairs(x.astype(complex))

    def prices(self, duals: Floats, sums: Floats) -> tuple[Floats, Floats]:
        tree = self._sums
        weighted = tree.weighted(duals)
        weighted[tree.ports] += sums[0::2]
        prices = tree.node_prices(duals, weighted, None)
        return tree.device_prices(prices), _pairs(np.conj(prices[tree.ports]))

    def root_prices(self, port_prices: Floats, sums: Floats) -> Floats:
        """The `port_prices` are from above the branch into each root, which its RC has."""
        own_branch = _pairs(np.conj(sums[0::2] @ self._root_drop))
        return -(port_prices + own_branch).reshape(-1, 2)


class ModelVoltages:
    """Squared voltages from the lossless model, which the paper's "linear control" acts on."""

    def __init__(self, area: Area) -> None:
        self._area, self._sums = area, RadialSums(area, improved=False)

    def _injected(self, measurement: Measurement) -> Complexes:
        power = measurement.conditions.nominal_kva.copy()
        power[self._area.devices] = measurement.setpoints
        return self._sums.elements @ power.view(complex)[:, 0] + self._sums.shunt_kva

    def totals(self, measurement: Measurement) -> Floats:
        """(2P,) a region's kW and kvar on each phase."""
        return _pairs(self._sums.below(self._injected(measurement))[self._sums.ports])

    def central(self, measurement: Measurement, totals: Floats) -> tuple[Floats, Floats]:
        """The CC's squared voltages (M,), and those above every region's root."""
        injected = self._injected(measurement)
        injected[self._sums.ports] += _complex(totals)
        own, ports = self._sums.voltages(injected, None)
        return own + self._area.source_pu**2, ports + self._area.source_pu**2

    def regional(self, measurement: Measurement, above_root: Floats) -> Floats:
        """A region's squared voltages (M,)."""
        return self._sums.voltages(self._injected(measurement), above_root)[0]
