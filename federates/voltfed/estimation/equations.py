"""One area's least-squares problem.

Each way in which the model may be wrong is a complex unknown e, scaled to a standard deviation of
1: the power of each element, the impedance of each conductor, each source's voltage, and three that
all areas share, for all lines, all loads and all generation together. With the voltages V,

    minimise    |e|^2 + sum |(h(V, e) - reading) / sigma|^2
    subject to  F(V, e) = 0,  the current balance at every node.

So an estimate obeys Kirchhoff's laws, and currents and losses can be taken from it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.estimation.inputs import (
    LEAST_NOISE,
    UNREAD_PU,
    Believed,
    Doubts,
    FlowMeters,
    Scene,
    VoltageMeters,
)
from voltfed.estimation.wires import Wires
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND, LEAK_KW, ROTATION, reachable
from voltfed.network.legs import leg_current_slopes, leg_powers
from voltfed.network.monitors import DEAD_PU
from voltfed.problem.affine import Affine

SHARED = 3
ALL_LINES, ALL_LOADS, ALL_GENERATION = range(-SHARED, 0)
"""The last unknowns, counted from the end."""
SHARED_SHARE = 0.5
"""The error that all loads or all lines have together, over that of each alone."""
LEAST_KVA = 1.0
"""The flow that a conductor's error is scaled by where it carries none."""
LEAST_FLOW_KVA = 1e-3
"""The error of a meter of power or current that reads nothing."""


class Rows(NamedTuple):
    """The balances, the voltage readings and the flow readings, as R complex residuals."""

    network: Complexes
    """(N,) what `Equations.network` adds to the balances. Being linear, it is kept apart."""
    rest: Affine
    variances: Floats
    """(R, 2) of the real and the imaginary parts; next to 0 for a balance."""


class Equations:
    """The unknowns z are complex: N voltages, then the errors. `steps` has the conductors of each
    tap or capacitor whose position is in doubt."""

    def __init__(
        self, area: Area, wires: Wires, doubts: Doubts, voltages: VoltageMeters, flows: FlowMeters,
        steps: tuple[Ints, ...] = (),
    ) -> None:  # fmt: skip
        self._area, self._wires, self._doubts = area, wires, doubts
        self._voltages, self._flows, legs = voltages, flows, area.injections
        bus = np.append(wires.bus, 0)
        element_bus = np.zeros(len(legs.names), np.int64)
        element_bus[legs.leg_element] = bus[np.maximum(legs.leg_from, legs.leg_to)]
        step_bus = np.array([bus[wires.node[own]].max() for own in steps], np.int64)
        parts = wires.bus, wires.errors[1], step_bus, element_bus
        self.bus: Ints = np.concatenate(parts)
        """Of each unknown but the shared ones."""
        self.size, edges = len(self.bus) + SHARED, np.cumsum([len(part) for part in parts])
        self._doubtful = slice(edges[0], edges[0] + len(wires.doubtful))
        self.steps = slice(edges[1], edges[2])
        self._of_leg = edges[2] + legs.leg_element
        is_load = np.char.startswith(np.array(legs.names, str), "load.")[legs.leg_element]
        self._of_class = self.size + np.where(is_load, ALL_LOADS, ALL_GENERATION)
        self._across = voltages.across(len(area.nodes)).tocoo()
        self._made_for: tuple[object, object] | None = None
        self._scale: Floats = np.ones(self.size)
        self._line_amps: Complexes = np.zeros(wires.count, complex)

    def take(self, scene: Scene) -> bool:
        """Returns whether the network has changed."""
        self._scene, last = scene, self._made_for
        if last and last[0] is scene.change_siemens and last[1] is scene.step_amps:
            return False
        self._made_for, wires = (scene.change_siemens, scene.step_amps), self._wires
        y = wires.admittance_pu(scene.change_siemens)
        steps = [] if scene.step_amps is None else [wires.in_pu(scene.step_amps)]
        self._amps = sparse.csr_array(sparse.hstack([y, wires.errors[0], *steps]))
        self._amps.resize((wires.count, self.size))
        self._metered = self._amps[self._flows.conductor].tocoo()
        nodal = sparse.csr_array(wires.at_nodes @ y)
        self.is_dead: Bools = ~self._reached(nodal)
        held = sparse.diags_array(LEAK_KW + self.is_dead * (1 + abs(nodal.diagonal())))
        held = sparse.csr_array(held)
        held.resize((len(self.is_dead), self.size))
        self._network = sparse.csr_array(ROTATION * (wires.at_nodes @ self._amps + held))
        self._adjoint = sparse.csr_array(self._network.conj().T)
        return True

    def _reached(self, y: sparse.csr_array) -> Bools:
        area, legs = self._area, self._area.injections
        between = (legs.leg_from != GROUND) & (legs.leg_to != GROUND)
        ends = legs.leg_from[between], legs.leg_to[between]
        links = abs(y) + sparse.csr_array((np.ones(between.sum()), ends), y.shape)
        return reachable(links, np.append(area.sources, area.root))

    @property
    def flow_bus(self) -> Ints:
        """(F,) the bus furthest downstream that each flow reading depends on."""
        found, own = np.zeros(len(self._flows.is_current), np.int64), self._metered
        np.maximum.at(found, self._flows.meter[own.row], self.bus[own.col])
        return found

    def amps(self, z: Complexes) -> Complexes:
        """(C,) in each conductor."""
        errors = self._line_amps * z[ALL_LINES] - self._wires.source_amps
        return self._amps @ (self._scale * z) + errors

    def amps_error(self, z: Complexes) -> Complexes:
        """(C,) the part of `amps` that the voltages and the model's admittance do not give."""
        errors = self._scale * z
        errors[: len(self._area.nodes)] = 0
        return self._amps @ errors + self._line_amps * z[ALL_LINES]

    def scale_impedances(self, z: Complexes) -> None:
        """An impedance's error goes with its current."""
        if doubt := self._doubts.impedance:
            amps, own = self.amps(z), self._wires.doubtful
            is_live = ~self.is_dead[self._wires.node[own]]
            self._scale[self._doubtful] = doubt * (abs(amps[own]) + LEAST_KVA * is_live)
            self._line_amps = SHARED_SHARE * doubt * amps * self._wires.is_line

    def at(self, z: Complexes, believed: Believed) -> Rows:
        if self._scene.model_pu is None:
            self.scale_impedances(z)
        voltages, v_sigma = self._read_voltages(z, believed.voltages)
        flows, flow_sigma = self._read_flows(z, believed.flows)
        sigma = np.vstack([np.outer(believed.spare_kva, [1, 1]), v_sigma, flow_sigma])
        rest = Affine.joined(self._balances(z), voltages, flows)
        return Rows(self._network @ (self._scale * z), rest, sigma**2)

    def network(self) -> Affine:
        """The slopes of `Rows.network`."""
        own = self._network.tocoo()
        return _linear(
            np.zeros(own.shape[0], complex), own.row, own.col, own.data * self._scale[own.col]
        )

    def network_forces(self, multipliers: Complexes) -> Complexes:
        """Those slopes, transposed, times the balances' multipliers (N,)."""
        return self._scale * (self._adjoint @ multipliers)

    def _balances(self, z: Complexes) -> Affine:
        """(N,) all but `Rows.network`. A leg injects ``i = conj(S(|v|) / v)``, so that
        ``di = direct dv + conjugate conj(dv)``, as `leg_current_slopes` has them."""
        scene, legs, wires = self._scene, self._area.injections, self._wires
        size = len(self.is_dead)
        v_pu = z[:size] * ~self.is_dead
        volts, power, slope, _ = leg_powers(legs, scene.powers, scene.is_set, v_pu)
        is_live = abs(legs.leg_voltages(v_pu)) > DEAD_PU
        doubt = scene.doubt_kva[legs.leg_element] * legs.leg_share * is_live
        direction = np.exp(1j * np.angle(scene.powers @ [1, 1j]))[legs.leg_element]
        together = SHARED_SHARE * doubt * direction
        power = power + doubt * z[self._of_leg] + together * z[self._of_class]
        amps, turned = np.conj(power / volts), 1 / np.conj(volts)
        direct, conjugate = leg_current_slopes(volts, power, slope)
        # A leg's current by each unknown: a part that goes with it, and one with its conjugate.
        columns = np.stack([legs.leg_from, legs.leg_to, self._of_leg, self._of_class])
        direct = np.stack([direct, -direct, 0 * direct, 0 * direct])
        conjugate = np.stack([conjugate, -conjugate, doubt * turned, np.conj(together) * turned])
        value = -scene.other_amps * ~self.is_dead - wires.at_nodes @ wires.source_amps
        total = Affine.constant(value)
        for nodes, sign in ((legs.leg_from, -1), (legs.leg_to, 1)):
            rows = np.broadcast_to(nodes, columns.shape)
            keep = (rows != GROUND) & (columns != GROUND)
            drawn = np.zeros(size + 1, complex)
            np.add.at(drawn, nodes, sign * amps)
            total += _linear(
                drawn[:-1], rows[keep], columns[keep], sign * direct[keep], sign * conjugate[keep]
            )
        if self._doubts.impedance:
            by_lines = wires.at_nodes @ self._line_amps
            shared = np.full(size, self.size + ALL_LINES)
            total += _linear(by_lines * z[ALL_LINES], np.arange(size), shared, by_lines)
        return total * ROTATION

    def _read_voltages(self, z: Complexes, counts: Bools) -> tuple[Affine, Floats]:
        """Each is turned so that its real part is of the magnitude, and the other of the angle."""
        read, own = np.nan_to_num(self._scene.v_pu), self._across
        phasors = _linear(own @ z[: own.shape[1]], own.row, own.col, own.data)
        has_angle = self._voltages.has_angle & (read != 0)
        turn = np.exp(-1j * np.angle(np.where(has_angle, read, phasors.value)))
        sigma = np.maximum(self._doubts.noise * np.maximum(abs(read), DEAD_PU), LEAST_NOISE)
        used = np.column_stack([counts, counts & has_angle])
        return phasors * turn - abs(read), np.where(used, sigma[:, None], UNREAD_PU)

    def _read_flows(self, z: Complexes, counts: Bools) -> tuple[Affine, Floats]:
        meters, own, read = self._flows, self._metered, self._scene.flows_kva
        which, terms = meters.conductor, np.arange(len(meters.conductor))
        by_lines, nodes = self._line_amps[which], self._wires.node[which]
        value = own @ (self._scale * z) + by_lines * z[ALL_LINES] - self._wires.source_amps[which]
        amps = _linear(value, own.row, own.col, own.data * self._scale[own.col])
        amps += _linear(0 * value, terms, 0 * terms + self.size + ALL_LINES, by_lines)
        # A current is read as the power that it would carry in phase with 1 pu.
        is_power = ~meters.is_current[meters.meter]
        in_phase = np.where(is_power, z[nodes], np.exp(1j * np.angle(value)))
        volts = _linear(in_phase, terms, nodes, is_power.astype(complex))
        powers = (volts * amps.conj() * meters.sign).sum(meters.meter, len(read))
        parts = np.column_stack([read.real, read.imag])
        used = ~np.isnan(parts) & counts[:, None]
        used[:, 1] &= ~meters.is_current
        known = np.nan_to_num(parts) @ np.array([1, 1j])
        sigma = max(self._doubts.noise, LEAST_NOISE) * abs(known) + LEAST_FLOW_KVA
        gaps = powers - known
        return gaps.real * used[:, 0] + gaps.imag * (1j * used[:, 1]), np.column_stack([sigma] * 2)


def _linear(
    value: Complexes,
    rows: Ints,
    unknowns: Ints,
    direct: Complexes,
    conjugate: Complexes | float = 0,
) -> Affine:
    """Row ``rows[k]`` changes by ``direct[k] dz + conjugate[k] conj(dz)`` of ``unknowns[k]``."""
    columns = np.concatenate([2 * unknowns, 2 * unknowns + 1], dtype=np.int64)
    slopes = np.concatenate([direct + conjugate, 1j * (direct - conjugate)])
    return Affine(value, np.tile(rows.astype(np.int64), 2), columns, slopes)
