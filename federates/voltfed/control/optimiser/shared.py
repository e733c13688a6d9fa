"""What several feeders share: the limits on their total import, and its price."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.frames import Record
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser.excess import Excess, penalty_slope
from voltfed.control.optimiser.messages import KINDS_OF_LIMIT, Decision, Outcome, Pose, Summary
from voltfed.problem.affine import Affine
from voltfed.problem.limits.base import Bounds
from voltfed.problem.programme import NETWORK, Programme


@dataclass(frozen=True)
class SharedTerms:
    head_kw: tuple[float, float] | None = None
    head_kvar: tuple[float, float] | None = None
    kva: float | None = None
    energy_price: float = 0.0


class SharedModel:
    """The hub's area. Its unknowns are the change of each feeder's import, in kW and kvar."""

    def __init__(self, terms: SharedTerms, feeders: int) -> None:
        self._terms, self._feeders = terms, feeders
        self.duals: Floats = np.zeros(0)
        self.record: Record | None = None
        self._prediction: tuple[Floats, Floats] | None = None
        self._candidates: dict[int, tuple[Floats, Floats]] = {}

    def summarise(
        self, measurement: Measurement | None, below: Summary | None, alone: bool
    ) -> Floats:
        below = below or Summary()
        own, prediction, self._prediction = Summary(round=below.round), self._prediction, None
        if below.diverged:
            return np.append(own, np.zeros(len(KINDS_OF_LIMIT)))
        terms, columns = self._terms, 2 * np.arange(self._feeders)
        self._kw = kw = Affine.unknowns(columns).sum() + below.head_kw
        kvar = Affine.unknowns(columns + 1).sum() + below.head_kvar
        limits = [
            Bounds(kind, ("feeders",), power, sides[1], sides[0])
            for kind, power, sides in (
                ("head_kw", kw, terms.head_kw),
                ("head_kvar", kvar, terms.head_kvar),
            )
            if sides
        ]
        limits += [Bounds("kva", ("feeders",), kw + 1j * kvar, terms.kva)] if terms.kva else []
        self._limits = Excess(limits)
        excess, price = self._limits.values, terms.energy_price
        worst, cost = self._limits.worst(excess), price * below.head_kw
        own = own._replace(
            violation=worst.max(),
            marginal=below.marginal + abs(price),
            has_other_costs=price != 0,
            network_cost=cost,
            cost_scale=abs(price) * below.range_kw + abs(cost) / 50,
            linear_scale=abs(price) * below.range_kw,
            penalty_slope=penalty_slope(excess),
            model_error=float(prediction[1] @ (excess - prediction[0])) if prediction else 0.0,
        )
        return np.append(own, worst)

    def pose(
        self, pose: Pose, caps: Floats, shared: dict[int, Ints]
    ) -> tuple[Programme, dict[int, Ints]]:
        programme, self._number = Programme(), int(pose.number)
        imports = programme.unknowns(np.full((self._feeders, 2), NETWORK))
        programme.minimise(self._kw * self._terms.energy_price)
        absent = np.delete(imports, list(shared), axis=0).ravel()
        programme.curvature(absent, absent, np.full(len(absent), 1e30))
        self._limits.pose(programme, imports.ravel(), pose, caps, 1.0)
        return programme, {k: imports[k] for k in shared}

    def finish(self, solution: Floats) -> Floats:
        excess, duals, penalty = self._limits.solved(solution)
        self._candidates[self._number] = excess, duals
        now, worst = self._limits.values, self._limits.worst(excess)
        outcome = Outcome(
            violation=worst.max(),
            change=abs(excess - now).max(initial=0),
            relief=(now - np.maximum(excess, 0)).max(initial=0),
            network_cost=self._terms.energy_price * self._kw.after(solution)[0],
            penalty=penalty,
        )
        return np.append(outcome, worst)

    def decide(self, decision: Decision) -> None:
        if decision.share == 1 and not decision.release:
            self._prediction = self._candidates.get(int(decision.candidate))
