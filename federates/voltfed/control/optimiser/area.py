"""One controller's own area in a plan: it poses programmes, keeps their solutions, and acts."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.actuator import Command
from voltfed.control.frames import Record
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser.excess import excuses
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.messages import Decision, Outcome, Pose, Positions, Summary
from voltfed.control.optimiser.period import Period, Solution
from voltfed.control.optimiser.power_flow import State
from voltfed.control.optimiser.situation import Situation
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.network.area import Area
from voltfed.problem.decisions.positions import first_fraction, keys_of, move_prices, pay_for_moves
from voltfed.problem.decisions.powers import between
from voltfed.problem.definition import Problem
from voltfed.problem.programme import BORDER, Programme

RELIABLE_PU = 0.005
"""A linear model is good to about 5e-5 pu while voltages move less than this."""


class _Candidate(NamedTuple):
    period: Period
    solution: Solution
    position_range: Floats
    """(2, K) that it was solved within."""


class _Posed(NamedTuple):
    """The programme that is being solved."""

    pose: Pose
    periods: list[Period]
    position_range: Floats
    move_prices: Floats


class AreaModel:
    """With `under_hub`, the area's border is its import from the source."""

    _posed: _Posed

    def __init__(
        self, area: Area, problem: Problem, settings: Settings, under_hub: bool = False
    ) -> None:
        self._area, self._problem, self._settings = area, problem, settings
        self._under_hub = under_hub
        self.duals: Floats = np.zeros(2 * len(area.monitors.names))
        self.record: Record | None = None
        """Until it has been published."""
        self._candidates: dict[int, _Candidate] = {}
        self._planned: _Candidate | None = None
        """The horizon's first period. Its prices are the true ones: later solves pin the stores."""
        self._has_measured = False

    @cached_property
    def _situation(self) -> Situation:
        return Situation(self._area, self._problem, self._settings)

    def summarise(
        self, measurement: Measurement | None, below: Summary | None, alone: bool
    ) -> Floats:
        assert measurement is not None
        self._has_measured = True
        return self._situation.take(measurement, alone, self._under_hub)

    def _candidate(self, number: float) -> _Candidate:
        if number not in self._candidates:
            raise MessageError(f"{self._area.name} was told of a candidate that it does not have")
        return self._candidates[int(number)]

    def pose(
        self, pose: Pose, caps: Floats, shared: dict[int, Ints]
    ) -> tuple[Programme, dict[int, Ints]]:
        area, here, programme = self._area, self._situation, Programme()
        here.price_level, ahead = pose.price_level, here.horizon if pose.horizon else None
        if pose.number == 0:
            self._candidates.clear()
        if ahead:
            periods = ahead.periods(here.measurement.conditions, here.state, here.period)
        elif pose.around >= 0:
            periods = [here.period(here.conditions(), self._candidate(pose.around).solution.state)]
        else:
            periods = [here.now]
        prices = move_prices(area.stepped, self._settings.step_h, pose.cost_scale)
        self._posed = posed = _Posed(pose, periods, self._position_range(pose), prices)

        is_top = area.upstream is None or here.is_alone
        fronts = Fronts(here.flow, len(periods), is_top, ahead.coupled if ahead else None)
        excused = None if pose.may_move else here.excused  # Taps may reach what nothing else can.
        for k, period in enumerate(periods):
            programme.time = ahead.ends[k] if ahead else 0
            period.unknowns(
                programme,
                fronts.nodes(k),
                programme.own_fronts(len(area.devices)),
                fronts.across(k),
            )
            period.pose(
                programme, pose, caps, ahead.terms(period) if ahead else period.terms, excused
            )
        first = periods[0]
        if ahead:
            ahead.couple(programme, periods, pose, fronts, prices)
        elif area.stepped:
            between(programme, "position", first.positions, *posed.position_range)
            pay_for_moves(programme, "moves", first.positions - first.conditions.positions, prices)
        if here.horizon and not ahead:
            here.horizon.follow(programme, first, pose, prices)
        if self._under_hub:
            programme.tie(first.point.head_kva.over(first.columns), BORDER, 1e-9 / pose.marginal)

        borders, ports = {}, area.child_ports
        for k, times in shared.items():
            roots = [period.nodes[ports[k]].ravel() for period in periods]
            borders[k] = np.concatenate([*roots, programme.unknowns(fronts.across(times))])
        return programme, borders

    def _position_range(self, pose: Pose) -> Floats:
        conditions = self._situation.measurement.conditions
        if pose.positions == Positions.FREE or pose.horizon:
            return conditions.position_range
        if pose.positions == Positions.STAY or not self._area.stepped:
            return np.array([conditions.positions] * 2)
        parent = self._candidate(pose.parent)
        relaxed, allowed = parent.solution.state.positions, parent.position_range.copy()
        if pose.positions == Positions.ROUNDED:
            return np.array([relaxed.round()] * 2)
        own = keys_of(self._area.stepped) == pose.branch
        if pose.positions == Positions.BELOW:
            allowed[1, own] = np.floor(relaxed[own])
        else:
            allowed[0, own] = np.ceil(relaxed[own])
        return allowed

    def finish(self, solution: Floats) -> Floats:
        here, (pose, periods, allowed, prices) = self._situation, self._posed
        solutions = [period.solved(solution) for period in periods]
        period, first = periods[0], solutions[0]
        state = first.state._replace(positions=first.state.positions.clip(*allowed))
        self._candidates[int(pose.number)] = candidate = _Candidate(
            period, first._replace(state=state), allowed
        )
        unreliable = abs(state.v_pu - period.state.v_pu).max(initial=0) / RELIABLE_PU
        moves = abs(state.positions - period.conditions.positions)
        move_cost = float(moves @ prices)
        if here.horizon and pose.horizon:
            unreliable = max(unreliable, here.horizon.solved(solution, periods, solutions))
            self._planned, here.now = candidate, here.period(here.conditions(), None)
        elif here.horizon:
            move_cost += here.horizon.moves_to_come(state.positions, prices)
        before, worst = here.now.limits.values, period.limits.worst(first.excess)
        newly = excuses(before, first.excess, first.duals, pose.cost_scale)
        newly *= (here.excused == 0) & (not pose.may_move)
        here.excused += newly
        metric = period.metric(here.price_level)
        outcome = Outcome(
            violation=worst.max(),
            change=abs(first.excess - before).max(initial=0),
            relief=(before - np.maximum(first.excess, 0)).max(initial=0),
            unreliable=unreliable,
            excused=bool(newly.any()),
            branch=1 / first_fraction(keys_of(self._area.stepped), state.positions, pose.whole),
            device_cost=first.device_cost,
            network_cost=first.network_cost,
            penalty=first.penalty,
            move_cost=move_cost,
            moves=moves.sum(),
            step=(metric * (state.setpoints - here.measurement.setpoints) ** 2).sum(),
            distance=(metric * (state.setpoints - period.point.devices.preferred) ** 2).sum(),
            unresolved=sum(each.unresolved for each in solutions),
        )
        return np.append(outcome, worst)

    def decide(self, decision: Decision) -> Command | None:
        """Carry out what ends a plan. Returns what the grid is to be sent, if anything."""
        if not (decision.retreat or decision.release or decision.candidate >= 0):
            return None
        if not self._has_measured:
            raise MessageError(f"{self._area.name} was told to act before it had a measurement")
        here = self._situation
        conditions, setpoints = here.measurement.conditions, here.measurement.setpoints
        preferred, positions = conditions.fleet.state.preferred, conditions.positions
        if decision.retreat:
            # Half way to the last point that solved; if that does not help, to the least power.
            safe = here.safe
            if safe is None or decision.retreat > 3:
                safe = conditions.fleet.project(np.zeros_like(preferred)) - preferred
            return Command((setpoints - preferred + safe) / 2, positions)
        if decision.release:
            target, here.multipliers = here.now.conditions.fleet.state.preferred, None
            self._keep(here.now, np.zeros(len(here.excused)), here.state)
        else:
            chosen = self._candidate(decision.candidate)
            _, target, positions, here.multipliers, _ = chosen.solution.state
            priced = self._planned if here.horizon and self._planned else chosen
            self._keep(priced.period, priced.solution.duals, priced.solution.state)
            if decision.share == 1 and chosen.period is here.now:
                step = here.now.metric(here.price_level) * (target - setpoints) ** 2
                here.prediction = chosen.solution, float(step.sum())
        if not decision.share:
            return None
        return Command(
            setpoints + decision.share * (target - setpoints) - preferred, positions.round()
        )

    def _keep(self, period: Period, duals: Floats, state: State) -> None:
        self.duals, multipliers = period.limits.in_own_units(duals)
        horizon = self._situation.horizon
        self.record = Record(
            self._situation.flow.prices(state), multipliers, horizon.plan if horizon else None
        )
