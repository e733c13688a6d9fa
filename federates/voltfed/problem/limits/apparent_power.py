"""The kVA rating of a line or a transformer, at each of its buses."""

from dataclasses import dataclass

from voltfed.arrays import Floats, Ints
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class ApparentPower(Limit):
    """``|sum V conj(I)| <= kva``, over the conductors of one end."""

    names: tuple[str, ...]
    conductors: Ints
    end: Ints
    """For each of `conductors`, which of `names` it belongs to."""
    kva: Floats

    def bounds(self, point: OperatingPoint) -> Bounds:
        total = point.power_kva(self.conductors).sum(self.end, len(self.names))
        return Bounds("kva", self.names, total, self.kva, unit="kVA")
