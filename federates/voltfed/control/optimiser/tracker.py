"""The main loop, at the top of the tree: a Newton step on the newest measurements, again and again.

With ideal links iterations take no time, so each round's programme is solved before the devices
move. In *real time*, which is over other links or with a cap on the iterations in a round, they
move as the iterations go, and each iteration is linearised at the newest measurement.
"""

import math
from dataclasses import dataclass

from voltfed.control.optimiser import barrier, verdicts
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.lane import Exchange, Lane
from voltfed.control.optimiser.messages import (
    Action,
    Outcome,
    Progress,
    Report,
    Request,
    Setup,
    Step,
    Summary,
    TrackOrder,
)
from voltfed.control.optimiser.planner import Planner
from voltfed.control.settings import Settings
from voltfed.verdict import Verdict


@dataclass
class _Task:
    """The control of one load under one set of limits: as a rule, one load step."""

    first: Summary
    iterations: int = 0
    solves: int = 0
    corrections: int = 0
    awaits_verdict: bool = False
    """It has settled, and its last set-points are on their way."""
    has_tried_least_power: bool = False
    verdict_changed_round: int | None = None
    """The `Summary.changed_round` under which it had its verdict."""


class Tracker:
    """Turns each report of its `lane` into the next request, and tells the `planner` of news."""

    def __init__(self, lane: Lane[TrackOrder], settings: Settings, planner: Planner) -> None:
        self._lane, self._settings, self._planner = lane, settings, planner
        self._noise_band_pu = tol.NOISE_DEVIATIONS * settings.noise_pu
        self._now = Summary(restated_round=-1)
        self._last: Outcome | None = None
        """Of the last step that was taken."""
        self._setup, self._task = Setup(), _Task(self._now)
        self._starts = lane.request.setup.start
        self._steps_since_start = self._steps_on_model = self._requests_since_plan = 0
        self._least_gap = math.inf
        """Of the steps on the present linearisation."""
        self._retreats = 0
        self._awaited_round = 0
        """Until this round, no measurement counts unless it shows the last set-points."""

    def lead(self) -> Exchange[None]:
        """Yielding a request sends it down the tree, and gives the whole tree's report."""
        request = None
        while True:
            report = yield request
            self._take_in(report)
            request = yield from self._answer(report.progress, report.outcome)
            is_planned = self._planner.is_done
            self._requests_since_plan = self._requests_since_plan + 1 if is_planned else 0

    def _answer(self, progress: Progress | None, predicted: Outcome | None) -> Exchange[Request]:
        """One turn of the main loop. The linear model has `predicted` the last step's effect."""
        now, setup = self._now, self._setup

        # Is there anything to solve?
        if now.unconfirmed and self._lane.round < self._awaited_round:
            return self._wait(Action.NONE)
        if now.diverged:
            return self._retreat()
        if verdicts.is_at_rest(now, self._noise_band_pu):
            return self._rest()

        # Is there an iterate to go on from?
        has_new_plan = yield from self._plan()
        if progress is None or barrier.needs_cold_start(setup, now):
            return self._start(barrier.cold_start(self._starts + 1, now))
        if barrier.is_astray(setup, progress) and (restart := self._start_again(progress)):
            return restart
        if has_new_plan:
            return Request(setup, TrackOrder())  # The areas pose what they were handed.

        # Choose the barrier, and step until the programme is solved.
        step = barrier.next_step(setup, progress, barrier.warm_gap(now, progress, self._last))
        if predicted is None or predicted.round < now.changed_round:
            return self._iterate(step)
        accuracy = barrier.accuracy_for(now, progress, predicted, self._task.solves)
        is_outdated = predicted.round < now.round
        if not is_outdated:
            step = barrier.next_step(setup, progress, accuracy.gap)
        if not barrier.is_solved(progress, accuracy, self._least_gap):
            return self._iterate(step)

        # Is the feeder there already? If not, send it there.
        if correction := self._correct(predicted, accuracy.gap):
            return correction
        if verdicts.is_settled(now, predicted, progress, self._task.solves, self._noise_band_pu):
            return (yield from self._conclude(step))
        return self._iterate(step) if is_outdated else self._move(step, is_solved=True)

    def _take_in(self, report: Report) -> None:
        """Notice a checkpoint, a new task, and a new measurement."""
        assert report.summary is not None
        before, now = self._now, report.summary
        self._now, self._last = now, report.outcome or self._last
        is_saved = now.saved_step != before.saved_step and not self._settings.is_real_time
        if is_saved:  # Forget the past, so that a run which is resumed here repeats this one.
            self._setup, self._last = Setup(), None
        is_restated = now.restated_round != before.restated_round
        is_reopened = self._task.verdict_changed_round not in (None, now.changed_round)
        if is_saved or is_restated or is_reopened:
            self._task, self._setup = _Task(now), self._setup._replace(damping=0.0)
            self._planner.expect(now)
        if now.round != before.round:
            self._steps_on_model, self._least_gap = 0, math.inf
            if not self._noise_band_pu:
                self._setup = barrier.damped(self._setup, now, self._last)
        self._least_gap = barrier.least_gap_so_far(self._least_gap, report.progress)
        if not now.diverged:
            self._retreats = 0
        if not now.unconfirmed:
            self._awaited_round = 0

    def _plan(self) -> Exchange[bool]:
        """Have the planner begin what is due. Returns whether it has also finished that."""
        if not self._planner.is_done:  # What it hands over will make a new start of the task.
            self._task.solves = 0
            self._task.iterations = min(self._task.iterations, tol.EAGER_ITERATIONS)
        has_finished = False
        while self._planner.begin(self._now):
            has_finished = yield from self._await_planner()
        return has_finished

    def _await_planner(self) -> Exchange[bool]:
        """Wait for the planner, unless that would take time. Returns whether it is free."""
        while self._planner.is_busy and not self._settings.is_real_time:
            yield None
        return not self._planner.is_busy

    # The requests

    def _start(self, setup: Setup, action: Action = Action.NONE) -> Request:
        self._setup, self._starts, self._steps_since_start = setup, setup.start, 0
        self._task.iterations += 1
        return Request(setup, TrackOrder(action))

    def _iterate(self, step: Step) -> Request:
        """Take the step. In real time the devices move too, unless that is needless."""
        is_wanted = not (self._task.awaits_verdict or self._is_premature(step))
        if (self._lane.is_last and is_wanted) or self._is_endless() or self._has_stalled():
            return self._move(step, is_solved=False)
        action = Action.MOVE if self._settings.lag_rounds and is_wanted else Action.NONE
        return self._stepping(TrackOrder(action, keeps_model=self._is_patient()), step)

    def _move(self, step: Step, is_solved: bool) -> Request:
        """Take the step, send it to the devices, and wait for the next measurement."""
        if self._has_stalled():
            return self._verdict(Verdict.STALLED, Action.HOLD)
        self._task.awaits_verdict = False
        is_patient, is_done = self._is_patient(), is_solved or self._is_endless()
        if is_patient and is_done:
            self._await_grid()
        self._task.solves += is_done and (is_patient or not self._settings.is_real_time)
        order = TrackOrder(Action.MOVE, is_solved, is_patient and not is_done)
        return self._stepping(order._replace(judged_round=self._now.round), step, self._now.round)

    def _stepping(self, order: TrackOrder, step: Step, after_round: int = 0) -> Request:
        self._task.iterations += 1
        self._steps_since_start += 1
        self._steps_on_model += 1
        return Request(self._setup, order, step, after_round)

    def _wait(self, action: Action, step: Step | None = None) -> Request:
        """Ask for the next report to be of a new measurement."""
        return Request(self._setup, TrackOrder(action), step, self._now.round)

    def _verdict(self, verdict: Verdict, action: Action) -> Request:
        self._task.verdict_changed_round, self._task.awaits_verdict = self._now.changed_round, False
        order = TrackOrder(action, verdict=verdict, judged_round=self._now.round)
        return Request(self._setup, order, None, self._now.round)

    def _rest(self) -> Request:
        self._planner.cancel()
        if not self._settings.is_real_time:  # There, the iterate is kept warm for the next cloud.
            self._setup = Setup()
        if verdicts.is_current(self._now):
            return self._verdict(Verdict.CONVERGED, Action.REST)
        return self._wait(Action.REST)

    def _conclude(self, step: Step) -> Exchange[Request]:
        """The verdict on a feeder that has settled, once nothing more is on its way to it."""
        # It takes one request to pose what the planner has handed over, and one to step on that.
        if not verdicts.is_current(self._now) or self._requests_since_plan < 2:
            if not self._settings.is_real_time:
                return self._iterate(step)
            self._task.awaits_verdict = self._planner.is_done
            return self._wait(Action.HOLD, step)
        if verdicts.is_within_limits(self._now, self._noise_band_pu):
            return self._verdict(Verdict.CONVERGED, Action.HOLD)
        return (yield from self._confirm_infeasible(step))

    # The safeguards

    def _confirm_infeasible(self, step: Step) -> Exchange[Request]:
        """The least violation is only a local one. Past the peak of a voltage curve a little less
        power is worse and much less is better, so look at the least power too."""
        self._planner.check_least_power()
        if not (yield from self._await_planner()):
            return self._wait(Action.HOLD, step)
        if not self._planner.least_power_is_within:
            return self._verdict(Verdict.INFEASIBLE, Action.HOLD)
        if self._task.has_tried_least_power:
            return self._verdict(Verdict.STALLED, Action.HOLD)
        self._task.has_tried_least_power, self._setup = True, Setup()
        self._await_grid()
        return self._wait(Action.LEAST_POWER)

    def _retreat(self) -> Request:
        """Back off from a power flow that has diverged, and take shorter steps from there."""
        setup = self._setup
        self._setup = setup._replace(damping=max(2 * setup.damping, setup.marginal_price / 2))
        self._retreats += 1
        self._await_grid()
        return self._wait(Action.RETREAT if self._retreats <= tol.MOST_RETREATS else Action.HALVE)

    def _await_grid(self) -> None:
        """Over late links, the next measurements are still from before the devices were sent off.
        The wait has an end, as the set-points may never arrive."""
        self._awaited_round = self._lane.round + round(tol.AWAITED_LAGS * self._settings.lag_rounds)

    def _correct(self, predicted: Outcome, gap: float) -> Request | None:
        """Solve again, if the solution has shown the areas how to pose the programme better."""
        if self._task.corrections >= tol.MOST_CORRECTIONS:
            return None
        if verdicts.spends_in_vain(self._task.first, predicted):
            self._task.corrections += 1
            return self._start(barrier.cold_start(self._starts + 1, self._now), Action.RELAX)
        if verdicts.is_unresolved(predicted, gap):
            self._task.corrections += 1
            return Request(self._setup, TrackOrder(Action.REFINE))
        if barrier.is_overdamped(self._setup, predicted):
            self._task.corrections += 1
            self._setup = self._setup._replace(damping=predicted.nodal_price)
            return Request(self._setup, TrackOrder())
        return None

    def _is_premature(self, step: Step) -> bool:
        """A high barrier pushes the devices towards mid-range. A feeder that is within its limits
        is better left alone until the gap is below the cost that could be saved."""
        now = self._now
        at_stake = abs(now.device_cost) + tol.STEERABLE * abs(now.network_cost)
        is_within = verdicts.is_within_limits(now, self._noise_band_pu)
        return is_within and step.barrier * now.pairs > at_stake

    def _is_patient(self) -> bool:
        """Linearising anew at every step is quickest, but a hard programme can then keep moving
        away. So in a task that lasts, each programme is solved before the next is posed."""
        return self._settings.is_real_time and self._task.iterations >= tol.EAGER_ITERATIONS

    def _start_again(self, progress: Progress) -> Request | None:
        """For an iterate that has gone astray: strained if the feeder is outside its limits, and
        cold if it shows that they can be met. One of the same kind as the last would only repeat
        that, so it is first given time."""
        setup, number = self._setup, self._starts + 1
        is_outside = not verdicts.is_within_limits(self._now, self._noise_band_pu)
        has_had_time = self._steps_since_start >= tol.RESTART_ITERATIONS
        is_due = progress.broken or has_had_time or is_outside != setup.is_strained
        if not is_due or self._has_stalled():
            return None
        cold = barrier.cold_start(number, self._now)
        return self._start(barrier.strained_start(number, setup) if is_outside else cold)

    def _is_endless(self) -> bool:
        return self._steps_on_model >= tol.MOST_ITERATIONS

    def _has_stalled(self) -> bool:
        """A region that is out of reach, or alone, gives no verdict: it keeps trying."""
        task, planner = self._task, self._planner
        is_late = task.solves > tol.MOST_SOLVES or task.iterations > tol.MOST_TASK_ITERATIONS
        return is_late and planner.is_done and not (self._now.incomplete or planner.is_alone)
