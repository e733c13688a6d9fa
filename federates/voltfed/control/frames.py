"""The messages between the CC and an RC, and what a method looks like from outside."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from math import prod
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.control.measurement import Measurement
from voltfed.errors import MessageError
from voltfed.verdict import Verdict


class Kind(IntEnum):
    """What a frame asks for or answers."""

    HOLD = 0
    LINEARISE = 1
    PROBE = 2
    MOVE = 3
    COMMIT = 4
    RETREAT = 5
    ALONE = 6
    COUPLING = 7


@dataclass(frozen=True)
class Frame:
    kind: Kind
    number: int
    """Rises with each new request; an answer repeats its request's."""
    parts: Sequence[ArrayLike] = ()
    origin: str = "a controller"

    @classmethod
    def received(cls, kind: int, number: int, parts: Sequence[ArrayLike], origin: str) -> "Frame":
        if kind >= len(Kind):
            raise MessageError(f"{origin}: kind cannot be {kind}")
        return cls(Kind(kind), number, parts, origin)

    def size(self, part: int) -> int:
        """The length of one part; 0 if there is no such part."""
        return int(np.size(self.parts[part])) if part < len(self.parts) else 0

    def read(self, *shapes: tuple[int, ...]) -> list[Floats]:
        """The parts in these shapes, in which -1 stands for any length."""
        parts = [np.asarray(part, float) for part in self.parts]
        if len(parts) == len(shapes):
            pairs = list(zip(parts, shapes, strict=True))
            if all(
                part.size % prod(shape) == 0 if -1 in shape else part.size == prod(shape)
                for part, shape in pairs
            ):
                return [part.reshape(shape) for part, shape in pairs]
        raise MessageError(
            f"{self.origin}: a {self.kind.name} frame has parts of lengths "
            f"{[part.size for part in parts]}, where the shapes {list(shapes)} were expected"
        )


@dataclass
class Turn:
    """What a controller does in one slot."""

    frames: dict[int, Frame] = field(default_factory=dict)
    """By peer: the CC's peers are the regions 0, 1..., and an RC's is 0."""
    setpoints: Floats | None = None
    """(D, 2) to actuate."""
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
