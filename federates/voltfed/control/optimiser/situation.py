"""An area at one measurement: the point that its programmes are linearised at."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.optimiser.caution import estimate_margins, sure_excess
from voltfed.control.optimiser.elastic import ElasticLimits
from voltfed.control.optimiser.messages import Summary
from voltfed.control.optimiser.period import Period
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.control.optimiser.scales import with_cost_scales
from voltfed.control.settings import Settings
from voltfed.problem.costs.base import Cost
from voltfed.problem.definition import Problem
from voltfed.problem.limits.voltage import Voltage
from voltfed.problem.point import OperatingPoint


class Situation:
    """`margins` are as for `ElasticLimits`, and `multipliers` those of the last solution."""

    def __init__(
        self, flow: PowerFlow, problem: Problem, settings: Settings, measurement: Measurement,
        margins: Floats, multipliers: Complexes | None,
    ) -> None:  # fmt: skip
        self.flow, self.problem, self._settings, self._margins = flow, problem, settings, margins
        self.measurement, conditions = measurement, measurement.conditions
        self._caution = estimate_margins(flow.area, measurement, settings.noise_pu)
        v_pu = flow.voltages(measurement)
        self.state = State(v_pu, measurement.setpoints, conditions.positions, multipliers)

    @cached_property
    def _outside(self) -> Complexes:
        """As for `PowerFlow.balance`; few programmes need it."""
        return self.flow.imbalance(self.measurement.conditions, self.state)

    def period(
        self, conditions: Conditions, state: State | None = None, weight: float = 1.0,
        costs: tuple[Cost, ...] | None = None,
    ) -> Period:  # fmt: skip
        """Linearised at `state`, or at the measurement. By default it has all the `costs`."""
        flow, area = self.flow, self.flow.area
        at, source_kva = flow.with_slopes(state or self.state, self.state), np.zeros(0, complex)
        if area.conductors and len(area.sources):
            source_kva = flow.source_kva(self._outside, at.v_pu, self.measurement.amps_error)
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
            amps_error=self.measurement.amps_error,
            monitored_pu=None if state else np.sqrt(self.measurement.v_squared),
        )
        bounds = [limit.bounds(point) for limit in (Voltage(), *self.problem.limits)]
        limits = ElasticLimits(bounds, self._settings.soft, self._margins + self._caution)
        outside, costs = (
            self._outside if state else None,
            self.problem.costs if costs is None else costs,
        )
        return Period(flow, conditions, point, at, outside, limits, costs, weight)

    def origin(self, period: Period) -> Floats:
        """(2, N, width) as `PowerFlow.origin`, for one of its periods."""
        return self.flow.origin(self.measurement, period.state.v_pu - self.state.v_pu)

    def summary(self, now: Period, stamps: Summary, with_head: bool) -> Summary:
        """`stamps` with what follows from the period that is linearised at the measurement."""
        area, conditions, setpoints = self.flow.area, now.conditions, self.measurement.setpoints
        excess, fleet, outlook = now.limits.excess.copy(), conditions.fleet, conditions.outlook
        excess[: len(self._margins)] -= self._margins
        away = abs(setpoints - fleet.state.preferred) / now.size_kw
        if not conditions.controlled:  # A load on its own model is where it prefers to be.
            away[self.flow.is_load[area.devices]] = 0
        head = now.point.head_kva.value[0] if with_head else 0j
        summary = stamps._replace(
            violation=excess.max(initial=0),
            sure_violation=sure_excess(excess, self._caution, self.measurement).max(initial=0),
            displacement=away.max(initial=0),
            device_cost=fleet.cost(setpoints).sum(),
            network_cost=sum(term.value for term in now.terms),
            shared_cost=sum(term.highest() for term in now.terms),
            head_kw=head.real,
            head_kvar=head.imag,
            has_other_costs=bool(fleet.kinds or outlook) or any(c.moves_devices for c in now.costs),
            has_soft_limits=now.limits.has_soft,
            earliest_step=outlook.step if outlook else 0,
            latest_step=outlook.step if outlook else 0,
            pairs=2 * (len(excess) + setpoints.size),
        )
        own_price = sum(term.price_kw for term in now.terms)
        return with_cost_scales(summary, area, conditions, self._settings.step_h, own_price)


def holding(conditions: Conditions, deviation: Floats) -> Conditions:
    """For a region that is alone: its devices prefer the last `deviation` that was agreed, and it
    plans nothing."""
    fleet = conditions.fleet
    held = fleet.project(fleet.state.preferred + deviation)
    state = replace(fleet.state, preferred=held, price=0 * fleet.state.price)
    return replace(conditions, fleet=replace(fleet, state=state), outlook=None)
