"""The state estimator on the whole feeder, with a power flow of our model as its prior."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.bridges.outside.history import Moved, Solve
from voltfed.bridges.outside.sensors import Reading, Sensors
from voltfed.estimation.estimator import Estimate, Estimator
from voltfed.estimation.inputs import (
    LEAST_POWER_ERROR,
    NO_FLOWS,
    NO_VOLTAGES,
    USUAL_IMPEDANCE_ERROR,
    USUAL_LOAD_ERROR,
    Doubts,
    Scene,
)
from voltfed.estimation.wires import Wires
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND, LEAK_KW
from voltfed.network.legs import leg_powers


class WholeFeeder:
    """`area` is the whole feeder, with its conductors. `rated_kva` (E,) is each element's rating,
    and `steps` has the conductors of each tap or capacitor whose position may be in doubt."""

    def __init__(
        self, area: Area, rated_kva: Floats, sensors: Sensors, noise: float, steps: tuple[Ints, ...]
    ) -> None:
        assert area.conductors is not None
        self._area, self._conductors = area, area.conductors
        self._rated_kva, self._sensors, self._noise = rated_kva, sensors, noise
        self.wires = wires = Wires(area, doubts_impedances=True, is_alone=True)
        doubts = Doubts(noise, USUAL_IMPEDANCE_ERROR)
        self._estimator = Estimator(area, wires, doubts, sensors, sensors.flows, True, steps)
        self._is_source = self._conductors.is_source & (wires.node != GROUND)
        self._moved: Moved = ()
        self._change: sparse.csr_array | None = None
        self._y = wires.admittance_pu(None)

    def fit(self, solve: Solve, reading: Reading, step_amps: sparse.csr_array | None) -> Estimate:
        """Every element may be off by a share of its rating, since neither the grid's load nor its
        sun need be the model's."""
        scene, own, read = self._scene(solve), self._sensors.elements, reading.powers_kva
        doubt_kva = USUAL_LOAD_ERROR * np.maximum(self._rated_kva, np.hypot(*scene.powers.T))
        own, read = own[~np.isnan(read.real)], read[~np.isnan(read.real)]
        powers, is_set, lacks_kvar = scene.powers.copy(), scene.is_set.copy(), np.isnan(read.imag)
        powers[own] = np.column_stack([read.real, np.where(lacks_kvar, powers[own, 1], read.imag)])
        doubt_kva[own] = max(self._noise, LEAST_POWER_ERROR) * self._rated_kva[own]
        doubt_kva[own] += USUAL_LOAD_ERROR * abs(powers[own, 1]) * lacks_kvar
        is_set[own] = True
        scene = scene._replace(
            powers=powers, is_set=is_set, doubt_kva=doubt_kva, v_pu=reading.v_pu,
            flows_kva=reading.flows_kva, step_amps=step_amps, model_pu=solve.v_pu,
        )  # fmt: skip
        return self._estimator.solve(scene, is_new_task=True)

    def switched(self, solve: Solve, moved: Moved) -> Solve:
        """The same power flow with other taps, capacitors or switches. The engine cannot give it,
        as the model has moved on since."""
        scene = self._scene(solve)
        self._move(moved)
        found = self._unmetered.solve(scene._replace(change_siemens=self._change), True)
        if not np.isfinite(found.v_pu.sum()):
            return replace(solve, moved=moved)
        return replace(solve, v_pu=found.v_pu, head_kva=self.head_kva(found), moved=moved)

    @cached_property
    def _unmetered(self) -> Estimator:
        """With nothing read, an estimate is a power flow."""
        wires = Wires(self._area, doubts_impedances=False, is_alone=True)
        return Estimator(self._area, wires, Doubts(), NO_VOLTAGES, NO_FLOWS, is_alone=True)

    def head_kva(self, found: Estimate) -> complex:
        own = self._is_source
        return complex(-found.v_pu[self.wires.node[own]] @ found.amps_pu[own].conj())

    def expected(self, solve: Solve) -> Reading:
        """What the sensors would read if the grid were the model."""
        sensors, flows = self._sensors, self._sensors.flows
        v_pu, amps = sensors.matrix @ solve.v_pu, self._amps(solve)[flows.conductor]
        terms = solve.v_pu[self.wires.node[flows.conductor]] * amps.conj() * flows.sign
        flows_kva = np.zeros(len(flows.is_current), complex)
        np.add.at(flows_kva, flows.meter, np.where(flows.is_current[flows.meter], abs(amps), terms))
        powers_kva = solve.powers[sensors.elements] @ np.array([1, 1j])
        return Reading(np.where(sensors.has_angle, v_pu, abs(v_pu)), flows_kva, powers_kva)

    def _scene(self, solve: Solve) -> Scene:
        """Whatever the engine's elements do beyond their laws is kept as currents, so that `solve`
        satisfies the balances exactly."""
        legs, nothing = self._area.injections, np.zeros(0, complex)
        volts, power, _, _ = leg_powers(legs, solve.powers, solve.is_set, solve.v_pu)
        other = np.append(self.wires.at_nodes @ self._amps(solve) + LEAK_KW * solve.v_pu, 0)
        np.subtract.at(other, legs.leg_from, np.conj(power / volts))
        np.add.at(other, legs.leg_to, np.conj(power / volts))
        exact = np.zeros(len(solve.powers))
        return Scene(self._change, solve.powers, solve.is_set, exact, nothing, nothing, other[:-1])

    def _amps(self, solve: Solve) -> Complexes:
        self._move(solve.moved)
        return self._y @ solve.v_pu - self.wires.source_amps

    def _move(self, moved: Moved) -> None:
        if list(map(id, moved)) != list(map(id, self._moved)):
            self._moved, self._change = moved, self._conductors.change(moved)
            self._y = self.wires.admittance_pu(self._change)
