"""How the CC makes one plan: Newton on the duals of the linear model, then a verdict.

`Planner.plan` is a generator. It yields a request for each region and is sent their answers, so the
same steps run in lock step, over slow links, or inside an RC that has lost the CC.
"""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.control.frames import Frame, Kind
from voltfed.control.newton_area import (
    INNER_TOLERANCE,
    AreaPlan,
    Outlook,
    Stance,
    Summary,
    softness,
)
from voltfed.control.qp import dual_step
from voltfed.control.settings import OUTSIDE_PU, Settings
from voltfed.control.working_set import OWN, WorkingSet
from voltfed.network.area import Area
from voltfed.verdict import Verdict

MOST_ITERATIONS = 60
MOST_CRAWLS = 4
"""Steps cut to under 1% by the line search, after which a plan is posed again with damping."""
FIRST_REACH = 100.0
"""In `Settings.cost_scale` per pu^2: duals that take most devices across their whole range."""
STRAIN = 1e5
"""In the same unit: duals beyond which limits are taken to be out of reach."""
MOST_PLANS = 40
"""Plans for one load and one set of limits, after which the CC reports that it has stalled."""

Request = tuple[Kind, dict[int, list[ArrayLike]]]
Answers = dict[int, Frame]


@dataclass(frozen=True)
class Decision:
    kind: Kind
    """HOLD, COMMIT or RETREAT."""
    verdict: Verdict = Verdict.RUNNING
    attempt: int = 0


class Planner:
    def __init__(self, area: Area, settings: Settings) -> None:
        self.own = AreaPlan(area, settings)
        self._area, self._settings = area, settings
        self._gradient = settings.central_gradient(area)
        edges = 2 * np.concatenate([[0], np.cumsum(area.port_counts)])
        self._ports = [slice(a, b) for a, b in pairwise(edges)]
        self._sizes = (2 * area.port_counts).tolist()
        self._softness = softness(settings)
        self._strain = STRAIN * settings.cost_scale
        self._curvature = self._reach = self._changed_round = 0.0
        self._regions: list[int] | None = None
        self._judged_round: float | None = None
        self._plans = self._retreats = 0

    def plan(
        self, own: Summary, regions: dict[int, Summary]
    ) -> Generator[Request, Answers, Decision]:
        """Plan from the measurement behind these summaries, with the regions that gave one."""
        decision = yield from self._decide(own, regions)
        if decision.verdict != Verdict.RUNNING:
            self._judged_round = own.changed_round
        return decision

    def _decide(
        self, own: Summary, regions: dict[int, Summary]
    ) -> Generator[Request, Answers, Decision]:
        table = np.array([own, *regions.values()])
        total, worst = Summary(*table.sum(axis=0)), Summary(*table.max(axis=0))
        judged_before = self._judged_round not in (None, worst.changed_round)
        if total.restated or judged_before or list(regions) != self._regions:
            self._regions, self._judged_round = list(regions), None
            self._plans, self._curvature = 0, 0.0
            self._reach = FIRST_REACH * self._settings.cost_scale
        if total.solved < len(table):
            self._retreats += 1
            self._curvature = max(4 * self._curvature, 1.0)
            return Decision(Kind.RETREAT, attempt=self._retreats)
        self._retreats = 0
        noise = 3 * self._settings.noise_pu
        if worst.violation_pu <= max(1e-6, noise) and total.dual_sum == 0 == total.distance:
            return Decision(Kind.HOLD, Verdict.CONVERGED)
        if total.last_step > 0 and not noise:
            self._curvature = max(total.bend / total.last_step, 0.0)

        switched = worst.changed_round != self._changed_round and not total.restated
        self._changed_round = worst.changed_round
        outlooks, solved = yield from self._solve_within_reach(list(regions), total, switched)
        ahead, peak = Outlook(*outlooks.sum(axis=0)), Outlook(*outlooks.max(axis=0))
        gain = total.cost + total.penalty - ahead.cost - ahead.penalty
        self._plans += 1
        if peak.violation_pu > max(min(OUTSIDE_PU, worst.violation_pu / 3), 2e-6) + noise:
            settled = peak.relief_pu < OUTSIDE_PU / 2 and self._plans > 1
            settled &= (peak.violation_pu > OUTSIDE_PU) or (worst.violation_pu <= OUTSIDE_PU)
        else:
            settled = (
                worst.violation_pu <= peak.violation_pu + 1e-5
                and ahead.step <= 1e-6 * total.distance
                and abs(ahead.cost - total.cost) <= 1e-4 * total.cost
            )
        settled |= peak.change_pu <= max(1e-7, noise)
        releasing = ahead.cost == 0 and total.distance > 0
        within = worst.violation_pu <= OUTSIDE_PU + noise
        if solved and settled and not releasing:
            return Decision(Kind.HOLD, Verdict.CONVERGED if within else Verdict.INFEASIBLE)
        if self._plans > MOST_PLANS:
            return Decision(Kind.HOLD, Verdict.STALLED)
        return Decision(Kind.COMMIT if solved or gain > 0 else Kind.HOLD)

    def _solve_within_reach(
        self, regions: list[int], total: Summary, switched: bool
    ) -> Generator[Request, Answers, tuple[Floats, bool]]:
        """Each area's outlook, and whether the model was solved.

        Limits that cannot be met drive the duals so high that nearly every device is at a bound,
        and Newton crawls from one kink to the next. Damping the step as the duals grow keeps their
        effective sum within a reach, which widens while that stays easy. Once a tap or a capacitor
        has `switched`, the limits may be within reach again, so the plain problem is tried first.
        """
        strained = total.dual_sum > self._strain
        share, outlooks = 1.0, np.zeros(0)
        if strained and switched:
            strained, share = False, 0.0
        for _ in range(4):
            stance = Stance(self._curvature, afresh=False, dual_share=share)
            if strained:
                share = min(share, total.pressure / max(total.dual_sum, total.pressure, 1e-300))
                damping = max(total.pressure / self._reach - 1, self._curvature)
                stance = Stance(damping, self._plans == 0, share)
            outlooks, iterations = yield from self._solve(regions, stance)
            if iterations:
                easy = strained and iterations < 12 and stance.damping > self._curvature
                self._reach = min(self._reach * (10 if easy else 1), self._strain / 10)
                return outlooks, True
            self._reach /= 10 if strained else 1
            strained, share = True, 0.0
        return outlooks, False

    def _solve(
        self, regions: list[int], stance: Stance
    ) -> Generator[Request, Answers, tuple[Floats, int]]:
        """Maximise the model's dual: each area's outlook, and the iterations (0: gave up)."""
        answers = yield Kind.LINEARISE, {k: [np.array(stance)] for k in regions}
        schur = [np.zeros(0)] * len(self._sizes)
        added = {}
        for k in regions:
            schur[k], *added[k] = answers[k].read((-1,), (-1, self._sizes[k]), (-1, 2))
        self._gradient.update(self.own.measurement, schur)
        self._set = rows = WorkingSet(self._area, self._gradient, self.own, self._ports)
        rows.extend(self.own.begin(stance), added)

        _, w = yield from self._probe(regions, np.ones(1), rows.duals, moves_duals=False)
        length, w = 1.0, w[0]
        crawls = 0
        for iteration in range(1, MOST_ITERATIONS + 1):
            gradient, grams, outlooks = yield from self._move(regions, length, w)
            residual = np.where(rows.duals > 0, abs(gradient), gradient).max(initial=0)
            if rows.duals.sum() > self._strain * (1 + stance.damping):
                return outlooks, 0
            if residual <= INNER_TOLERANCE:
                return outlooks, iteration
            if crawls >= MOST_CRAWLS:
                break
            same_group = rows.group[:, None] == rows.group
            step = dual_step(
                rows.hessian(grams) + self._softness * same_group, gradient, rows.duals
            )
            bend = self._softness * step @ same_group @ step
            length, w = yield from self._search(regions, step, float(gradient @ step), bend)
            if length == 0:
                break
            crawls += length < 0.01
            rows.duals = np.maximum(rows.duals + length * step, 0)
        return outlooks, iteration * (residual <= 100 * INNER_TOLERANCE)

    def _probe(
        self, regions: list[int], lengths: Floats, step: Floats, moves_duals: bool = True
    ) -> Generator[Request, Answers, tuple[Floats, Floats]]:
        """The devices' part (T, 2) of the dual's gain and slope along `step`, and w (T, 2P)."""
        rows = self._set
        port_step = step @ rows.port_rows
        answers = yield (
            Kind.PROBE,
            {
                k: [lengths, port_step[self._ports[k]], step[rows.of(k)], [moves_duals]]
                for k in regions
            },
        )
        totals, _ = self.own.probe(lengths, rows.own_price(step), step[rows.of(OWN)] * moves_duals)
        w = np.zeros((len(lengths), len(port_step)))
        for k in regions:
            part, w[:, self._ports[k]] = answers[k].read(totals.shape, (len(w), self._sizes[k]))
            totals = totals + part
        return totals, w

    def _search(
        self, regions: list[int], step: Floats, slope: float, bend: float
    ) -> Generator[Request, Answers, tuple[float, Floats]]:
        """A length for `step`: 1 if that gains enough, else one just past the dual's maximum.

        Past it, because the maximum is where devices come off their bounds, and the next Hessian
        should see them.
        """
        lengths, low, low_gain = np.ones(1), 0.0, 0.0
        for _ in range(12):
            totals, w = yield from self._probe(regions, lengths, step)
            gains = totals[:, 0] + lengths * slope - bend * lengths**2 / 2
            slopes = totals[:, 1] + slope - bend * lengths
            if len(lengths) == 1 and (gains[0] >= slope / 4 or slopes[0] >= -1e-3 * slope):
                return 1.0, w[0]
            past = min(int(np.count_nonzero(slopes > 0)), len(lengths) - 1)
            if past:
                low, low_gain = lengths[past - 1], gains[past - 1]
            high = lengths[past]
            if low and (gains[past] >= 0.9 * low_gain or high - low < 1e-6 * high):
                return high, w[past]
            lengths = np.linspace(low, high, 9)[1:] if low else high * 3.0 ** np.arange(-7, 1)
        return 0.0, w[0]

    def _move(
        self, regions: list[int], length: float, w: Floats
    ) -> Generator[Request, Answers, tuple[Floats, dict[int, Floats], Floats]]:
        """Take the probed step and check all limits: the gradient, the Grams and the outlooks."""
        dv, x = self._gradient.forward(self.own.move(length), w)
        answers = yield Kind.MOVE, {k: [[length], x[self._ports[k]]] for k in regions}
        new, own_gradient, outlook = self.own.check(dv)
        outlooks, added, gradients, grams = [np.array(outlook)], {}, {OWN: own_gradient}, {}
        for k in regions:
            size = self._sizes[k]
            count = len(self._set.of(k)) + answers[k].size(1) // 2
            shapes = (count - len(self._set.of(k)), size), (-1, 2), (count,), (size + count,) * 2
            *added[k], gradients[k], grams[k], ahead = answers[k].read(*shapes, (len(outlook),))
            outlooks.append(ahead)
        self._set.extend(new, added)
        gradient = np.empty(len(self._set.owner))
        for k, part in gradients.items():
            gradient[self._set.of(k)] = part
        return gradient, grams, np.array(outlooks)
