"""One area's problem, as a list of limits and a list of costs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from voltfed.problem.costs.base import Cost
from voltfed.problem.costs.demand import Demand
from voltfed.problem.costs.energy import Energy
from voltfed.problem.costs.fairness import Equal, Proportional
from voltfed.problem.costs.losses import Losses
from voltfed.problem.limits.apparent_power import ApparentPower
from voltfed.problem.limits.base import Limit
from voltfed.problem.limits.current import Current
from voltfed.problem.limits.head_power import HeadPower
from voltfed.problem.limits.unbalance import Unbalance
from voltfed.problem.plugins import OwnCost, OwnLimit

PARTS = (
    *(ApparentPower, Current, HeadPower, Unbalance, OwnLimit),
    *(Demand, Energy, Equal, Losses, Proportional, OwnCost),
)
"""What a controller's file may hold."""


@dataclass(frozen=True)
class Problem:
    """What an area has besides what all have: the voltage limits, and the devices' own costs."""

    limits: tuple[Limit, ...] = ()
    costs: tuple[Cost, ...] = ()

    def relocated(self, lead: Callable[[str], str]) -> "Problem":
        """With each of the user's own classes taken from where `lead` says."""

        def moved(part: Any) -> Any:
            own = isinstance(part, OwnLimit | OwnCost)
            return replace(part, kind=lead(part.kind)) if own else part

        return Problem(tuple(map(moved, self.limits)), tuple(map(moved, self.costs)))
