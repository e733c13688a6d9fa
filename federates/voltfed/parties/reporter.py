"""Turns the plant's state into the records that an Observer gets."""

import numpy as np

from voltfed.arrays import Checkpoint, Floats
from voltfed.network.area import Share
from voltfed.network.monitors import DEAD_PU, Monitors
from voltfed.parties.records import Observer, RoundRecord, RunInfo, StepRecord
from voltfed.plant.plant import Plant
from voltfed.units import NS_PER_S
from voltfed.verdict import Verdict

_STATUS = {Verdict.CONVERGED: "converged", Verdict.INFEASIBLE: "infeasible"}


class Reporter:
    """With `local_control`, inverters follow their own curves, and what that costs is counted."""

    def __init__(
        self,
        observer: Observer,
        info: RunInfo,
        plant: Plant,
        monitors: Monitors,
        local_control: bool,
    ) -> None:
        self._observer, self._info, self._plant = observer, info, plant
        self._monitors = monitors.matrix(len(plant.v_pu)).astype(complex)
        self._local_control = local_control
        self._is_pv = plant.circuit.kinds[plant.devices] == "pvsystem"
        self.duals = np.zeros((2, len(monitors.names)))
        self._first_pu = self._v_pu = self.duals[0]
        self._cost, self._status = 0.0, "max_rounds"
        self.rounds = self._rounds_before = 0
        self._any_infeasible = False

    @property
    def step_has_round(self) -> bool:
        return self.rounds > self._rounds_before

    def start(self) -> None:
        self._observer.start(self._info)

    def take_duals(self, share: Share, duals: Floats) -> None:
        for own, side in zip(self.duals, duals.reshape(2, -1), strict=True):
            own[share.monitors] = side

    def round(self, step: int, time_ns: int, solved: bool) -> None:
        plant = self._plant
        v_pu = abs(self._monitors @ plant.v_pu)
        v_pu[(v_pu < DEAD_PU) | (not solved)] = np.nan
        self._first_pu = self._first_pu if self.step_has_round else v_pu
        self._v_pu, self._setpoints = v_pu, plant.setpoints
        self._preferred, self._cost = plant.fleet.state.preferred, 0.0
        if plant.controlled:
            self._cost = float(plant.fleet.cost(plant.setpoints).sum())
        elif solved:
            self._setpoints = plant.delivered()
            self._preferred = np.where(self._is_pv[:, None], self._preferred, self._setpoints)
            if self._local_control:
                self._cost = float(plant.fleet.cost(self._setpoints)[self._is_pv].sum())
        self.rounds += 1
        self._observer.round(RoundRecord(self.rounds, step, time_ns / NS_PER_S, v_pu, self._cost))

    def step(self, step: int, verdict: Verdict) -> None:
        plant = self._plant
        switchgear, head = plant.circuit.switchgear, plant.circuit.head_kva()
        self._status = _STATUS.get(verdict, "max_rounds")
        self._any_infeasible |= verdict == Verdict.INFEASIBLE
        record = StepRecord(
            step=step,
            time_s=step * plant.step_ns / NS_PER_S,
            duration_s=plant.step_ns / NS_PER_S,
            rounds=self.rounds - self._rounds_before,
            status=self._status,
            cost=self._cost,
            v_limits_pu=plant.limits,
            v_first_pu=self._first_pu if self.step_has_round else self._v_pu,
            v_pu=self._v_pu,
            setpoints=self._setpoints,
            preferred=self._preferred,
            dual_lower=self.duals[0].copy(),
            dual_upper=self.duals[1].copy(),
            energy_kwh=plant.envelope.energy_kwh.copy(),
            head_kw=head.real,
            head_kvar=head.imag,
            losses_kw=plant.circuit.losses_kw(),
            tap_operations=switchgear.tap_operations,
            capacitor_operations=switchgear.capacitor_operations,
        )
        switchgear.tap_operations = switchgear.capacitor_operations = 0
        self._rounds_before = self.rounds
        self._observer.step(record)

    def finish(self) -> None:
        series = "infeasible" if self._any_infeasible else "completed"
        self._observer.finish(series if self._info.series else self._status)

    def checkpoint(self, state: Checkpoint) -> None:
        self._observer.checkpoint(state)

    def state(self) -> Checkpoint:
        return {
            "duals": self.duals.copy(),
            "counts": np.array([self.rounds, self._any_infeasible]),
        }

    def restore(self, state: Checkpoint) -> None:
        self.duals[:] = state["duals"]
        self.rounds = self._rounds_before = int(state["counts"][0])
        self._any_infeasible = bool(state["counts"][1])
