"""What several feeders share: the limits on their total import, and its price."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.frames import Turn
from voltfed.control.interior.system import Child, NewtonSystem
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser import joining
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.elastic import ElasticLimits
from voltfed.control.optimiser.lane import Posed
from voltfed.control.optimiser.messages import (
    Condensed,
    Outcome,
    PlanOrder,
    Setup,
    Subject,
    Summary,
)
from voltfed.problem.affine import Affine
from voltfed.problem.limits.base import Bounds
from voltfed.problem.programme import NETWORK, Programme


@dataclass(frozen=True)
class SharedTerms:
    head_kw: tuple[float, float] | None = None
    head_kvar: tuple[float, float] | None = None
    kva: float | None = None
    energy_price: float = 0.0
    soft: tuple[str, ...] = ()


class HubSite:
    """The hub in either lane. Its unknowns are the change of each feeder's import, in kW and kvar.
    It has no meters of its own, and its links are ideal."""

    is_alone = False
    duals: Floats = np.zeros(0)

    def __init__(self, terms: SharedTerms, feeders: int, planning: "HubSite | None" = None) -> None:
        self._terms, self._feeders, self.planning = terms, feeders, planning or self
        self._system, self._start = NewtonSystem(), 0
        self.round = self._summed_round = 0

    def measure(self, round: int, measurement: Measurement | None) -> None:
        self.round = self.planning.round = round

    def answer(self, turn: Turn) -> None:
        """It sends nothing to a grid."""

    def summarise(self, order: object, below: Summary | None) -> Summary | None:
        if below is None or below.diverged:
            return None
        terms, columns = self._terms, 2 * np.arange(self._feeders)
        self._kw = kw = Affine.unknowns(columns).sum() + below.head_kw
        kvar = Affine.unknowns(columns + 1).sum() + below.head_kvar
        ranges = ("head_kw", kw, terms.head_kw), ("head_kvar", kvar, terms.head_kvar)
        limits = [Bounds(kind, ("feeders",), x, *sides[::-1]) for kind, x, sides in ranges if sides]
        limits += [Bounds("kva", ("feeders",), kw + 1j * kvar, terms.kva)] if terms.kva else []
        self._limits, self._summed_round = ElasticLimits(limits, terms.soft), below.round
        price, cost = abs(terms.energy_price), terms.energy_price * below.head_kw
        return Summary(
            round=below.round,
            violation=self._limits.excess.max(initial=0),
            sure_violation=self._limits.excess.max(initial=0),
            network_cost=cost,
            has_other_costs=price != 0,
            has_soft_limits=self._limits.has_soft,
            cost_scale=price * below.range_kw + tol.STEERABLE * abs(cost),
            linear_scale=price * below.range_kw,
            marginal_price=below.marginal_price + price,
        )

    def pose(self, setup: Setup, order: object, below: dict[int, Condensed]) -> Posed | None:
        if len(below) < self._feeders:
            return None
        programme = Programme()
        imports = programme.unknowns(np.full((self._feeders, 2), NETWORK))
        if not is_power_flow(order):
            programme.minimise(self._kw * self._terms.energy_price)
            self._limits.pose(programme, imports.ravel(), setup)
        earlier = self._system.iterate() if setup.start == self._start else {}
        self._system.load(programme, [Child(imports[k], below[k].pattern) for k in below])
        joining.start(self._system, setup, earlier)
        self._start = setup.start
        return Posed(self._system, self._summed_round, np.zeros(0, np.int64), np.zeros((2, 0)), {})

    def carry_out(self, setup: Setup, order: object, took_step: bool) -> Outcome | None:
        if not took_step:
            return None
        solution, price = self._system.solution, self._terms.energy_price
        before, excess = self._limits.excess, self._limits.after(solution)
        cost = price * self._kw.after(solution)[0]
        return Outcome(
            round=self._summed_round,
            violation=excess.max(initial=0),
            change=abs(excess - before).max(initial=0),
            relief=(before - np.maximum(excess, 0)).max(initial=0),
            network_cost=cost,
            gain=price * self._kw.value[0] - cost,
        )


def is_power_flow(order: object) -> bool:
    return isinstance(order, PlanOrder) and order.subject == Subject.LEAST_POWER
