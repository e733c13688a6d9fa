"""One type for each message. `encode` lays it out as its topic's vector, and `decode` checks it.

Powers are (n, 2) arrays of kW and kvar injected.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.errors import MessageError
from voltfed.protocol.party import Topic
from voltfed.protocol.stamps import stamped, unstamp, whole
from voltfed.protocol.timing import Clock
from voltfed.protocol.topics import BOUNDS, CLOCK, DEVICE_FLAGS, STATUS
from voltfed.units import NS_PER_S
from voltfed.verdict import Verdict


class Tick(NamedTuple):
    """``grid/clock``"""

    round: int
    state: Clock
    next_time_s: float

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, (self.state, self.next_time_s))

    @classmethod
    def decode(cls, vector: Floats) -> Self:
        round, body = unstamp(CLOCK, vector)
        state, next_time_s = body.tolist()
        return cls(round, Clock(whole(CLOCK, "state", state, len(Clock))), next_time_s)


class Status(NamedTuple):
    """``cc/status``"""

    round: int
    verdict: Verdict
    judged_round: int
    """The oldest measurement behind the verdict."""

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, (self.verdict, self.judged_round))

    @classmethod
    def decode(cls, vector: Floats) -> Self:
        round, body = unstamp(STATUS, vector)
        verdict, judged = body.tolist()
        verdict = Verdict(whole(STATUS, "verdict", verdict, len(Verdict)))
        return cls(round, verdict, whole(STATUS, "judged_round", judged))


class Phasors(NamedTuple):
    """``grid/AREA/voltages`` in volts, or ``grid/AREA/flows`` in kVA."""

    round: int
    values: Complexes
    """(N,) NaN at a node with no meter."""

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, self.values.view(float))

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector, gaps=True)
        return cls(round, np.ascontiguousarray(body).view(complex))


class DeviceReport(NamedTuple):
    """``grid/AREA/devices``"""

    round: int
    solved: bool
    conditions_round: int
    applied_round: int
    """The round in which the area's newest set-points took effect."""
    acknowledged: int
    """The stamp of those set-points."""
    delivered: Floats

    def encode(self, now_ns: int) -> Floats:
        flags = (self.solved, self.conditions_round, self.applied_round, self.acknowledged)
        return stamped(self.round, now_ns, flags, self.delivered)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        flags = dict(zip(DEVICE_FLAGS, body[: len(DEVICE_FLAGS)].tolist(), strict=True))
        solved = bool(whole(topic, "solved", flags.pop("solved"), 2))
        changed, applied, acknowledged = (whole(topic, *flag, round + 1) for flag in flags.items())
        delivered = body[len(DEVICE_FLAGS) :].reshape(-1, 2)
        return cls(round, solved, changed, applied, acknowledged, delivered)


class ConditionsReport(NamedTuple):
    """``grid/AREA/conditions``"""

    round: int
    v_min_pu: float
    v_max_pu: float
    controlled: bool
    preferred: Floats
    low: Floats
    high: Floats
    nominal: Floats
    """Of every load, generator, PV and storage unit, whether or not it is a device."""

    def encode(self, now_ns: int) -> Floats:
        head = (self.v_min_pu, self.v_max_pu, self.controlled)
        bounds = np.hstack([self.preferred, self.low, self.high])
        return stamped(self.round, now_ns, head, bounds, self.nominal)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats, devices: int) -> Self:
        round, body = unstamp(topic, vector)
        head, bounds, nominal = np.split(body, [3, 3 + len(BOUNDS) * devices])
        v_min_pu, v_max_pu, controlled = head.tolist()
        preferred, low, high = bounds.reshape(-1, 3, 2).transpose(1, 0, 2).copy()
        if not 0 < v_min_pu < v_max_pu or (low > high).any():
            raise MessageError(f"{topic.key} has a minimum above its maximum")
        nominal = nominal.reshape(-1, 2)
        return cls(round, v_min_pu, v_max_pu, bool(controlled), preferred, low, high, nominal)


class AdmittanceChange(NamedTuple):
    """``grid/AREA/admittance``: the entries of a matrix that differ from the model's."""

    round: int
    rows: Ints
    columns: Ints
    siemens: Complexes

    def encode(self, now_ns: int) -> Floats:
        entries = np.column_stack([self.rows, self.columns, self.siemens.real, self.siemens.imag])
        return stamped(self.round, now_ns, entries)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats, shape: tuple[int, int]) -> Self:
        round, body = unstamp(topic, vector)
        if len(body) % 4:
            raise MessageError(f"{topic.key} has {len(body)} values after its header, not fours")
        *places, conductance, susceptance = body.reshape(-1, 4).T
        rows, columns = (
            np.array([whole(topic, "a node", value, size) for value in place.tolist()], np.int64)
            for place, size in zip(places, shape, strict=True)
        )
        return cls(round, rows, columns, conductance + 1j * susceptance)


class Setpoints(NamedTuple):
    """``AREA/setpoints``"""

    round: int
    powers: Floats

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, self.powers)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        return cls(round, body.reshape(-1, 2))


class Duals(NamedTuple):
    """``AREA/duals``, for M limited voltages."""

    round: int
    sides: Floats
    """(2, M) of the lower limits, then of the upper."""

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, self.sides)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        return cls(round, body.reshape(2, -1))


class Values(NamedTuple):
    """A topic whose elements are all of one kind, in the order of its names."""

    round: int
    values: Floats

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, self.values)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        return cls(*unstamp(topic, vector))


class FrameMessage(NamedTuple):
    """``RC/up`` or ``cc/RC/down``: kind, number, the count of parts, their lengths, the parts."""

    round: int
    kind: int
    number: int
    parts: Sequence[ArrayLike]

    def encode(self, now_ns: int) -> Floats:
        parts = [np.asarray(part, float).ravel() for part in self.parts]
        index = [
            self.round,
            now_ns / NS_PER_S,
            self.kind,
            self.number,
            len(parts),
            *map(len, parts),
        ]
        return np.concatenate([np.array(index, float), *parts])

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        if len(body) < 3:
            raise MessageError(f"{topic.key} is too short for a frame")
        kind, number, count = body[:3].tolist()
        start = 3 + whole(topic, "the count of parts", count, len(body) - 2)
        parts = []
        for size in body[3:start].tolist():
            if size < 0 or size % 1:
                raise MessageError(f"{topic.key}: a part's length cannot be {size:g}")
            parts.append(body[start : (start := start + int(size))])
        if start != len(body):
            raise MessageError(f"{topic.key} has {len(body)} values, where its parts need {start}")
        return cls(round, whole(topic, "kind", kind), whole(topic, "number", number), parts)
