"""Every topic: its key, its layout, and the checks made on reading it.

Each vector starts with the round that it belongs to and the sender's time in seconds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.control.frames import Frame, Kind
from voltfed.cosim.party import NS_PER_S, Names, Topic
from voltfed.errors import MessageError
from voltfed.network.area import Area

GRID, CC = "grid", "cc"
HEADER = ("round", "time_s")
PQ = ("p", "q")
DEVICE_FLAGS = ("solved", "conditions_round", "applied_round", "acknowledged")
BOUNDS = ("p_preferred", "q_preferred", "p_min", "q_min", "p_max", "q_max")

CLOCK = Topic(
    "grid/clock", GRID, None, "", "0 run, 1 idle until next_time_s, 2 stop",
    (*HEADER, "state", "next_time_s"),
)  # fmt: skip
STATUS = Topic(
    "cc/status", CC, None, "", "0 running, 1 converged, 2 infeasible, 3 stalled",
    (*HEADER, "verdict", "judged_round"), optional=True,
)  # fmt: skip


class _Layout:
    """The header, plain `fields`, then for each group its fields for each of its names in turn.

    A large feeder has many such names, so they are spelt out only when they are asked for.
    """

    def __init__(self, fields: Sequence[str], *groups: tuple[Sequence[str], Sequence[str]]) -> None:
        self._fields, self._groups = (*HEADER, *fields), groups
        self._size = len(self._fields) + sum(len(names) * len(each) for names, each in groups)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[str]:
        yield from self._fields
        for names, each in self._groups:
            yield from (f"{name}:{field}" for name in names for field in each)


class AreaTopics:
    """The topics between the grid and one controller."""

    def __init__(self, area: Area) -> None:
        name, devices = area.name, area.device_names

        def measured(key: str, unit: str, description: str, layout: Names = ()) -> Topic:
            optional = key in ("flows", "admittance")
            return Topic(f"grid/{name}/{key}", GRID, name, unit, description, layout, optional)

        self.voltages = measured(
            "voltages", "V", "node voltages; NaN without a meter",
            _Layout((), (area.nodes, ("re", "im"))),
        )  # fmt: skip
        self.voltages = replace(self.voltages, base_v=tuple(area.base_v.tolist()))
        self.flows = measured(
            "flows", "kW", "line flow into each node from upstream", _Layout((), (area.nodes, PQ))
        )
        self.devices = measured(
            "devices", "kW", "what the devices inject", _Layout(DEVICE_FLAGS, (devices, PQ))
        )
        self.conditions = measured(
            "conditions", "kW", "limits, device bounds and nominal injections",
            _Layout(
                ("v_min_pu", "v_max_pu", "controlled"),
                (devices, BOUNDS),
                (area.injections.names, ("p_nominal", "q_nominal")),
            ),
        )  # fmt: skip
        self.admittance = measured(
            "admittance", "S", "changes since the start: row node, column node, G, B for each"
        )
        self.setpoints = Topic(
            f"{name}/setpoints", name, GRID, "kW", "injections to apply at the next round",
            _Layout((), (devices, PQ)),
        )  # fmt: skip
        monitors = area.monitors.names
        self.duals = Topic(
            f"{name}/duals", name, None, "", "kW^2 per pu^2 of squared voltage",
            _Layout((), (monitors, ["lower"]), (monitors, ["upper"])), optional=True,
        )  # fmt: skip

    @cached_property
    def measurements(self) -> list[Topic]:
        return [self.voltages, self.flows, self.devices, self.conditions, self.admittance]


def frame_topics(region: str) -> tuple[Topic, Topic]:
    """The topics up from an RC and down to it."""
    return (
        Topic(f"{region}/up", region, CC, "", "a frame for the CC"),
        Topic(f"cc/{region}/down", CC, region, "", "a frame for the RC"),
    )


def model_topics(region: str, ports: Sequence[str]) -> tuple[Topic, Topic]:
    """With model voltages: a region's total injection, and the squared voltage above its root."""
    totals, above = _Layout((), (ports, PQ)), _Layout((), (ports, ["v_squared"]))
    return (
        Topic(f"{region}/totals", region, CC, "kW", "the region's injection by phase", totals),
        Topic(f"cc/{region}/model", CC, region, "", "lossless pu^2 above the root", above),
    )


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
    if not np.vdot(vector, vector) < 1e90:
        bad = ~(abs(vector) < 1e45)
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


def encode_frame(round: int, now_ns: int, frame: Frame) -> Floats:
    """After the header: kind, number, the count of parts, their lengths, then the parts."""
    parts = [np.asarray(part, float) for part in frame.parts]
    index = [frame.kind, frame.number, len(parts), *(part.size for part in parts)]
    return stamped(round, now_ns, index, *parts)


def decode_frame(topic: Topic, body: Floats) -> Frame:
    if len(body) < 3:
        raise MessageError(f"{topic.key} is too short for a frame")
    kind, number, count = body[:3].tolist()
    start = 3 + whole(topic, "the count of parts", count, len(body) - 2)
    parts = []
    for size in body[3:start].tolist():
        stop = start + whole(topic, "a part's length", size, len(body) - start + 1)
        parts.append(body[start:stop])
        start = stop
    if start != len(body):
        raise MessageError(f"{topic.key} has {len(body) - start} values beyond its parts")
    kind = Kind(whole(topic, "kind", kind, len(Kind)))
    return Frame(kind, whole(topic, "number", number), parts, topic.key)
