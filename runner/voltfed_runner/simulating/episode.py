"""A run in which the caller is the controller."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.units import NS_PER_S
from voltfed_runner.assembly import Study
from voltfed_runner.assembly.one_step import LastRecords


@dataclass(frozen=True)
class Observation:
    """The last power flow, and what the devices can do at the next step.

    M, D and K count `Simulation.nodes`, `devices` and `stepped`. Powers are injections.
    """

    step: int
    """The load step that the next action is for."""
    time_s: float
    """When that begins."""
    done: bool
    """The time series has ended. A snapshot never does."""
    solved: bool
    """False if the power flow diverged. The voltages and the cost are then NaN."""
    v_pu: Floats
    """(M,) the true voltages; NaN at a dead node."""
    measured_pu: Floats
    """(M,) the same through the scenario's ``[meters]``; NaN where there is none."""
    violation_pu: float
    """How far the worst voltage is outside its limits."""
    limits_outside: int
    """How many of the other limits are not met."""
    cost: float
    """As a run counts it, for an hour."""
    delivered: Floats
    """(D, 2) kW and kvar."""
    positions: Floats
    """(K,) taps in pu, and capacitors' steps closed."""
    v_limits_pu: tuple[float, float]
    """This and the rest are for the next action."""
    preferred: Floats
    """(D, 2) the kW and kvar that cost nothing."""
    low: Floats
    """(D, 2) the least kW and kvar. An inverter is also held to its kVA and its power factor."""
    high: Floats
    energy_kwh: Floats
    """(D,) in each store; NaN for other devices."""


class Episode:
    def __init__(self, study: Study) -> None:
        self.plant, self._meters, self._records = study.plant, study.meters, LastRecords()
        self._reporter, self._assessor = (
            study.grid(self._records).reporter,
            study.hierarchy.assessor,
        )
        self._steps = study.scenario.time.steps if study.scenario.time else 0
        self._has_limits = any(problem.limits for problem in self._assessor.problems)
        self._across, self._base_v = (
            study.monitors.matrix(len(self.plant.v_pu)),
            study.feeder.base_v,
        )
        meters = study.scenario.meters
        self._is_exact = self._meters.metered.all() and not (meters.noise_pu or meters.faults)
        self.is_done = False
        self.first = self._observe(moves_on=False)

    def step(self, p_kw: ArrayLike, q_kvar: ArrayLike, positions: ArrayLike | None) -> Observation:
        plant, count = self.plant, len(self.plant.devices)
        setpoints = np.column_stack(
            [_checked("p_kw", p_kw, count), _checked("q_kvar", q_kvar, count)]
        )
        if positions is not None:
            plant.decided.command(_checked("positions", positions, len(plant.stepped)))
        plant.actuate(setpoints)
        return self._observe(moves_on=bool(self._steps))

    def _observe(self, moves_on: bool) -> Observation:
        plant, step = self.plant, self.plant.step
        solved = plant.solve()
        self._reporter.round(step, step * plant.step_ns, solved)
        record = self._records.last_round
        v_pu, violation_pu = record.v_pu, worst_violation_pu(record.v_pu, plant.limits)
        bounds = [b for own in self._assessor.limits() for b in own] if self._has_limits else []
        outside = sum(int(_is_outside(b.value, b.sides, b.tolerances).sum()) for b in bounds)
        measured_pu = v_pu if self._is_exact else self._measured_pu(record.round, solved)
        delivered, positions = plant.delivered().copy(), plant.positions()
        if moves_on:
            plant.end_step()
            step += 1
            self.is_done = step == self._steps
            if not self.is_done:
                plant.enter(step, step * plant.step_ns)
        state = plant.fleet.state
        return Observation(
            step=step,
            time_s=step * plant.step_ns / NS_PER_S,
            done=self.is_done,
            solved=solved,
            v_pu=v_pu,
            measured_pu=measured_pu,
            violation_pu=violation_pu,
            limits_outside=outside,
            cost=record.cost if solved else np.nan,
            delivered=delivered,
            positions=positions,
            v_limits_pu=plant.limits,
            preferred=state.preferred.copy(),
            low=state.low.copy(),
            high=state.high.copy(),
            energy_kwh=plant.envelope.energy_kwh.copy(),
        )

    def _measured_pu(self, round: int, solved: bool) -> Floats:
        plant = self.plant
        volts = plant.v_pu * self._base_v
        self._meters.distort(volts, 0 * volts, round, plant.step * plant.step_ns, solved)
        return abs(self._across @ (volts / self._base_v))


def worst_violation_pu(v_pu: Floats, limits_pu: tuple[float, float]) -> float:
    return float(max(limits_pu[0] - np.fmin.reduce(v_pu), np.fmax.reduce(v_pu) - limits_pu[1], 0.0))


def _is_outside(value: Floats, sides: Floats, tolerance: Floats) -> np.ndarray:
    return np.fmax(sides[0] - value, value - sides[1]) > tolerance


def _checked(name: str, values: ArrayLike, count: int) -> Floats:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}") from None
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number or {count}, but has the shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name}[{np.isfinite(array).argmin()}] is not a finite number")
    return np.broadcast_to(array, count)
