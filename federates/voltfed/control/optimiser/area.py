"""What one controller knows and decides: its measurement, its candidates, and its set-points."""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.control.actuator import Command
from voltfed.control.frames import Record
from voltfed.control.margins import JumpMargins
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.optimiser.excess import UNMOVED, excuses, penalty_slope
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.horizon import Horizon
from voltfed.control.optimiser.messages import (
    KINDS_OF_LIMIT,
    Decision,
    Outcome,
    Pose,
    Positions,
    Summary,
)
from voltfed.control.optimiser.period import Period, Solution
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.control.optimiser.radial_flow import RadialFlow
from voltfed.control.optimiser.smoothing import smoothed
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.network.area import Area
from voltfed.problem.decisions.positions import first_fraction, keys_of, pay_for_moves
from voltfed.problem.decisions.powers import between, ranges
from voltfed.problem.definition import Problem
from voltfed.problem.point import OperatingPoint
from voltfed.problem.programme import BORDER, Programme

RELIABLE_PU = 0.005
"""A linear model is good to about 5e-5 pu while voltages move less than this."""


class _Candidate(NamedTuple):
    period: Period
    solution: Solution
    position_range: Floats
    """(2, K) that it was solved within."""


class AreaModel:
    def __init__(
        self, area: Area, problem: Problem, settings: Settings, under_hub: bool = False
    ) -> None:
        self._area, self._problem, self._settings = area, problem, settings
        self._under_hub = under_hub
        self.duals: Floats = np.zeros(2 * len(area.monitors.names))
        self.record: Record | None = None
        """Until it has been published."""
        self._conditions: Conditions | None = None
        self._candidates: dict[int, _Candidate] = {}
        self._prediction: tuple[_Candidate, float] | None = None
        """The candidate that was last sent to the grid, and its step."""
        self._multipliers: Complexes | None = None
        self._safe: Floats | None = None
        """The deviation at the last power flow that solved."""
        self._held: Floats | None = None
        """The deviation at which the controller above was lost."""
        self._price_level = 1.0
        self._excused = np.zeros(0)
        """The violations that are out of reach, as far as plans have shown."""
        self._horizon: Horizon | None = None

    @cached_property
    def _flow(self) -> PowerFlow:
        if self._settings.gradient == "exact":
            return PowerFlow(self._area)
        return RadialFlow(self._area, improved=self._settings.gradient == "improved")

    @cached_property
    def _margins(self) -> JumpMargins:
        return JumpMargins(self._area)

    @cached_property
    def _is_load(self) -> np.ndarray:
        return np.array([name.startswith("load.") for name in self._area.injections.names], bool)

    def summarise(
        self, measurement: Measurement | None, below: Summary | None, alone: bool
    ) -> Floats:
        """Take `measurement` as the point that the next plan starts from."""
        assert measurement is not None
        conditions, before = measurement.conditions, self._conditions
        self._measurement, self._conditions = measurement, conditions
        restated = (
            before is not None and before is not conditions and self._restates(before, conditions)
        )
        if before is None or before.saved_step != conditions.saved_step:
            restated, self._multipliers, self._price_level = True, None, 1.0
            self._horizon = Horizon(self._area, self._settings) if self._area.plans_ahead else None
        stamps = Summary(
            -measurement.round, measurement.applied_round, conditions.round, restated,
            conditions.saved_step, not measurement.solved, not conditions.controlled,
        )  # fmt: skip
        prediction, self._prediction = self._prediction, None
        if not measurement.solved:
            return np.append(stamps, np.zeros(len(KINDS_OF_LIMIT)))
        if self._settings.noise_pu and self._area.conductors:
            self._measurement = replace(measurement, v_pu=smoothed(self._flow, measurement))
        self._safe = measurement.setpoints - conditions.fleet.state.preferred
        if not alone or self._held is None:
            self._held = measurement.deviation if alone else None
        if restated:
            self._margins.reset()
        self._outside = cache(partial(self._flow.imbalance, conditions, self._measured))
        self._now = now = self._period(self._conditions_now(), None)
        if restated or self._settings.noise_pu or len(self._excused) != len(now.limits.values):
            self._excused = np.zeros(len(now.limits.values))
        # An excuse lapses once something else, such as a tap, has changed its violation.
        self._excused *= abs(self._excused - now.limits.values) < 2 * UNMOVED
        network_cost, error, last_step = sum(term.value for term in now.terms), 0.0, 0.0
        if prediction and before is not None and before.round == conditions.round:
            (_, expected, _), last_step = prediction
            error = (
                float(expected.duals @ (now.limits.values - expected.excess))
                + network_cost
                - expected.network_cost
            )
            voltages = slice(len(self.duals))
            if self._margins.learn(
                now.limits.values[voltages] - self._margins.values, expected.excess[voltages]
            ):
                self._now = now = self._period(now.conditions, None)
        worst = now.limits.worst(
            now.limits.values
            - np.append(self._margins.values, np.zeros(len(now.limits.values) - len(self.duals)))
        )
        fleet = now.conditions.fleet
        away = measurement.setpoints - fleet.state.preferred
        if not conditions.controlled:  # A load on its own model is where it prefers to be.
            away *= ~self._is_load[self._area.devices, None]
        head = now.point.head_kva.value[0] if self._under_hub else 0j
        summary = stamps._replace(
            violation=worst.max(),
            plans_ahead=self._horizon is not None and not alone,
            has_other_costs=bool(now.terms or fleet.kinds or self._horizon),
            has_steps=bool(self._area.stepped) and not alone,
            device_cost=fleet.cost(measurement.setpoints).sum(),
            network_cost=network_cost,
            distance=(now.metric(self._price_level) * away**2).sum(),
            model_error=error,
            penalty_slope=penalty_slope(now.limits.values - self._excused),
            last_step=last_step,
            head_kw=head.real,
            head_kvar=head.imag,
            **self._scales(network_cost),
        )
        return np.append(summary, worst)

    def _scales(self, network_cost: float) -> dict[str, float]:
        """How large the area's costs can be, which sets the price of a violation."""
        conditions = self._now.conditions
        fleet, orders = conditions.fleet, conditions.orders
        state, span, hours = fleet.state, ranges(fleet.state), self._settings.step_h
        prices = (
            [orders.energy_price] if conditions.outlook is None else conditions.outlook.orders[:, 0]
        )
        network = abs(np.array(prices)).max() + orders.loss_price / 10 + orders.demand_price / hours
        if conditions.outlook is not None:
            span = np.maximum(
                span,
                (conditions.outlook.high - conditions.outlook.low)
                .max(axis=0)
                .clip(max=2 * state.kva[:, None]),
            )
        size = span.max(axis=1, initial=0)
        linear = float((state.price + network) @ size)
        moves = sum(each.move_cost * len(each.values) for each in self._area.stepped) / hours
        own = (
            sum(fleet.cost(fleet.project(side)).sum() for side in (state.low, state.high))
            if fleet.kinds
            else 0
        )
        return {
            "marginal": (2 * (state.weight * span).max(axis=1) + state.price + network).max(
                initial=network
            ),
            "cost_scale": (state.weight * span**2).sum()
            + linear
            + moves
            + abs(own)
            + abs(network_cost) / 50,
            "pull": ((state.price + network) * size).max(initial=abs(network_cost) / 100),
            "linear_scale": linear,
            "range_kw": size.sum(),
        }

    def _restates(self, old: Conditions, new: Conditions) -> bool:
        def demand(c: Conditions) -> Floats:
            state, step = c.fleet.state, c.outlook.step if c.outlook else 0
            given = [c.v_min_pu, c.v_max_pu, step, *c.orders]
            parts = [
                np.array(given),
                state.preferred,
                state.low,
                state.high,
                c.nominal_kva[self._is_load],
            ]
            return np.concatenate(parts, axis=None)

        return not np.array_equal(demand(old), demand(new))

    @property
    def _measured(self) -> State:
        now = self._measurement
        return State(
            self._flow.voltages(now), now.setpoints, now.conditions.positions, self._multipliers
        )

    def _conditions_now(self) -> Conditions:
        """A region that is alone keeps the last agreed deviation, and adds what its limits need."""
        conditions = self._measurement.conditions
        if self._held is not None:
            fleet = conditions.fleet
            held = fleet.project(fleet.state.preferred + self._held)
            state = replace(fleet.state, preferred=held, price=0 * fleet.state.price)
            return replace(conditions, fleet=replace(fleet, state=state))
        return self._horizon.as_planned(conditions) if self._horizon else conditions

    def _period(self, conditions: Conditions, state: State | None, weight: float = 1.0) -> Period:
        """Linearised at `state`, or at the measurement."""
        flow, measured = self._flow, self._measured
        at = flow.with_slopes(state or measured, measured)
        has_head = self._area.conductors and len(self._area.sources)
        point = OperatingPoint(
            area=self._area,
            v_pu=at.v_pu,
            setpoints=at.setpoints,
            devices=conditions.fleet.state,
            v_limits_pu=(conditions.v_min_pu, conditions.v_max_pu),
            orders=conditions.orders,
            amps_per_step=at.amps_per_step,
            conductor_change=flow.conductor_change(conditions, at.positions),
            source_kva=flow.source_kva(self._outside(), at.v_pu)
            if has_head
            else np.zeros(0, complex),
            monitored_pu=None if state else np.sqrt(self._measurement.v_squared),
        )
        problem = self._problem if self._held is None else Problem(self._problem.limits)
        return Period(
            flow,
            problem,
            conditions,
            point,
            at,
            self._outside() if state else None,
            self._margins.values,
            weight,
        )

    def _candidate(self, number: float) -> _Candidate:
        if number not in self._candidates:
            raise MessageError(f"{self._area.name} was told of a candidate that it does not have")
        return self._candidates[int(number)]

    def pose(
        self, pose: Pose, caps: Floats, shared: dict[int, Ints]
    ) -> tuple[Programme, dict[int, Ints]]:
        self._pose, self._price_level = pose, pose.price_level
        if pose.number == 0:
            self._candidates.clear()
        horizon = self._horizon if self._held is None else None
        if pose.horizon and horizon:
            self._periods = horizon.periods(
                self._measurement.conditions, self._measured, self._period
            )
        elif pose.around >= 0:
            self._periods = [
                self._period(self._conditions_now(), self._candidate(pose.around).solution.state)
            ]
        else:
            self._periods = [self._now]
        is_top = self._area.upstream is None or self._held is not None
        programme = Programme()
        # Taps that are decisions may reach what nothing else can.
        excused = None if pose.may_move else self._excused
        fronts = Fronts(
            self._flow,
            len(self._periods),
            is_top,
            horizon.coupled if pose.horizon and horizon else None,
        )
        for k, period in enumerate(self._periods):
            programme.time = horizon.ends[k] if pose.horizon and horizon else 0
            period.unknowns(
                programme,
                fronts.nodes(k),
                programme.own_fronts(len(self._area.devices)),
                fronts.across(k),
            )
            period.pose(
                programme,
                pose,
                caps,
                horizon.terms(period) if pose.horizon and horizon else period.terms,
                excused,
            )
        self._range = self._position_range(pose)
        if pose.horizon and horizon:
            horizon.couple(programme, self._periods, pose, fronts)
        else:
            self._pose_positions(programme, self._periods[0])
            if horizon:
                horizon.follow(programme, self._periods[0], pose)
        if self._under_hub:
            head = self._periods[0].point.head_kva.over(self._periods[0].columns)
            programme.tie(head, BORDER, softness=1e-9 / pose.marginal)
        ports = self._area.child_ports
        return programme, {
            k: np.concatenate(
                [
                    *(period.nodes[ports[k]].ravel() for period in self._periods),
                    programme.unknowns(fronts.across(times)),
                ]
            )
            for k, times in shared.items()
        }

    def _position_range(self, pose: Pose) -> Floats:
        conditions = self._measurement.conditions
        if pose.positions == Positions.STAY or not self._area.stepped:
            return np.tile(conditions.positions, (2, 1))
        if pose.positions == Positions.FREE:
            return conditions.position_range
        parent = self._candidate(pose.parent)
        relaxed, allowed = parent.solution.state.positions, parent.position_range.copy()
        if pose.positions == Positions.ROUNDED:
            return np.tile(relaxed.round(), (2, 1))
        own = keys_of(self._area.stepped) == pose.branch
        if pose.positions == Positions.BELOW:
            allowed[1, own] = np.floor(relaxed[own])
        else:
            allowed[0, own] = np.ceil(relaxed[own])
        return allowed

    @property
    def _move_prices(self) -> Floats:
        """Of a step, per hour. It is never quite zero, so that nothing moves without a reason."""
        costs = np.array([each.move_cost for each in self._area.stepped]) / self._settings.step_h
        return np.maximum(costs, 1e-9 * self._pose.cost_scale)

    def _pose_positions(self, programme: Programme, period: Period) -> None:
        if self._area.stepped:
            between(programme, "position", period.positions, *self._range)
            pay_for_moves(
                programme,
                "moves",
                period.positions - period.conditions.positions,
                self._move_prices,
            )

    def finish(self, solution: Floats) -> Floats:
        period, pose = self._periods[0], self._pose
        solutions = [each.solved(solution) for each in self._periods]
        first = solutions[0]
        positions = (
            first.state.positions.clip(*self._range) if not pose.horizon else first.state.positions
        )
        first = first._replace(state=first.state._replace(positions=positions))
        self._candidates[int(pose.number)] = candidate = _Candidate(period, first, self._range)
        unreliable = abs(first.state.v_pu - period.state.v_pu).max(initial=0) / RELIABLE_PU
        moves = abs(positions - period.conditions.positions)
        move_cost = float(moves @ self._move_prices)
        if self._horizon and self._held is None:
            if pose.horizon:
                unreliable = max(
                    unreliable, self._horizon.solved(solution, self._periods, solutions)
                )
                self._planned = candidate
                self._now = self._period(self._conditions_now(), None)
            else:
                move_cost += self._horizon.moves_to_come(positions, self._move_prices)
        metric, now = period.metric(self._price_level), self._now.limits.values
        worst, unresolved = (
            period.limits.worst(first.excess),
            sum(each.unresolved for each in solutions),
        )
        newly = (
            excuses(now, first.excess, first.duals, pose.cost_scale)
            * (self._excused == 0)
            * (not pose.may_move)
        )
        self._excused += newly
        outcome = Outcome(
            violation=worst.max(),
            change=abs(first.excess - now).max(initial=0),
            relief=(now - np.maximum(first.excess, 0)).max(initial=0),
            unreliable=unreliable,
            excused=newly.any(),
            branch=1 / first_fraction(keys_of(self._area.stepped), positions, pose.whole),
            device_cost=first.device_cost,
            network_cost=first.network_cost,
            penalty=first.penalty,
            move_cost=move_cost,
            moves=moves.sum(),
            step=(metric * (first.state.setpoints - self._measurement.setpoints) ** 2).sum(),
            distance=(metric * (first.state.setpoints - period.point.devices.preferred) ** 2).sum(),
            unresolved=unresolved,
        )
        return np.append(outcome, worst)

    def decide(self, decision: Decision) -> Command | None:
        """Carry out what ends a plan. Returns what the grid is to be sent, if anything."""
        if self._conditions is None:
            return None
        measurement = self._measurement
        fleet, positions = measurement.conditions.fleet, measurement.conditions.positions
        preferred = fleet.state.preferred
        if decision.retreat:
            # Half way to the last point that solved; if that does not help, to the least power.
            safe = self._safe
            if safe is None or decision.retreat > 3:
                safe = fleet.project(np.zeros_like(preferred)) - preferred
            return Command((measurement.setpoints - preferred + safe) / 2, positions)
        if decision.candidate < 0 and not decision.release:
            return None
        if decision.candidate >= 0:
            candidate = self._candidate(decision.candidate)
            target, positions = (
                candidate.solution.state.setpoints,
                candidate.solution.state.positions.round(),
            )
        if decision.release:
            target, self._multipliers = self._now.conditions.fleet.state.preferred, None
            self._record(self._now, np.zeros(len(self._now.limits.values)), self._measured)
        else:
            self._multipliers = candidate.solution.state.multipliers
            priced = (
                self._planned
                if self._horizon and self._horizon.plan and self._held is None
                else candidate
            )
            self._record(priced.period, priced.solution.duals, priced.solution.state)
        if not decision.share:
            return None
        step = target - measurement.setpoints
        if decision.share == 1 and not decision.release and candidate.period is self._now:
            self._prediction = (
                candidate,
                float((self._now.metric(self._price_level) * step**2).sum()),
            )
        return Command(measurement.setpoints + decision.share * step - preferred, positions)

    def _record(self, period: Period, duals: Floats, state: State) -> None:
        self.duals, multipliers = period.limits.in_own_units(duals)
        self.record = Record(
            self._flow.prices(state), multipliers, self._horizon.plan if self._horizon else None
        )
