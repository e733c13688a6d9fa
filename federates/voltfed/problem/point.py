"""An area at one operating point: the quantities that limits and costs are formulas of."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.network.area import Area
from voltfed.network.conductors import Conductors
from voltfed.network.devices import DeviceState
from voltfed.network.feeder import GROUND
from voltfed.network.outlook import Orders
from voltfed.problem.affine import Affine


@dataclass(frozen=True)
class OperatingPoint:
    """N nodes, D devices and K taps or capacitors.

    Each quantity comes with its derivatives by the area's unknowns. Those are, in order, the real
    and imaginary part of each node's voltage, each device's kW and kvar, and each position.
    """

    area: Area
    v_pu: Complexes
    setpoints: Floats
    """(D, 2) kW and kvar injected."""
    devices: DeviceState
    v_limits_pu: tuple[float, float]
    orders: Orders = field(default_factory=Orders)
    amps_per_step: tuple[Complexes, ...] = ()
    """For each tap or capacitor, the slope of its conductors' currents by its position."""
    conductor_change: sparse.csr_array | None = None
    """Of `Conductors.y_siemens`, since the model was read."""
    source_kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """What the sources deliver at each of `Area.sources`."""
    monitored_pu: Floats | None = None
    """(M,) the sizes of the limited voltages, where they are known apart from `v_pu`."""
    amps_error: Complexes | None = None
    """(C,) what a state estimate adds to the currents that the model's admittance gives."""

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of the area's nodes, such as ``632.1``."""
        return self.area.nodes

    @property
    def conductors(self) -> Conductors:
        assert self.area.conductors is not None, "the area was built without its conductors"
        return self.area.conductors

    def voltage_pu(self, nodes: Ints) -> Affine:
        """The phasors to ground of `nodes`, each on its own base. Node -1 is ground."""
        rows = np.flatnonzero(nodes != GROUND)
        value = np.where(nodes != GROUND, self.v_pu[nodes], 0)
        return _by_voltages(value, rows, nodes[rows], np.ones(len(rows)))

    def voltage_v(self, nodes: Ints) -> Affine:
        return self.voltage_pu(nodes) * self.area.base_v[nodes]

    def current_a(self, which: Ints) -> Affine:
        """The current phasors into the `conductors` with these indices: ``I = Y_prim V``."""
        base_v, y = self.area.base_v, self.conductors.y_siemens[which]
        if self.conductor_change is not None:
            y = y + self.conductor_change[which]
        volts, rows = self.v_pu * base_v, np.repeat(np.arange(len(which)), np.diff(y.indptr))
        amps = _by_voltages(y @ volts, rows, y.indices, y.data * base_v[y.indices])
        if self.amps_error is not None:
            amps += self.amps_error[which]
        first = 2 * (len(self.v_pu) + len(self.setpoints))
        for k, (own, slope) in enumerate(self._step_slopes):
            rows = np.flatnonzero(np.isin(which, own))
            slopes = slope[np.argsort(own)[np.searchsorted(np.sort(own), which[rows])]]
            amps = amps + Affine(np.zeros(len(which)), rows, np.full(len(rows), first + k), slopes)
        return amps

    def power_kva(self, which: Ints) -> Affine:
        """What flows into the `conductors` with these indices: ``S = V conj(I)``."""
        return self.voltage_v(self.conductors.node[which]) * self.current_a(which).conj() / 1e3

    @cached_property
    def p_kw(self) -> Affine:
        """What each device injects."""
        columns = 2 * (len(self.v_pu) + np.arange(len(self.setpoints)))
        return Affine.unknowns(columns, self.setpoints[:, 0])

    @cached_property
    def q_kvar(self) -> Affine:
        return Affine.unknowns(self.p_kw.columns + 1, self.setpoints[:, 1])

    @cached_property
    def head_kva(self) -> Affine:
        """What the area draws from its sources, whose currents change by ``-Y_source dV``."""
        conductors, sources = self.conductors, self.area.sources
        which = np.flatnonzero(conductors.is_source & np.isin(conductors.node, sources))
        amps = -self.current_a(which).sum(
            np.searchsorted(sources, conductors.node[which]), len(sources)
        )
        volts = self.voltage_v(sources)
        amps = amps.at(np.conj(1e3 * self.source_kva / (volts.value + 1e-300)))
        return (volts * amps.conj()).sum() / 1e3

    @cached_property
    def losses_kw(self) -> Affine:
        """All that flows into the area's lines, transformers and series reactors."""
        conductors = self.conductors
        which = np.flatnonzero(conductors.lossy & (conductors.node != GROUND))
        return self.power_kva(which).real.sum()

    @cached_property
    def _step_slopes(self) -> list[tuple[Ints, Complexes]]:
        """For each tap or capacitor, its conductors and the slope of their currents."""
        own = (
            np.concatenate([self.conductors.of(name) for name in each.elements])
            for each in self.area.stepped
        )
        return list(zip(own, self.amps_per_step, strict=False))


def _by_voltages(value: Complexes, rows: Ints, nodes: Ints, factors: np.ndarray) -> Affine:
    """Row ``rows[k]`` changes by ``factors[k]`` times the voltage of ``nodes[k]``."""
    columns = np.concatenate([2 * nodes, 2 * nodes + 1], dtype=np.int64)
    return Affine(value, np.tile(rows, 2), columns, np.concatenate([factors, 1j * factors]))
