"""An area at its newest measurement: the point that each plan starts from."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.control.margins import JumpMargins
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.optimiser.excess import UNMOVED, penalty_slope
from voltfed.control.optimiser.horizon import Horizon
from voltfed.control.optimiser.messages import KINDS_OF_LIMIT, Summary
from voltfed.control.optimiser.period import Period, Solution
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.control.optimiser.radial_flow import RadialFlow
from voltfed.control.optimiser.scales import cost_scales
from voltfed.control.optimiser.smoothing import smoothed
from voltfed.control.settings import Settings
from voltfed.network.area import Area
from voltfed.problem.definition import Problem
from voltfed.problem.point import OperatingPoint


class Situation:
    measurement: Measurement
    now: Period
    """Linearised at the measurement."""
    _outside: Callable[[], Complexes]
    """As for `PowerFlow.balance`; few plans need it."""

    def __init__(self, area: Area, problem: Problem, settings: Settings) -> None:
        self._area, self._problem, self._settings = area, problem, settings
        exact, improved = settings.gradient == "exact", settings.gradient == "improved"
        self.flow = PowerFlow(area) if exact else RadialFlow(area, improved)
        self._margins = JumpMargins(area)
        self._is_load = np.array([name.startswith("load.") for name in area.injections.names], bool)
        self._conditions: Conditions | None = None
        self._horizon: Horizon | None = None
        self._held: Floats | None = None
        """The deviation at which the controller above was lost."""
        self.safe: Floats | None = None
        """The deviation at the last power flow that solved."""
        self.excused = np.zeros(0)
        """The violations that are out of reach, as far as plans have shown."""
        self.multipliers: Complexes | None = None
        """Of the last plan that was adopted."""
        self.price_level = 1.0
        self.prediction: tuple[Solution, float] | None = None
        """What was last sent to the grid, and its step."""

    @property
    def is_alone(self) -> bool:
        return self._held is not None

    @property
    def horizon(self) -> Horizon | None:
        return None if self.is_alone else self._horizon

    @property
    def state(self) -> State:
        now = self.measurement
        return State(
            self.flow.voltages(now), now.setpoints, now.conditions.positions, self.multipliers
        )

    def take(self, measurement: Measurement, alone: bool, with_head: bool) -> Floats:
        """Returns the area's own `Summary`, as a vector."""
        conditions, before, noisy = (
            measurement.conditions,
            self._conditions,
            self._settings.noise_pu,
        )
        self.measurement, self._conditions = measurement, conditions
        if before is None or before.saved_step != conditions.saved_step:
            restated, self.multipliers, self.price_level = True, None, 1.0
            self._horizon = Horizon(self._area, self._settings) if self._area.plans_ahead else None
        else:
            restated = before is not conditions and not np.array_equal(
                self._demand(before), self._demand(conditions)
            )
        stamps = Summary(
            -measurement.round, measurement.applied_round, conditions.round, restated,
            conditions.saved_step, not measurement.solved, not conditions.controlled,
        )  # fmt: skip
        prediction, self.prediction = self.prediction if before is conditions else None, None
        if not measurement.solved:
            return np.append(stamps, np.zeros(len(KINDS_OF_LIMIT)))

        if noisy and self._area.conductors:
            self.measurement = replace(measurement, v_pu=smoothed(self.flow, measurement))
        self.safe = measurement.setpoints - conditions.fleet.state.preferred
        if alone != self.is_alone:
            self._held = measurement.deviation if alone else None
        if restated:
            self._margins.reset()
        self._outside = cache(partial(self.flow.imbalance, conditions, self.state))
        self.now = self.period(self.conditions(), None)
        if prediction:
            stamps = stamps._replace(
                model_error=self._learn(prediction[0]), last_step=prediction[1]
            )
        excess = self.now.limits.values
        if restated or noisy or len(self.excused) != len(excess):
            self.excused = np.zeros(len(excess))
        # An excuse lapses once something else, such as a tap, has changed its violation.
        self.excused *= abs(self.excused - excess) < 2 * UNMOVED
        return self._summary(stamps, with_head)

    def _demand(self, conditions: Conditions) -> Floats:
        """All that sets the task, as against what only changes the network."""
        state, step = conditions.fleet.state, conditions.outlook.step if conditions.outlook else 0
        given = np.array([conditions.v_min_pu, conditions.v_max_pu, step, *conditions.orders])
        loads = conditions.nominal_kva[self._is_load]
        return np.concatenate([given, state.preferred, state.low, state.high, loads], axis=None)

    def _learn(self, expected: Solution) -> float:
        """How far the last step missed its prediction, in cost. A load's jump widens a margin."""
        now, margins = self.now, self._margins.values
        error = float(expected.duals @ (now.limits.values - expected.excess))
        voltages = slice(len(margins))
        if self._margins.learn(now.limits.values[voltages] - margins, expected.excess[voltages]):
            self.now = self.period(now.conditions, None)
        return error + sum(term.value for term in now.terms) - expected.network_cost

    def _summary(self, stamps: Summary, with_head: bool) -> Floats:
        now, area, setpoints = self.now, self._area, self.measurement.setpoints
        excess, fleet = now.limits.values.copy(), now.conditions.fleet
        excess[: len(self._margins.values)] -= self._margins.values
        worst, network_cost = now.limits.worst(excess), sum(term.value for term in now.terms)
        away = setpoints - fleet.state.preferred
        if stamps.uncontrolled:  # A load on its own model is where it prefers to be.
            away *= ~self._is_load[area.devices, None]
        head = now.point.head_kva.value[0] if with_head else 0j
        summary = stamps._replace(
            violation=worst.max(),
            plans_ahead=self.horizon is not None,
            has_other_costs=bool(now.terms or fleet.kinds or self.horizon),
            has_steps=bool(area.stepped) and not self.is_alone,
            device_cost=fleet.cost(setpoints).sum(),
            network_cost=network_cost,
            distance=(now.metric(self.price_level) * away**2).sum(),
            penalty_slope=penalty_slope(now.limits.values - self.excused),
            head_kw=head.real,
            head_kvar=head.imag,
            **cost_scales(area, now.conditions, self._settings.step_h, network_cost),
        )
        return np.append(summary, worst)

    def conditions(self) -> Conditions:
        """To plan under. A region that is alone prefers the last deviation that was agreed."""
        conditions = self.measurement.conditions
        if self._held is not None:
            fleet = conditions.fleet
            held = fleet.project(fleet.state.preferred + self._held)
            state = replace(fleet.state, preferred=held, price=0 * fleet.state.price)
            return replace(conditions, fleet=replace(fleet, state=state))
        return self._horizon.as_planned(conditions) if self._horizon else conditions

    def period(self, conditions: Conditions, state: State | None, weight: float = 1.0) -> Period:
        """Linearised at `state`, or at the measurement."""
        flow, area, measured = self.flow, self._area, self.state
        at, source_kva = flow.with_slopes(state or measured, measured), np.zeros(0, complex)
        if area.conductors and len(area.sources):
            source_kva = flow.source_kva(self._outside(), at.v_pu)
        point = OperatingPoint(
            area=area,
            v_pu=at.v_pu,
            setpoints=at.setpoints,
            devices=conditions.fleet.state,
            v_limits_pu=(conditions.v_min_pu, conditions.v_max_pu),
            orders=conditions.orders,
            amps_per_step=at.amps_per_step,
            conductor_change=flow.conductor_change(conditions, at.positions),
            source_kva=source_kva,
            monitored_pu=None if state else np.sqrt(self.measurement.v_squared),
        )
        problem = Problem(self._problem.limits) if self.is_alone else self._problem
        outside = self._outside() if state else None
        return Period(flow, problem, conditions, point, at, outside, self._margins.values, weight)
