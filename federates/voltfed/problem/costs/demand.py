"""A demand charge: a price on the highest import of the whole run."""

from dataclasses import dataclass

from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Demand(Cost):
    """``demand_price * max(Re(S_head) - peak_kw, 0) / hours``: what this load step adds to the
    charge, spread over the step."""

    hours: float

    def term(self, point: OperatingPoint) -> Term:
        above = point.head_kva.real - point.orders.peak_kw
        return Term("demand", positive=above * (point.orders.demand_price / self.hours))
