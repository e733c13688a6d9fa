"""One area in the planner's lane: it poses programmes, and keeps their solutions as candidates."""

from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.interior.system import Iterate, NewtonSystem
from voltfed.control.optimiser import joining
from voltfed.control.optimiser.area import AreaModel
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.horizon import Horizon
from voltfed.control.optimiser.lane import Posed
from voltfed.control.optimiser.messages import (
    UNBOUNDED,
    Condensed,
    Outcome,
    PlanOrder,
    Setup,
    Stage,
    Subject,
    Summary,
)
from voltfed.control.optimiser.period import Period
from voltfed.control.optimiser.power_flow import State
from voltfed.control.optimiser.schedule import Schedule
from voltfed.control.optimiser.situation import Situation
from voltfed.problem.decisions.positions import first_fraction, keys_of, move_prices, pay_for_moves
from voltfed.problem.decisions.powers import between
from voltfed.problem.programme import Programme


class _Bounds(NamedTuple):
    """(K,) on the positions."""

    lowest: Floats
    highest: Floats
    centre: Floats
    """Where the search set out from."""


class _Candidate(NamedTuple):
    state: State
    bounds: _Bounds
    iterate: Iterate
    schedule: Schedule | None = None


class PlanningSite:
    _situation: Situation
    """At the job's survey."""
    _periods: list[Period]
    _bounds: _Bounds

    def __init__(self, model: AreaModel) -> None:
        self._model = model
        self._systems = {False: NewtonSystem(), True: NewtonSystem()}
        """Under True is the horizon's. Each keeps the analysis of its own matrix."""
        self._job = self._start = 0
        self._posed: Posed | None = None
        self._below: dict[int, Condensed] = {}
        self._candidates: dict[int, _Candidate] = {}
        self.forget()

    def forget(self) -> None:
        self._horizon = Horizon(self._model.area, self._model.settings)
        self._plan_iterate: Iterate = {}
        """Of the last plan, from which the next starts."""

    @property
    def round(self) -> int:
        return self._model.measurement.round if self._model.measurement else 0

    def summarise(self, order: PlanOrder, below: Summary | None) -> Summary | None:
        if order.stage != Stage.SURVEY:
            return None
        model, stamps = self._model, self._model.stamps()
        if stamps.diverged:
            return stamps
        self._job, self._candidates = order.job, {}
        self._situation = model.situation(model.problem, multipliers=None)
        now = self._situation.period(
            model.schedule.applied_to(self._situation.measurement.conditions)
        )
        return self._situation.summary(now, stamps, model.under_hub)

    def pose(self, setup: Setup, order: PlanOrder, below: dict[int, Condensed]) -> Posed | None:
        if order.stage != Stage.SOLVE or not self._can_take_part(order):
            return None
        is_same_start = setup.start == self._start
        if is_same_start and joining.have_same_layout(below, self._below):
            return self._posed
        model, programme, is_horizon = self._model, Programme(), order.subject == Subject.HORIZON
        system, self._bounds = self._systems[is_horizon], self._bounds_for(order)
        if is_same_start:
            earlier = system.iterate()
        elif setup.is_strained or not order.parent:
            earlier = {}
        elif is_horizon:
            earlier = self._plan_iterate
        else:
            earlier = self._candidates[order.parent].iterate
        if is_horizon:
            self._periods, fronts = self._horizon.pose(programme, self._situation, setup)
        else:
            self._periods, fronts = self._pose_present(programme, setup, order)
        if model.under_hub:
            joining.share_import(programme, self._periods[0], setup)
        self._start, self._below = setup.start, below
        self._posed = joining.join(
            system, programme, self._situation, self._periods, fronts, below,
            with_origins=model.settings.lag_rounds > 0,
        )  # fmt: skip
        joining.start(system, setup, earlier)
        return self._posed

    def _can_take_part(self, order: PlanOrder) -> bool:
        """A region that was out of reach may have missed the survey, or a candidate."""
        if order.job != self._job:
            return False
        outlook = self._situation.measurement.conditions.outlook
        needs = {order.around, order.parent * (order.subject != Subject.HORIZON)} - {0}
        return needs <= self._candidates.keys() and order.load_step == (
            outlook.step if outlook else 0
        )

    def _pose_present(
        self, programme: Programme, setup: Setup, order: PlanOrder
    ) -> tuple[list[Period], Fronts]:
        model, situation, area = self._model, self._situation, self._model.area
        conditions = model.schedule.applied_to(situation.measurement.conditions)
        state = self._candidates[order.around].state if order.around else None
        if order.subject == Subject.LEAST_POWER and state is None:
            least = conditions.fleet.project(0 * situation.state.setpoints)
            state = situation.state._replace(setpoints=least)
        period = situation.period(conditions, state)
        fronts = Fronts(model.flow, 1, area.upstream is None, None)
        devices = programme.own_fronts(len(area.devices))
        is_power_flow = order.subject == Subject.LEAST_POWER
        period.unknowns(
            programme,
            fronts.nodes(0),
            devices,
            fronts.across(0),
            fronts.shared(0),
            not is_power_flow,
        )
        if is_power_flow:
            period.pose_power_flow(programme)
            return [period], fronts
        period.pose(programme, setup, is_alone=False)
        model.schedule.follow(programme, period, setup)
        if area.stepped:
            between(programme, "position", period.positions, *self._bounds[:2])
            for k, start in enumerate(self._paid_from()):
                pay_for_moves(
                    programme, f"moves {k}", period.positions - start, self._prices(setup)
                )
        return [period], fronts

    def _paid_from(self) -> list[Floats]:
        """A tap pays for the way from where it is, and for that to where the plan has it next."""
        later = self._model.schedule.next_positions
        return [self._situation.state.positions, *([] if later is None else [later])]

    def _prices(self, setup: Setup) -> Floats:
        return move_prices(self._model.area.stepped, self._model.settings.step_h, setup.cost_scale)

    def _bounds_for(self, order: PlanOrder) -> _Bounds:
        conditions = self._situation.measurement.conditions
        if order.subject in (Subject.HORIZON, Subject.LEAST_POWER, Subject.STAY):
            return _Bounds(*[conditions.positions] * 3)
        parent = self._candidates[order.parent]
        (lowest, highest, centre), positions = parent.bounds, parent.state.positions
        if order.subject == Subject.FREE:
            centre = positions.round()
            near = (
                np.clip(centre + side * order.radius, *conditions.position_range)
                for side in (-1, 1)
            )
            return _Bounds(next(near), next(near), centre)
        if order.subject == Subject.ROUNDED:
            return _Bounds(positions.round(), positions.round(), centre)
        own = keys_of(self._model.area.stepped) == order.branch
        if order.subject == Subject.BELOW:
            return _Bounds(lowest, np.where(own, np.floor(positions), highest), centre)
        return _Bounds(np.where(own, np.ceil(positions), lowest), highest, centre)

    def carry_out(self, setup: Setup, order: PlanOrder, took_step: bool) -> Outcome | None:
        if order.stage == Stage.HAND_OVER and order.job == self._job:
            self._hand_over(self._candidates.get(order.parent))
            self._candidates, self._posed, self._periods = {}, None, []
        if order.stage != Stage.ASSESS or not took_step:
            return None
        system = self._systems[order.subject == Subject.HORIZON]
        if order.subject == Subject.HORIZON:
            schedule, outcome = self._horizon.solved(system.solution, self._periods)
            self._plan_iterate = system.iterate()
            candidate = _Candidate(self._situation.state, self._bounds, {}, schedule)
        elif order.subject == Subject.LEAST_POWER:
            state, outcome = self._periods[0].power_flow(system.solution)
            candidate = _Candidate(state, self._bounds, {})
        else:
            candidate, outcome = self._assess_positions(system, setup, order)
        self._candidates[setup.start] = candidate
        return outcome

    def _assess_positions(
        self, system: NewtonSystem, setup: Setup, order: PlanOrder
    ) -> tuple[_Candidate, Outcome]:
        state, _, _, outcome = self._periods[0].solved(system.solution)
        positions, keys = state.positions.clip(*self._bounds[:2]), keys_of(self._model.area.stepped)
        moves = sum(abs(positions - start) for start in self._paid_from())
        outcome = outcome._replace(
            move_cost=float(moves @ self._prices(setup)),
            longest_move=abs(positions - self._bounds.centre).max(initial=0),
            branch=min(first_fraction(keys, positions, order.whole), UNBOUNDED),
        )
        candidate = _Candidate(state._replace(positions=positions), self._bounds, system.iterate())
        return candidate, outcome

    def _hand_over(self, chosen: _Candidate | None) -> None:
        model = self._model
        if chosen and chosen.schedule:
            model.schedule = chosen.schedule
        elif chosen:
            model.want_positions(chosen.state.positions.round())
