"""One round's plan, as the controller at the top of the tree leads it: solve, then judge."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.optimiser.iteration import Goal, InteriorPoint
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
WARM = 0.01
"""The next plan's problem differs from this one's by about this much of the gain, squared."""
REACH = 1e4
"""Where limits cannot be met, their duals swamp the cost, and a plan would throw every device at the
least gain. A step is then damped until the duals' sum is this many cost scales, or fewer once the
plans drag on."""
NEGLIGIBLE = 1e-12
"""In cost scales: a millionth of the devices' range, squared."""
MET_PU = 1e-5
"""A measurement this near its plan's violation has arrived: a tenth of a limit's tolerance."""


class Planner:
    """With `alone`, it leads a region that has lost the controller above it."""

    def __init__(self, subtree: Subtree, settings: Settings, alone: bool = False) -> None:
        self._subtree, self._settings, self._alone = subtree, settings, alone
        self.solver = InteriorPoint(subtree)
        self._saved_step = self._judged_round = -1.0
        self._retreats, self._strained = 0, False
        self._begin(np.zeros(0))

    def _begin(self, worst: Floats) -> None:
        """A new load, or new limits, which the feeder now violates by `worst`."""
        self._plans = self._moves = 0
        self._damping, self._warmth = 0.0, 0.3
        self._caps, self._capped = worst, False
        self._may_move, self._released = True, False

    def plan(self, now: Summary, worst: Floats) -> Exchange[Decision]:
        if now.saved_step != self._saved_step:
            self._saved_step = now.saved_step
            self._strained = False
            self.solver.forget()
        if now.restated or self._judged_round not in (-1, now.changed_round) or not self._caps.size:
            self._begin(worst)
            self._judged_round = -1
        if now.diverged:
            self._retreats += 1
            self._damping, self._caps = max(4 * self._damping, 1.0), worst + np.inf
            return Decision(retreat=self._retreats, verdict=Verdict.RUNNING)
        self._retreats = 0
        self._now, self._number = now, 0
        self._negligible = NEGLIGIBLE * now.cost_scale
        decision = yield from self._decide(now)
        if decision.verdict != Verdict.RUNNING:
            self._judged_round = now.changed_round
        return decision

    def _decide(self, now: Summary) -> Exchange[Decision]:
        noise = 3 * self._settings.noise_pu
        if (
            now.violation <= max(1e-6, noise)
            and now.distance <= self._negligible
            and not now.has_other_costs
        ):
            return Decision(release=1, verdict=Verdict.CONVERGED)
        if now.last_step > 0 and not noise:
            self._damping = max(now.model_error / now.last_step, 0.0)
        best = yield from self._best(now)
        self._plans += 1
        ahead, adopt = best.outcome, Decision(candidate=best.number)
        # A region alone goes half way: others may be answering the same voltages.
        go = adopt._replace(share=0.5 if self._alone else 1, verdict=Verdict.RUNNING)
        again, self._released = self._released, best.released
        if best.released:  # Asking twice will not help a device that does not get there.
            arrived = again and now.violation <= OUTSIDE_PU
            return (
                Decision(release=1, verdict=Verdict.CONVERGED)
                if arrived
                else go._replace(release=1)
            )
        if ahead.moves > 0.5 or (now.plans_ahead and self._plans == 1 and ahead.change > 1e-7):
            return go
        within = now.violation <= OUTSIDE_PU + noise
        if now.uncontrolled and not within and (best.worst > self._caps + OUTSIDE_PU / 2).any():
            return adopt._replace(verdict=Verdict.INFEASIBLE)  # Taking control would do harm.
        if best.converged and self._settled(now, ahead, noise):
            return adopt._replace(verdict=Verdict.CONVERGED if within else Verdict.INFEASIBLE)
        stalled = self._plans > MOST_PLANS and not (self._alone or now.incomplete)
        return adopt._replace(verdict=Verdict.STALLED) if stalled else go

    def _settled(self, now: Summary, ahead: Outcome, noise: float) -> bool:
        """Whether the plan would gain too little to be worth a round."""
        if ahead.change <= max(1e-7, noise) and (noise or ahead.step <= 1e-6 * now.distance):
            return True
        if ahead.violation > max(min(OUTSIDE_PU, now.violation / 3), 2e-6) + noise:
            hopeless = ahead.violation > OUTSIDE_PU or now.violation <= OUTSIDE_PU
            return hopeless and ahead.relief < OUTSIDE_PU / 2 and self._plans > 1
        gain = now.device_cost + now.network_cost - ahead.device_cost - ahead.network_cost
        patience = 1 if self._plans <= 5 else 5
        allowed = patience * (1e-4 * abs(now.device_cost) + 1e-5 * abs(now.network_cost))
        allowed += 1e-3 * TIE_BREAK * (now.distance + now.linear_scale) + self._negligible
        needless = TIE_BREAK * (0.9 * now.distance - ahead.distance)
        # Where all costs are quadratic the optimum is one point, and the set-points must settle too.
        only_quadratic = (
            not now.has_other_costs
            and now.device_cost >= 0.999 * now.distance
            and not now.linear_scale
        )
        still = (
            not only_quadratic or ahead.step <= patience**2 * 1e-6 * now.distance + self._negligible
        )
        return (
            now.violation <= ahead.violation + MET_PU
            and max(abs(gain), needless) <= allowed
            and still
        )

    def _best(self, now: Summary) -> Exchange[Candidate]:
        around = -1
        if now.plans_ahead and self._plans == 0:
            for _ in range(MOST_PASSES):
                best = yield from self._solve(horizon=1)
                if best.outcome.unreliable <= 1:
                    break
            if not now.has_steps:
                return best
        best = yield from self._solve(around=around)
        if not self._capped and (best.worst > self._caps + OUTSIDE_PU / 2).any():
            self._capped = True
            best = yield from self._solve()
        if now.has_steps and self._may_move and not best.released:
            stay, best = best, (yield from choose_positions(self._solve, best))
            self._moves += best is not stay
            first_guess = self._plans == 0 and stay.outcome.unreliable > 1
            self._may_move = self._moves < MOST_MOVES and (best is not stay or first_guess)
        return best

    def _solve(self, **fields: float) -> Exchange[Candidate]:
        """Pose a programme with these fields of `Pose`, and solve it."""
        now = self._now
        scale = now.cost_scale or 1.0
        level = (now.linear_scale or scale) / max(now.range_kw, 1e-3)
        searching, ahead = "positions" in fields, "horizon" in fields
        passes = 0
        while True:
            damping = self._damping
            if self._strained and not (ahead or (now.has_steps and self._may_move)):
                damping = max(damping, now.penalty_slope / REACH * 3 ** max(self._plans - 5, 0))
            pose = Pose(
                self._number, scale, max(now.marginal, level), level, damping,
                may_move=now.has_steps and self._may_move, alone=self._alone, capped=self._capped and not ahead, **fields,
            )  # fmt: skip
            self._number += 1
            pairs, *_ = yield from self._subtree.pose(pose, self._caps.clip(max=1e3))
            goal = Goal(
                cost_scale=scale,
                baseline=0.0 if ahead else now.network_cost,
                present=scale if ahead else now.device_cost + TIE_BREAK * now.distance,
                violation=now.violation,
                warmth=10 if searching else self._warmth,
                strained=self._strained,
                tolerance=1e-6 if ahead else 3e-4 if searching else None,
                may_release=not (now.has_other_costs or searching),
            )
            solved = yield from self.solver.solve(int(np.asarray(pairs)), goal)
            if solved is None:
                self._strained = True
                continue
            passes += 1
            outcome, worst = unpacked(Outcome, solved.outcome)
            self._strained = outcome.penalty > scale
            if not searching:
                self._warmth = min(max(WARM * solved.gain**2, 1e-5), WARM)
            wasteful = (
                outcome.excused and outcome.device_cost > 1.1 * now.device_cost + 1e-9 * scale
            )
            if (
                searching
                or passes == MOST_PASSES
                or not (wasteful or outcome.unresolved > 3 * solved.tolerance)
            ):
                break
            self._warmth = np.inf if wasteful else 1.0
        return Candidate(int(pose.number), outcome, worst, solved.converged, solved.released)
