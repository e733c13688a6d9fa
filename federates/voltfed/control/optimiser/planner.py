"""The work behind the tracking, as the top of the tree leads it: plans, taps and capacitors.

Each job begins with a survey of the newest measurements, solves programmes on the model alone, and
ends by handing its result to the tracker.
"""

import math
from collections import deque
from collections.abc import Callable

from voltfed.control.optimiser import barrier
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.lane import Exchange
from voltfed.control.optimiser.messages import (
    Outcome,
    PlanOrder,
    Progress,
    Request,
    Setup,
    Stage,
    Subject,
    Summary,
)
from voltfed.control.optimiser.search import Candidate, choose_positions
from voltfed.control.optimiser.verdicts import is_unresolved
from voltfed.control.settings import Settings
from voltfed.problem.limits.voltage import OUTSIDE_PU

Job = Callable[[], Exchange[int]]
"""Returns the candidate to hand over, or 0."""


class Planner:
    """Runs one job at a time. In a region that `is_alone` it takes on none."""

    def __init__(self, settings: Settings, is_alone: bool = False) -> None:
        self._settings, self.is_alone = settings, is_alone
        self._due: deque[Job] = deque()
        self._job: Job | None = None
        self._now = Summary()
        """At the job's survey."""
        self._jobs = self._candidates = self._moves = self._last_plan = self._next_round = 0
        self._is_cancelled = self._has_checked = self._doubts = False
        self.least_power_is_within = False
        """As `check_least_power` found."""

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    @property
    def is_done(self) -> bool:
        """It will hand nothing more over, until the task changes."""
        return not self._due and self._job in (None, self._check_least_power)

    def expect(self, now: Summary) -> None:
        """A new load step, or another change that calls for new plans."""
        self._moves = self._next_round = 0
        self._has_checked = self._doubts = self.least_power_is_within = False
        for job, is_wanted in ((self._plan_ahead, now.plans_ahead), (self._search, now.has_taps)):
            if is_wanted and job not in self._due and not self.is_alone:
                self._due.append(job)

    def begin(self, now: Summary) -> bool:
        """Begin the next job that is due, if it can. Returns whether it did."""
        if self._job or not self._due or now.taps_pending or now.round < self._next_round:
            return False
        self._job, self._is_cancelled = self._due.popleft(), False
        return True

    def cancel(self) -> None:
        """The feeder needs no control after all."""
        self._due.clear()
        self._is_cancelled = True

    def check_least_power(self) -> None:
        """Once in a task. The paper's gradients cannot be linearised away from a measurement."""
        is_possible = self._settings.gradient == "exact" and not self.is_alone
        if is_possible and not (self._has_checked or self._job):
            self._job, self._has_checked = self._check_least_power, True

    def lead(self) -> Exchange[None]:
        while True:
            while self._job is None:
                yield None
            self._jobs += 1
            chosen = (yield from self._job()) if (yield from self._survey()) else 0
            chosen = 0 if self._is_cancelled else chosen
            yield Request(Setup(), PlanOrder(Stage.HAND_OVER, self._jobs, parent=chosen))
            self._job = None

    def _survey(self) -> Exchange[bool]:
        """Returns whether the job can go on. If the areas' measurements do not make one whole, as
        when some have seen the next load step and some have not, it is put off."""
        report = yield Request(Setup(), PlanOrder(Stage.SURVEY, self._jobs))
        assert report.summary is not None and self._job is not None
        self._now = now = report.summary
        if not (now.diverged or now.taps_pending or now.earliest_step != now.latest_step):
            return True
        if self._job == self._check_least_power:
            self._has_checked = False
        elif self._job not in self._due:
            self._due.appendleft(self._job)
        self._next_round = now.round + 1
        return False

    def _plan_ahead(self) -> Exchange[int]:
        """Each pass is linearised where the last left each period."""
        best = 0
        for _ in range(tol.MOST_PASSES):
            order = PlanOrder(subject=Subject.HORIZON, parent=self._last_plan)
            plan = yield from self._solve(order, tol.HORIZON_GAP)
            if not plan.is_solved:
                self._last_plan = 0
                if order.parent:  # Try a cold start.
                    continue
                break
            best = self._last_plan = plan.number
            predicted = plan.outcome
            is_rough = predicted.voltage_change_pu > tol.FAR_RELIABLE_PU
            if not (is_rough or predicted.wasteful or is_unresolved(predicted, plan.gap)):
                break
        return best

    def _search(self) -> Exchange[int]:
        """It searches again at the next measurement after a move. It also does so once if it
        stayed put far from the optimum, where the linear model misjudges what staying costs."""
        stay = yield from self._solve(PlanOrder(subject=Subject.STAY))
        if not stay.is_solved:
            return 0
        best = yield from choose_positions(self._solve, stay)
        is_far = stay.outcome.voltage_change_pu > tol.RELIABLE_PU
        self._doubts = best is stay and is_far and not self._doubts
        self._moves += best is not stay
        if (best is not stay or self._doubts) and self._moves < tol.MOST_MOVES:
            self._next_round = self._now.round + 1
            if self._search not in self._due and not self._is_cancelled:
                self._due.append(self._search)
        return 0 if best is stay else best.number

    def _check_least_power(self) -> Exchange[int]:
        """Newton's method on the power flow, until its next step cannot change the answer."""
        around = 0
        for _ in range(tol.MOST_PASSES):
            found = yield from self._solve(PlanOrder(subject=Subject.LEAST_POWER, around=around))
            around, predicted = found.number, found.outcome
            if predicted.voltage_change_pu < max(predicted.violation, tol.RELIABLE_PU):
                self.least_power_is_within = found.is_solved and predicted.violation <= OUTSIDE_PU
                break
        return 0

    def _solve(self, order: PlanOrder, share: float = tol.SEARCH_GAP) -> Exchange[Candidate]:
        """Pose a programme, and iterate until its gap is that `share` of the cost."""
        self._candidates += 1
        now = self._now
        order = order._replace(stage=Stage.SOLVE, job=self._jobs, load_step=now.latest_step)
        if order.subject == Subject.HORIZON:  # Its objective is the bill of all periods.
            now = now._replace(
                network_cost=0.0, device_cost=now.device_cost + abs(now.network_cost)
            )
        setup, step, least = barrier.cold_start(self._candidates, now), None, math.inf
        for _ in range(tol.MOST_ITERATIONS):
            progress = (yield Request(setup, order, step)).progress or Progress(broken=True)
            cost = barrier.cost_at_stake(now, progress)
            accuracy = barrier.Accuracy(share, cost, tol.SEARCH_CLIP_PU)
            least_gap = accuracy.gap if progress.took_step else tol.WARM_GAP * cost
            step = barrier.next_step(setup, progress, least_gap)
            least = barrier.least_gap_so_far(least, progress)
            is_solved = barrier.is_solved(progress, accuracy, least) or not progress.pairs
            if not setup.is_strained and progress.pairs and barrier.is_astray(setup, progress):
                self._candidates += 1
                setup, step = barrier.strained_start(self._candidates, setup), None
            elif is_solved or progress.broken:
                break
        found = None
        if is_solved and not progress.broken:
            found = (yield Request(setup, order._replace(stage=Stage.ASSESS), step)).outcome
        outcome = (found or Outcome())._replace(penalty=progress.penalty)
        return Candidate(setup.start, outcome, found is not None, share * cost)
