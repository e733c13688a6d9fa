"""One area in the tracker's lane: the present load step, linearised at the newest measurement."""

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.control.actuator import Actuator, Command
from voltfed.control.frames import Record, Turn
from voltfed.control.interior.system import NewtonSystem
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser import joining
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.area import AreaModel
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.lane import Posed
from voltfed.control.optimiser.messages import (
    Action,
    Condensed,
    Outcome,
    Setup,
    Summary,
    TrackOrder,
)
from voltfed.control.optimiser.period import Period, Solution
from voltfed.control.optimiser.planning_site import PlanningSite
from voltfed.control.optimiser.situation import Situation, holding
from voltfed.problem.decisions.powers import between
from voltfed.problem.definition import Problem
from voltfed.problem.programme import Programme


class TrackingSite:
    _situation: Situation
    _period: Period
    """Linearised at the measurement that was last summed up."""

    def __init__(self, model: AreaModel) -> None:
        self._model, self.planning = model, PlanningSite(model)
        self._system, self._actuator = NewtonSystem(), Actuator()
        self.duals: Floats = np.zeros(2 * len(model.area.monitors.names))
        self.is_alone = False
        self._held: Floats | None = None
        """The devices' deviation when the controller above was lost."""
        self._safe: Floats | None = None
        """Their deviation at the last power flow that solved."""
        self._summary = Summary()
        self._summed: tuple[object, ...] = ()
        """What `_summary` and `_period` were made from."""
        self._posed: Posed | None = None
        self._posed_with: tuple[Setup, Floats | None, dict[int, Condensed]] = Setup(), None, {}
        self._last: tuple[Period, Solution] | None = None
        """At the last step."""
        self._multipliers: Complexes | None = None
        """Of the last solution that was adopted."""
        self._expects_last = False
        """It was solved and sent, so the next measurement should bear it out."""
        self._first_excess: Floats = np.zeros(0)
        """At the first measurement of this load step."""
        self._relaxed: Floats | None = None
        self._sent_positions: Floats | None = None
        self._record: Record | None = None
        self._at_roots: tuple[Floats, Floats] | None = None
        """`Turn.child_prices` and `Turn.root_sums`."""
        self._slopes = np.zeros((len(model.area.root), 0))
        """Of the Lagrangian by its root's unknowns, at the last step."""
        self._round = 0

    @property
    def round(self) -> int:
        return self._model.measurement.round if self._model.measurement else 0

    def measure(self, round: int, measurement: Measurement | None) -> None:
        self._round = round
        if measurement and self._model.measure(measurement):
            self._last = self._multipliers = None
            self.planning.forget()

    def summarise(self, order: TrackOrder, below: Summary | None) -> Summary:
        model, measurement = self._model, self._model.measurement
        assert measurement is not None
        newest, is_confirmed = measurement, self._actuator.is_shown_by(measurement)
        if is_confirmed and self._sent_positions is not None:
            model.give_up_positions(self._sent_positions)
            self._sent_positions = None
        if order.keeps_model and self._last and measurement.solved and not self._summary.diverged:
            kept = self._situation.measurement
            measurement = kept if kept.conditions is measurement.conditions else measurement
        sources = measurement, model.schedule, self.is_alone
        if not self._summed or any(a is not b for a, b in zip(sources, self._summed, strict=True)):
            self._summed, self._posed = (newest, *sources[1:]), None
            self._summary = self._linearise(newest) if newest.solved else model.stamps()
        return self._summary._replace(
            unconfirmed=not is_confirmed,
            taps_pending=model.wanted_positions is not None,
        )

    def _linearise(self, measurement: Measurement) -> Summary:
        model, conditions = self._model, measurement.conditions
        before = self._situation.measurement if self._safe is not None else None
        self._safe = measurement.setpoints - conditions.fleet.state.preferred
        if self.is_alone != (self._held is not None):
            self._held, before = measurement.deviation if self.is_alone else None, None
        is_same_task = before is not None and before.round >= model.restated_round
        is_same = before is not None and before.conditions is conditions
        own_kinds = self._period.own_kinds if is_same else None
        self._make_period()
        stamps = model.stamps()
        if is_same and self._last and self._last[0].state.v_pu is not self._period.state.v_pu:
            period, solution = self._last
            error, step = period.model_error(solution, self._period)
            stamps = stamps._replace(model_error=error, model_step=step)
            if self._expects_last and self._learn_jumps(measurement, solution):
                self._make_period()
        self._period.own_kinds, excess = own_kinds, self._period.limits.excess
        if not is_same_task or len(excess) != len(self._first_excess):
            self._first_excess, self._relaxed = excess, None
        elif self._relaxed is not None and not is_same:  # It lapses if a tap, say, has acted.
            self._relaxed = self._relaxed * (abs(self._relaxed - excess) < 2 * tol.UNMOVED_PU)
        return self._situation.summary(self._period, stamps, model.under_hub)

    def _make_period(self) -> None:
        """A region that is alone knows nothing of the prices at the source."""
        model = self._model
        problem = Problem(model.problem.limits) if self.is_alone else model.problem
        situation = model.situation(problem, self._multipliers)
        conditions = model.schedule.applied_to(situation.measurement.conditions)
        if self._held is not None:
            conditions = holding(conditions, self._held)
        self._situation, self._period = situation, situation.period(conditions)

    def _learn_jumps(self, measurement: Measurement, expected: Solution) -> bool:
        """Widen the margin where a load's jump has made the last step miss its prediction."""
        margins = self._model.margins
        voltages = slice(len(margins.values))
        excess = self._period.limits.excess[voltages] - margins.values
        return self._actuator.is_shown_by(measurement) and margins.learn(
            excess, expected.excess[voltages]
        )

    def pose(self, setup: Setup, order: TrackOrder, below: dict[int, Condensed]) -> Posed | None:
        if not setup.start or self._summary.diverged:
            return None
        model, (last_setup, last_wanted, last_below) = self._model, self._posed_with
        is_same_start, wanted = setup.start == last_setup.start, model.wanted_positions
        is_same = is_same_start and wanted is last_wanted and self._posed is not None
        if is_same and joining.have_same_layout(below, last_below):
            return self._posed
        area, period, programme = model.area, self._period, Programme()
        fronts = Fronts(model.flow, 1, area.upstream is None or self.is_alone, None)
        devices = programme.own_fronts(len(area.devices))
        period.unknowns(programme, fronts.nodes(0), devices, fronts.across(0), fronts.shared(0))
        period.pose(programme, setup, self.is_alone, self._relaxed)
        model.schedule.follow(programme, period, setup)
        if area.stepped:
            between(programme, "position", period.positions, self._positions, self._positions)
        if model.under_hub:
            joining.share_import(programme, period, setup)
        earlier = self._system.iterate() if is_same_start else {}
        self._posed_with = setup, wanted, below
        self._posed = joining.join(
            self._system, programme, self._situation, [period], fronts, below,
            with_origins=model.settings.lag_rounds > 0,
        )  # fmt: skip
        joining.start(self._system, setup, earlier)
        return self._posed

    @property
    def _positions(self) -> Floats:
        model = self._model
        assert model.measurement is not None
        wanted = model.wanted_positions
        return model.measurement.conditions.positions if wanted is None else wanted

    def carry_out(self, setup: Setup, order: TrackOrder, took_step: bool) -> Outcome | None:
        outcome = self._assess(setup) if took_step else None
        self._expects_last = order.is_solved and took_step
        action = order.action
        if action in (Action.RETREAT, Action.HALVE, Action.LEAST_POWER):
            self._back_off(action)
        elif self._summary.diverged:
            pass
        elif action == Action.REST:
            self._rest()
        elif action == Action.MOVE and outcome and not order.is_solved and self._harms(outcome):
            pass
        elif self._last and action in (Action.MOVE, Action.HOLD):
            self._adopt(*self._last, sends=action == Action.MOVE and took_step)
        elif self._last and action == Action.RELAX:
            self._relax(setup, *self._last)
        if self._last and self._last[0].own_kinds and (action == Action.REFINE or order.is_solved):
            self._last[0].own_kinds.refine()
            self._posed = None
        return outcome

    def _assess(self, setup: Setup) -> Outcome:
        period = self._period
        solution = period.solved(self._system.solution)
        self._last, store_move = (period, solution), 0.0
        if (size := len(self._slopes)) and not self.is_alone:
            width = self._model.flow.width
            self._slopes = self._system.border_slopes()[: size * width].reshape(size, width)
        if outlook := period.conditions.outlook:
            moved = abs(solution.state.setpoints - period.state.setpoints) / period.size_kw
            store_move = moved[outlook.stores, 0].max(initial=0)
        is_violated = solution.outcome.violation > tol.BINDING_PU
        return solution.outcome._replace(
            round=self._summary.round,
            store_move=store_move,
            has_unmovable=is_violated and bool(self._unmovable(setup, period, solution).any()),
        )

    def _harms(self, outcome: Outcome) -> bool:
        """A step on the way to a solution can overshoot, and the model then says so. It is not
        sent where it would clearly raise this area's worst violation."""
        worse_by = outcome.violation - self._summary.violation
        return self._model.settings.is_real_time and worse_by > tol.HARMFUL_PU

    def _unmovable(self, setup: Setup, period: Period, solution: Solution) -> np.ndarray:
        first = self._first_excess
        if self._relaxed is not None:
            first = np.where(self._relaxed > 0, self._relaxed, first)
        return period.limits.unmovable(setup, first, solution.excess, solution.duals)

    def _relax(self, setup: Setup, period: Period, solution: Solution) -> None:
        """Let the violations that do not answer to the devices stay, for nothing."""
        if len(solution.excess) == len(self._first_excess):
            allowed = np.maximum(self._first_excess, solution.excess) + tol.UNMOVED_PU / 2
            earlier = 0.0 if self._relaxed is None else self._relaxed
            self._relaxed = np.where(self._unmovable(setup, period, solution), allowed, earlier)

    def _adopt(self, period: Period, solution: Solution, sends: bool) -> None:
        model, target = self._model, solution.state.setpoints
        self._multipliers = solution.state.multipliers
        if sends:
            if self.is_alone:  # Go half way: other regions may be answering the same voltages.
                target = (period.state.setpoints + target) / 2
            self._ask(target - self._situation.measurement.conditions.fleet.state.preferred)
        sums = np.zeros((len(self._slopes), 2))
        if self._slopes.size:
            sums = model.flow.root_sums(self._slopes, solution.state, self._situation.measurement)
        if model.schedule.first and model.schedule.is_for(period.conditions):
            period, solution = model.schedule.first
        self.duals, multipliers = period.limits.in_own_units(solution.duals)
        self._record = Record(model.flow.prices(solution.state), multipliers, model.schedule.plan)
        below = model.area.ports[len(sums) :]
        self._at_roots = model.flow.node_prices(solution.state, below), sums

    def _rest(self) -> None:
        model, period = self._model, self._period
        self._multipliers = None
        self.duals, multipliers = period.limits.in_own_units(0 * period.limits.excess)
        self._record = Record(np.zeros((len(self.duals) // 2, 2)), multipliers, model.schedule.plan)
        self._at_roots = (
            np.zeros((model.area.port_counts.sum(), 2)),
            np.zeros((len(self._slopes), 2)),
        )

    def _ask(self, deviation: Floats) -> None:
        self._sent_positions = self._positions
        self._actuator.ask(Command(deviation, self._sent_positions))

    def _back_off(self, action: Action) -> None:
        measurement = self._model.measurement
        assert measurement is not None
        fleet = measurement.conditions.fleet
        preferred = fleet.state.preferred
        target = fleet.project(0 * preferred) - preferred
        if action == Action.RETREAT and self._safe is not None:
            target = self._safe
        if action != Action.LEAST_POWER:
            target = (measurement.setpoints - preferred + target) / 2
        self._ask(target)

    def answer(self, turn: Turn) -> None:
        measurement = self._model.measurement
        if measurement and (command := self._actuator.due(self._round, measurement)):
            turn.setpoints, turn.positions = command
        turn.record, self._record = self._record, None
        turn.child_prices, turn.root_sums = self._at_roots or (None, None)
