"""Keeps our model's voltages in agreement with an outside grid's measurements."""

from dataclasses import replace

import numpy as np

from voltfed.arrays import Bools, Complexes, Ints
from voltfed.bridges.outside.estimation import Estimator
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.history import Estimate, Moved, Solve
from voltfed.bridges.outside.sensors import Reading
from voltfed.bridges.outside.wiring import Wiring
from voltfed.network.feeder import Feeder

LEAST_GAIN = 1 / 8
"""Steadies a grid that responds up to 16 times as strongly as the model."""
POSITION_PASSES = 3
"""The estimate of a tap is linear, so one that has moved far takes a second look."""
KEPT_ESTIMATORS = 4
"""Each holds the factors for one setting of the taps and switches."""


class Correction:
    """What the model lacks is kept as currents injected at its nodes. Unlike a voltage, these stay
    right when a tap moves. They are added to every later power flow until the next reading."""

    def __init__(self, feeder: Feeder, rated_kva: Complexes, wiring: Wiring, gear: Gear) -> None:
        self._feeder, self._rated_kva, self._wiring, self._gear = feeder, rated_kva, wiring, gear
        self._amps: Complexes = np.zeros(len(feeder.nodes), complex)
        """(N,) as the last reading has them."""
        self._shown_amps = self._amps
        """As the controllers see them: the same, unless the readings oscillate."""
        self._last_change_pu, self._last_solve = self._amps, (-1, -1)
        self._gain = 1.0
        self._estimators: dict[bytes, Estimator] = {}

    def shown_pu(self, moved: Moved) -> Complexes:
        """(N,) what is added to a power flow of the model for the controllers."""
        return self._estimator(moved).impedance.solve(self._shown_amps)

    def estimate(self, solve: Solve) -> Estimate:
        """The grid's state at `solve`'s set-points, by the last reading."""
        estimator = self._estimator(solve.moved)
        v_pu = solve.v_pu + estimator.impedance.solve(self._amps)
        more_kva = estimator.leaving_kva(v_pu) - estimator.leaving_kva(solve.v_pu)
        return Estimate(v_pu, solve.head_kva + more_kva, solve.moved, solve.positions, solve.v_pu)

    def learn(
        self,
        solve: Solve,
        reading: Reading,
        current: tuple[Bools, bool],
        positions: dict[int, float],
    ) -> Estimate:
        """Take in the grid's answer to `solve`. `current` says which voltages answer it, and if the
        head power does. The others are older, and what was learnt from them stays as it is."""
        sensors, gear = self._wiring.sensors, self._gear
        solve = self._with(solve, gear.as_measured(solve.positions, positions))
        known = self.estimate(solve)
        fresh_pu = sensors.aligned(np.where(current[0], reading.v_pu, np.nan), known.v_pu)
        old_pu = np.where(np.isnan(reading.v_pu), np.nan, sensors.matrix @ known.v_pu)
        old_head = np.where(
            np.isnan(reading.head), np.nan, [known.head_kva.real, known.head_kva.imag]
        )
        reading = Reading(
            np.where(current[0], fresh_pu, old_pu), reading.head if current[1] else old_head
        )
        hidden = gear.hidden(commanded=solve.commands > 0)
        for _ in range(POSITION_PASSES if hidden else 0):
            doubts = gear.doubts(hidden, solve.v_pu, solve.positions)
            fit = self._estimator(solve.moved).fit(solve.v_pu, solve.head_kva, reading, doubts)
            found = gear.as_estimated(hidden, solve.positions, fit[1])
            solve, before = self._with(solve, found), solve
            if solve is before:
                break
        gear.follow(solve.positions)
        estimator = self._estimator(solve.moved)
        correction_pu, _ = estimator.fit(solve.v_pu, solve.head_kva, reading)
        self._amps = estimator.y_pu @ correction_pu
        self._show(solve, correction_pu - self.shown_pu(solve.moved))
        return self.estimate(solve)

    def _show(self, solve: Solve, change_pu: Complexes) -> None:
        """A grid that responds over twice as strongly as the model would make the set-points swing
        ever wider. So within a load step, only a share g of each change d is passed on, by
        Aitken's rule:  g <- -g d_last . (d - d_last) / |d - d_last|^2."""
        step, round = self._last_solve
        last, turn = self._last_change_pu, change_pu - self._last_change_pu
        if solve.step != step:
            self._gain = 1.0
        elif solve.round > round and turn.any():
            gain = -self._gain * np.vdot(last, turn).real / np.vdot(turn, turn).real
            self._gain = float(np.clip(gain, LEAST_GAIN, 1.0)) if gain > 0 else 1.0
        self._last_change_pu, self._last_solve = change_pu, (solve.step, solve.round)
        self._shown_amps = self._shown_amps + self._gain * (self._amps - self._shown_amps)

    def _with(self, solve: Solve, positions: Ints) -> Solve:
        """The same currents drawn, with other positions:  Y' (V' - V) = -(Y' - Y) V."""
        if np.array_equal(positions, solve.positions):
            return solve
        feeder, moved = self._feeder, self._gear.moved_to(solve.moved, solve.positions, positions)
        amps = (feeder.admittance_pu(solve.moved) - feeder.admittance_pu(moved)) @ solve.v_pu
        v_pu = solve.v_pu + self._estimator(moved).impedance.solve(amps)
        head_kva = solve.head_kva + (
            self._estimator(moved).leaving_kva(v_pu)
            - self._estimator(solve.moved).leaving_kva(solve.v_pu)
        )
        return replace(solve, v_pu=v_pu, head_kva=head_kva, moved=moved, positions=positions)

    def _estimator(self, moved: Moved) -> Estimator:
        changes = {branch.name: branch.y_siemens for branch in moved}
        key = b"".join(name.encode() + changes[name].tobytes() for name in sorted(changes))
        if (estimator := self._estimators.pop(key, None)) is None:
            branches = [
                replace(b, y_siemens=b.y_siemens + changes[b.name]) if b.name in changes else b
                for b in self._feeder.branches
            ]
            wiring = self._wiring
            estimator = Estimator(
                self._feeder, branches, self._rated_kva, wiring.sensors, wiring.noise_pu
            )
        self._estimators[key] = estimator
        if len(self._estimators) > KEPT_ESTIMATORS:
            del self._estimators[next(iter(self._estimators))]
        return estimator
