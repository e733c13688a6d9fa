"""The messages between the CC and an RC, and what a method looks like from outside."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.control.measurement import Measurement
from voltfed.errors import MessageError
from voltfed.verdict import Verdict

BROKEN = 1e40
"""Is sent for a number that overflowed, which is for the solver to get over, not a bad message."""
PARENT = -1
"""The peer that is the controller above."""


def bounded(numbers: Floats) -> Floats:
    """The same array, with `BROKEN` for whatever has overflowed."""
    if not np.vdot(numbers, numbers) < BROKEN**2:
        np.nan_to_num(numbers, copy=False, nan=BROKEN).clip(-BROKEN, BROKEN, out=numbers)
    return numbers


class Kind(IntEnum):
    REQUEST = 0
    """The default optimiser's, down the tree."""
    REPORT = 1
    """Its answer."""
    COUPLING = 7
    """Primal-dual's, in either direction."""


_KINDS = {kind.value: kind for kind in Kind}


class Frame(NamedTuple):
    kind: Kind
    number: int
    """Rises from each frame on a link to the next."""
    parts: Sequence[ArrayLike] = ()
    origin: str = "a controller"

    @classmethod
    def received(cls, kind: int, number: int, parts: Sequence[ArrayLike], origin: str) -> "Frame":
        if kind not in _KINDS:
            raise MessageError(f"{origin}: kind cannot be {kind}")
        return cls(_KINDS[kind], number, parts, origin)

    def size(self, part: int) -> int:
        """The length of one part; 0 if there is no such part."""
        return int(np.size(self.parts[part])) if part < len(self.parts) else 0

    def read(self, *shapes: tuple[int, ...]) -> list[Floats]:
        """A received frame's parts in these shapes, in which -1 stands for any length."""
        parts: Sequence[Any] = self.parts
        try:
            return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        except ValueError:
            pass
        raise MessageError(
            f"{self.origin}: a {self.kind.name} frame has parts of lengths "
            f"{[part.size for part in parts]}, where the shapes {list(shapes)} were expected"
        )


class Record(NamedTuple):
    """What the optimiser has found, for the results alone."""

    prices: Floats
    """(M, 2) of a kW and a kvar drawn at each limited voltage."""
    multipliers: Floats
    """Of the other limits."""
    plan: tuple[int, Floats, Floats] | None
    """The first load step, and the stores' powers and energies from there on."""


class Iteration(NamedTuple):
    """One of the optimiser's, for the results alone. `optimiser.messages` explains the fields."""

    round: int
    is_planning: bool
    residual: float
    barrier: float
    gap: float
    cost: float
    penalty: float


@dataclass
class Turn:
    """What a controller does in one slot."""

    frames: dict[int, Frame] = field(default_factory=dict)
    """By peer: the regions below are 0, 1..., and the controller above is `PARENT`."""
    setpoints: Floats | None = None
    """(D, 2) to actuate."""
    positions: Floats | None = None
    """(K,) to actuate with them."""
    record: Record | None = None
    child_prices: Floats | None = None
    """(P, 2) of a kW and a kvar drawn at each node of its children's roots."""
    root_sums: Floats | None = None
    """Its own `roots.weighted_sums`. None for either means no news."""
    iterations: Sequence[Iteration] = ()
    done: bool = False
    """Nothing is left to do before the next measurement."""
    verdict: Verdict | None = None
    judged_round: int = 0
    """The oldest measurement behind `verdict`."""


class Method(Protocol):
    """One side, the CC's or an RC's, of a control method."""

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        """Act on the newest `measurement` and on the `frames` that have just arrived."""
        ...

    @property
    def duals(self) -> Floats:
        """(2M,) of the lower limits, then of the upper."""
        ...

    def restore(self, duals: Floats, others_active: int) -> None:
        """Start from a checkpoint's duals; `others_active` of the other areas' are positive."""
