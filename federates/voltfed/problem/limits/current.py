"""The current rating of a line's or a transformer's conductors."""

from dataclasses import dataclass

from voltfed.arrays import Floats, Ints
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint


@dataclass(frozen=True)
class Current(Limit):
    """``|Y_prim V| <= amps``"""

    names: tuple[str, ...]
    conductors: Ints
    amps: Floats

    def bounds(self, point: OperatingPoint) -> Bounds:
        return Bounds("current", self.names, point.current_a(self.conductors), self.amps, unit="A")
