"""One round's plan, as the controller at the top of the tree leads it: solve, then judge."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.optimiser.excess import UNMOVED
from voltfed.control.optimiser.iteration import Goal, InteriorPoint
from voltfed.control.optimiser.judging import is_at_rest, is_settled
from voltfed.control.optimiser.messages import Decision, Outcome, Pose, Summary, unpacked
from voltfed.control.optimiser.period import TIE_BREAK
from voltfed.control.optimiser.search import Candidate, choose_positions
from voltfed.control.optimiser.subtree import Exchange, Subtree
from voltfed.control.settings import Settings
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed.verdict import Verdict

MOST_PLANS = 40
"""For one load and one set of limits; after that the run is reported as stalled."""
MOST_MOVES = 3
"""Plans that may move taps or capacitors in one load step, so that they cannot hunt."""
MOST_PASSES = 6
"""Solves of one programme, while its linearisation or the users' own kinds are refined."""
NEXT_PLAN, NEXT_STEP, NEXT_BRANCH, NEXT_HORIZON = 0.01, 0.3, 10.0, 3e-4
"""`Goal.warmth` after a plan that gained all its cost, for a new load step, in a search, and for a
horizon that has moved on."""
SEARCH_GAP, HORIZON_GAP = 3e-4, 1e-6
"""Relative gaps: a tenth of what a move must save; and 0.1% of a saving that is 0.1% of the
bill."""
REACH = 1e4
"""Where limits cannot be met, their duals swamp the cost, and plans can swing from corner to
corner. From the fourth on, a plan is damped until the duals' sum is this many cost scales, and then
less."""


@dataclass
class _Task:
    """The planning for one load and one set of limits."""

    caps: Floats
    """The worst violation of each kind when it began."""
    plans: int = 0
    moves: int = 0
    may_move: bool = True
    capped: bool = False
    released: bool = False
    damping: float = 0.0
    warmth: float = NEXT_STEP
    judged_round: float | None = None
    """That of the conditions under which it had its verdict."""


class Planner:
    """With `alone`, it leads a region that has lost the controller above it."""

    def __init__(self, subtree: Subtree, settings: Settings, alone: bool = False) -> None:
        self._subtree, self._alone = subtree, alone
        self._noise_pu = 3 * settings.noise_pu
        self._solvers = InteriorPoint(subtree), InteriorPoint(subtree)
        """For the present step, and for the horizon."""
        self._task = _Task(np.zeros(0))
        self._now = Summary(saved_step=-1)
        self._candidates = self._retreats = 0
        self._strained = False
        """The last programme's limits could not be met, or could not from an ordinary start."""

    def plan(self, now: Summary, worst: Floats) -> Exchange[Decision]:
        """From the measurement behind `now`, which violates each kind of limit by `worst`."""
        if restarted := now.saved_step != self._now.saved_step:
            self._strained = False
            for solver in self._solvers:
                solver.forget()
        if restarted or now.restated or self._task.judged_round not in (None, now.changed_round):
            self._task = _Task(worst)
        task, self._now, self._candidates = self._task, now, 0
        self._retreats = self._retreats + 1 if now.diverged else 0
        if now.diverged:
            task.damping, task.caps = max(4 * task.damping, 1.0), worst + 1e3
            return Decision(retreat=self._retreats, verdict=Verdict.RUNNING)
        if is_at_rest(now, self._noise_pu):
            decision = Decision(release=1, verdict=Verdict.CONVERGED)
        else:
            if now.last_step > 0 and not self._noise_pu:  # The curvature that the model left out.
                task.damping = max(now.model_error / now.last_step, 0.0)
            decision = self._judge((yield from self._best()))
        if decision.verdict != Verdict.RUNNING:
            task.judged_round = now.changed_round
        return decision

    def _judge(self, best: Candidate) -> Decision:
        now, task, ahead = self._now, self._task, best.outcome
        task.plans += 1
        within, stay = now.violation <= OUTSIDE_PU + self._noise_pu, Decision(candidate=best.number)
        # A region alone goes half way: others may be answering the same voltages.
        go = stay._replace(share=0.5 if self._alone else 1, verdict=Verdict.RUNNING)
        asked_before, task.released = task.released, best.released
        if best.released:  # Asking twice will not help a device that does not get there.
            arrived = asked_before and within
            return (
                Decision(release=1, verdict=Verdict.CONVERGED)
                if arrived
                else go._replace(release=1)
            )
        if ahead.moves > 0.5 or (
            now.plans_ahead and task.plans == 1 and ahead.step > 1e-9 * now.cost_scale
        ):
            return go
        if now.uncontrolled and not within and self._is_worse(best):
            return stay._replace(verdict=Verdict.INFEASIBLE)
        if best.converged and is_settled(now, ahead, task.plans, self._noise_pu):
            return stay._replace(verdict=Verdict.CONVERGED if within else Verdict.INFEASIBLE)
        if task.plans > MOST_PLANS and not (self._alone or now.incomplete):
            return stay._replace(verdict=Verdict.STALLED)
        return go

    def _is_worse(self, candidate: Candidate) -> bool:
        return bool((candidate.worst > self._task.caps + UNMOVED).any())

    def _best(self) -> Exchange[Candidate]:
        now, task = self._now, self._task
        if now.plans_ahead and task.plans == 0:
            for _ in range(MOST_PASSES):
                best = yield from self._refined(horizon=1)
                if best.outcome.unreliable <= 1:
                    break
            if not now.has_steps:
                return best
        best = yield from self._refined()
        if not task.capped and self._is_worse(best):
            task.capped = True
            best = yield from self._refined()
        if now.has_steps and task.may_move and not best.released:
            stay, best = best, (yield from choose_positions(self._solve, best))
            task.moves += best is not stay
            was_far = task.plans == 0 and stay.outcome.unreliable > 1
            task.may_move = task.moves < MOST_MOVES and (best is not stay or was_far)
        return best

    def _refined(self, **fields: float) -> Exchange[Candidate]:
        """As `_solve`, and again while the areas say that they can pose it better."""
        now, task = self._now, self._task
        for _ in range(MOST_PASSES):
            found = yield from self._solve(**fields)
            task.warmth = min(max(NEXT_PLAN * found.solved.gain**2, 1e-5), NEXT_PLAN)
            dearer = found.outcome.device_cost > 1.1 * now.device_cost + 1e-9 * now.cost_scale
            if found.outcome.excused and dearer:
                task.warmth = np.inf
            elif found.outcome.unresolved > 3 * found.solved.tolerance:
                task.warmth = 1.0
            else:
                break
        return found

    def _solve(self, **fields: float) -> Exchange[Candidate]:
        """Pose a programme with these fields of `Pose`, and solve it."""
        now, task = self._now, self._task
        scale = now.cost_scale or 1.0
        level = (now.linear_scale or scale) / max(now.range_kw, 1e-3)
        searching, ahead, may_move = (
            "positions" in fields,
            "horizon" in fields,
            now.has_steps and task.may_move,
        )
        damping = task.damping
        if self._strained and task.plans >= 3 and not may_move:
            damping = max(damping, now.penalty_slope / REACH * 3.0 ** (task.plans - 5))
        pose = Pose(self._candidates, scale, max(now.marginal, level), level, damping, **fields)
        pose = pose._replace(may_move=may_move, alone=self._alone, capped=task.capped and not ahead)
        self._candidates += 1
        pairs, *_ = yield from self._subtree.pose(pose, task.caps)
        goal = Goal(
            cost_scale=scale,
            baseline=0.0 if ahead else now.network_cost,
            present=scale if ahead else now.device_cost + TIE_BREAK * now.distance,
            violation=now.violation,
            pull=now.pull,
            warmth=NEXT_BRANCH if searching else NEXT_HORIZON if ahead else task.warmth,
            strained=self._strained,
            tolerance=HORIZON_GAP if ahead else SEARCH_GAP if searching else None,
            may_release=not (now.has_other_costs or searching),
        )
        solved = yield from self._solvers[ahead].solve(int(np.asarray(pairs)), goal)
        outcome, worst = unpacked(Outcome, solved.outcome)
        self._strained = outcome.penalty > scale
        return Candidate(int(pose.number), outcome, worst, solved)
