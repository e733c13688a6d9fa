"""How a solved feeder and its limits answer further currents, with its taps held."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltfed.arrays import Complexes, Floats
from voltfed.errors import RunError
from voltfed.network.feeder import GROUND, LEAK_KW, reachable
from voltfed.network.legs import leg_current_slopes, leg_powers
from voltfed.parties.assessment import Assessor
from voltfed.plant.plant import Plant
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.limits.voltage import Voltage
from voltfed_runner.assembly import Study


def solved_steps(study: Study) -> Iterator[Plant]:
    """The plant at each load step in turn, with no control but the model's own."""
    plant, time = study.plant, study.scenario.time
    for step in range(time.steps if time else 1):
        plant.enter(step, step * plant.step_ns)
        if not plant.solve():
            when = f" in load step {step}" * bool(time)
            raise RunError(f"the power flow of {study.feeder.name} diverges{when} as it stands")
        yield plant
        plant.end_step()


def limit_name(bounds: list[Bounds], row: int, is_upper: bool) -> str:
    """Of that row of all `bounds` together, as in ``v_max at 675.2``."""
    for own in bounds:
        if row < len(own.names):
            kind = ("v_min", "v_max")[is_upper] if own.kind == "voltage" else own.kind
            return f"{kind} at {own.names[row]}"
        row -= len(own.names)
    raise IndexError(row)


class Jacobian:
    """The factorised ``a dV - b conj(dV) = further currents``."""

    def __init__(self, a: sparse.sparray, b: sparse.sparray) -> None:
        blocks = [[a.real - b.real, -a.imag - b.imag], [a.imag - b.imag, a.real + b.real]]
        self._factor = splu(sparse.block_array(blocks, format="csc"), "MMD_AT_PLUS_A", 0.01)

    def answer(self, amps: Complexes) -> Complexes:
        """The change of the voltages for further currents, (N,) or (N, k)."""
        change = self._factor.solve(np.concatenate([amps.real, amps.imag]))
        return change[: len(amps)] + 1j * change[len(amps) :]

    def prices(self, slopes: Complexes) -> Complexes:
        """The reverse: for what changes by ``Re(conj(slopes) dV)``, the same by the currents."""
        found = self._factor.solve(np.concatenate([slopes.real, slopes.imag]), "T")
        return found[: len(slopes)] + 1j * found[len(slopes) :]


class Response:
    """At the last power flow of `plant`, whose whole feeder `assessor` has as one area.

    The balance is ``Y V - legs(V) - other = new currents``. `other` is what the engine's power flow
    leaves of it: the sources, and whatever an element does beyond its law.
    """

    def __init__(self, plant: Plant, assessor: Assessor) -> None:
        self.point = point = assessor.point(0)
        self.limits: list[Limit] = [Voltage(), *assessor.problems[0].limits]
        self.v_pu, area, size = plant.v_pu, point.area, len(plant.v_pu)
        self._legs, self._powers = (
            area.injections,
            plant.if_supplied() * plant.demand.online[:, None],
        )
        self._is_set = np.isin(np.arange(len(self._powers)), plant.devices) & plant.controlled
        self.across = incidence(self._legs.leg_from, self._legs.leg_to, size)
        """(L, N) from node voltages to the legs'."""
        self._to_nodes = sparse.csr_array(self.across.T)
        y = area.y_pu + plant.circuit.feeder.admittance_pu(plant.circuit.switchgear.moved.values())
        self.is_dead = ~reachable(y, area.sources)
        self._y = sparse.csr_array(
            y + sparse.diags_array(LEAK_KW + self.is_dead * abs(y.diagonal()))
        )
        self._other: Complexes = np.zeros(size, complex)
        self._other = -self.unbalanced(self.v_pu)
        self.jacobian = self.linearised_at(self.v_pu)
        conductors = point.conductors
        at_source = (conductors.node == area.sources[:, None]) & conductors.is_source
        to_pu = sparse.csr_array(at_source * area.base_v[area.sources, None] / 1e3)
        self._y_source = to_pu @ conductors.y_siemens * area.base_v

    def unbalanced(self, v_pu: Complexes) -> Complexes:
        """(N,) the current that the network does not carry away at `v_pu`."""
        volts, power, _, _ = leg_powers(self._legs, self._powers, self._is_set, v_pu)
        return self._to_nodes @ np.conj(power / volts) + self._other - self._y @ v_pu

    def linearised_at(self, v_pu: Complexes) -> Jacobian:
        volts, power, slope, _ = leg_powers(self._legs, self._powers, self._is_set, v_pu)
        a, b = (
            self._to_nodes @ sparse.diags_array(own) @ self.across
            for own in leg_current_slopes(volts, power, slope)
        )
        return Jacobian(self._y - a, b)

    def bounds(self, v_pu: Complexes, limits: list[Limit] | None = None) -> list[Bounds]:
        sources = self.point.area.sources
        source_kva = v_pu[sources] * np.conj(self._other[sources] - self._y_source @ v_pu)
        point = replace(self.point, v_pu=v_pu, source_kva=source_kva)
        return [limit.bounds(point) for limit in (self.limits if limits is None else limits)]


def incidence(first: np.ndarray, second: np.ndarray, nodes: int) -> sparse.csr_array:
    """(n, N) from node voltages to those between each `first` and `second`."""
    rows, ends = np.tile(np.arange(len(first)), 2), np.append(first, second)
    signs, keep = np.repeat([1.0 + 0j, -1.0], len(first)), ends != GROUND
    return sparse.csr_array((signs[keep], (rows[keep], ends[keep])), (len(first), nodes))


def sides_and_tolerances(bounds: list[Bounds]) -> tuple[Floats, Floats, Floats, Floats]:
    """(R,) each: the values, the lower and the upper limits, and the tolerances."""
    value, low, high, tolerance = np.hstack([[b.value, *b.sides, b.tolerances] for b in bounds])
    return value, low, high, tolerance
