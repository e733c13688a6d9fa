"""What a plan over the horizon asks of the present load step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.measurement import Conditions
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.messages import Setup
from voltfed.control.optimiser.period import Period, Solution
from voltfed.problem.programme import Programme


class Plan(NamedTuple):
    """The stores' powers and energies (T, S), in the load steps from `step` on."""

    step: int
    p_kw: Floats
    energy_kwh: Floats


@dataclass(frozen=True)
class Schedule:
    """Empty before the first plan."""

    plan: Plan | None = None
    peak_kw: float = -np.inf
    """The highest import that the plan accepts."""
    next_positions: Floats | None = None
    """Where it has the taps and capacitors in its second period."""
    first: tuple[Period, Solution] | None = None
    """Its first period. The prices there are the true ones, as the stores were still free."""

    def applied_to(self, conditions: Conditions) -> Conditions:
        """An import up to the plan's peak adds nothing to the demand charge."""
        if self.peak_kw <= conditions.orders.peak_kw:
            return conditions
        return replace(conditions, orders=conditions.orders._replace(peak_kw=self.peak_kw))

    def is_for(self, conditions: Conditions) -> bool:
        """Whether it was made in this load step."""
        return bool(self.plan and conditions.outlook and self.plan.step == conditions.outlook.step)

    def follow(self, programme: Programme, period: Period, setup: Setup) -> None:
        """Stores keep to the plan unless a limit forbids it. A late plan still holds for the steps
        that it covers, and without one they stay where they prefer to be."""
        if (outlook := period.conditions.outlook) is None:
            return
        stores = outlook.stores
        p_kw = period.point.devices.preferred[stores, 0]
        if self.plan and 0 <= (index := outlook.step - self.plan.step) < len(self.plan.p_kw):
            p_kw = self.plan.p_kw[index]
        size, price = period.size_kw[stores, 0], tol.NEED * setup.marginal_price
        programme.minimise_sizes("plan", (period.p_kw[stores] - p_kw) / size, price * size)
