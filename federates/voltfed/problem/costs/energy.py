"""The energy bought at the source. Energy sent back earns the same price."""

from dataclasses import dataclass

from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Energy(Cost):
    """``energy_price * Re(S_head)``"""

    def term(self, point: OperatingPoint) -> Term:
        return Term("energy", point.head_kva.real * point.orders.energy_price)
