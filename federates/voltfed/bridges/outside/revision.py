"""Turns the model's records, which are predictions, into what is known of the outside grid."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from voltfed.bridges.outside.correction import Correction
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.history import Estimate, Solve
from voltfed.bridges.outside.sensors import Sensors
from voltfed.network.islands import dead_share
from voltfed.network.monitors import Monitors
from voltfed.parties.grid import Grid
from voltfed.parties.records import Estimates, RoundRecord, StepRecord


class Revision:
    def __init__(
        self, model: Grid, monitors: Monitors, sensors: Sensors, correction: Correction, gear: Gear
    ) -> None:
        self._model, self._correction, self._gear = model, correction, gear
        self._meters = sensors.names + sensors.flow_names
        ends = {pair: k for k, pair in enumerate(zip(sensors.node, sensors.other, strict=True))}
        pairs = zip(monitors.node, monitors.other, strict=True)
        self._sensor = np.array([ends.get(pair, -1) for pair in pairs], np.int64)
        self._bad: list[tuple[float, tuple[str, ...]]] = []
        self._last_bad: tuple[str, ...] | None = None

    def note_meters(self, time_s: float) -> None:
        """After the reading of the grid's power flow at `time_s`."""
        if (bad := tuple(compress(self._meters, self._correction.is_bad))) != self._last_bad:
            self._bad.append((time_s, bad))
            self._last_bad = bad

    def round(self, record: RoundRecord, found: Estimate) -> RoundRecord:
        return self._model.reporter.revised(record, found.v_pu, found.head_kva)

    def step(self, record: StepRecord, solve: Solve, found: Estimate | None) -> StepRecord:
        """`solve` is its last power flow, and `found` is from the grid's answer to that, if any."""
        correction, found = self._correction, found or self._correction.estimate(solve)
        if record.positions is not None:
            positions = self._gear.reported(record.positions, found.model.positions)
            record = replace(record, positions=positions)
        if found.model.opened != solve.opened:
            record = self._with_supply(record, solve, found)
        record = self._model.reporter.revised(
            record, found.v_pu, found.head_kva, found.model.moved, found.amps_error
        )
        end_s = record.time_s + (record.duration_s or np.inf)
        bad = tuple(change for change in self._bad if change[0] < end_s)
        del self._bad[: len(bad)]
        estimates = Estimates(
            measured_pu=np.append(abs(found.measured_pu), np.nan)[self._sensor],
            estimated_pu=record.v_pu,
            sigma_pu=found.sigma_pu + 0 * record.v_pu,
            detectable_pu=correction.detectable_pu.copy(),
            bad=bad,
            unexplained=tuple(correction.unexplained),
        )
        return replace(record, estimates=estimates)

    def _with_supply(self, record: StepRecord, solve: Solve, found: Estimate) -> StepRecord:
        """Who had supply, where the grid's switches were not as the model had them."""
        plant = self._model.plant
        before, now = (dead_share(plant.circuit.feeder.injections, x.v_pu) for x in (solve, found))
        load_kw = np.where(plant.circuit.kinds == "load", -solve.powers[:, 0], 0).clip(0)
        dead = np.isclose(now, 1)[plant.devices]
        is_dark = np.isnan(self._model.reporter.limited_pu(found.v_pu))
        powers: dict[str, Any] = {
            name: np.where(dead[:, None], 0.0, getattr(record, name))
            for name in ("setpoints", "preferred", "measured")
        }
        return replace(
            record,
            dead=dead,
            unserved_kw=max(record.unserved_kw + float(load_kw @ (now - before)), 0.0),
            dual_lower=record.dual_lower * ~is_dark,
            dual_upper=record.dual_upper * ~is_dark,
            **powers,
        )
