"""The energy lost in lines and transformers."""

from dataclasses import dataclass

from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Losses(Cost):
    """``loss_price * sum Re(V conj(I))``, over every conductor of every series branch."""

    def term(self, point: OperatingPoint) -> Term:
        return Term("losses", point.losses_kw * point.orders.loss_price)
