"""Every vector starts with two stamps: the round that it belongs to, and when it was sent."""

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.errors import MessageError
from voltfed.protocol.party import Topic
from voltfed.units import NS_PER_S

HEADER = ("round", "time_s")
UNSET = 1e45
"""No real value is this large, and HELICS gives -1e49 for an input that nobody has published."""


def sent_at_s(vector: Floats) -> float:
    return float(vector[HEADER.index("time_s")])


def stamped(round: int, now_ns: int, *parts: ArrayLike) -> Floats:
    return np.concatenate([(round, now_ns / NS_PER_S), *parts], axis=None, dtype=float)


def unstamp(topic: Topic, vector: Floats, gaps: bool = False) -> tuple[int, Floats]:
    """The round and the body of a vector, once its length and values are checked.

    With `gaps`, NaN may stand for a missing reading.
    """
    expected = len(topic.names)
    if len(vector) != expected if expected else len(vector) < len(HEADER):
        wanted = expected or f"at least {len(HEADER)}"
        raise MessageError(f"{topic.key} has {len(vector)} values, where {wanted} were expected")
    if not np.vdot(vector, vector) < UNSET**2:
        bad = ~(abs(vector) < UNSET)
        if gaps:
            bad[len(HEADER) :] &= ~np.isnan(vector[len(HEADER) :])
        if bad.any():
            place = int(bad.argmax())
            name = list(topic.names)[place] if expected else f"value {place}"
            raise MessageError(f"{topic.key}: {name} is {vector[place]}, not a finite number")
    return whole(topic, "round", vector.item(0)), vector[len(HEADER) :]


def whole(topic: Topic, name: str, value: float, below: float = 2**53) -> int:
    if not (0 <= value < below and value == int(value)):
        raise MessageError(f"{topic.key}: {name} cannot be {value:g}")
    return int(value)
