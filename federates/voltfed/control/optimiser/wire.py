"""Requests and reports as the parts of a frame.

A frame holds two messages, the tracker's and then the planner's. Each has a fixed count of parts,
and one that is absent has empty parts. A record is a part with its fields in order.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats, Ints
from voltfed.control.frames import Frame, Kind
from voltfed.control.optimiser.messages import (
    Condensed,
    Order,
    Outcome,
    PlanOrder,
    Progress,
    Report,
    Request,
    Setup,
    Step,
    Summary,
    TrackOrder,
)
from voltfed.errors import MessageError

REQUEST_PARTS, REPORT_PARTS = 5, 10
Record = TypeVar("Record", bound=tuple)


def frame(number: int, messages: Sequence[Any], is_up: bool) -> Frame:
    """Of each lane's report, or going down of each lane's request. None is for no message."""
    kind, parts_of = (Kind.REPORT, _report_parts) if is_up else (Kind.REQUEST, _request_parts)
    return Frame(kind, number, [part for each in messages for part in parts_of(each)])


def requests(frame: Frame) -> tuple[Request[TrackOrder] | None, Request[PlanOrder] | None]:
    with _checked(frame, REQUEST_PARTS) as (tracking, planning):
        return _read_request(tracking, TrackOrder), _read_request(planning, PlanOrder)


def reports(frame: Frame) -> list[Report | None]:
    with _checked(frame, REPORT_PARTS) as messages:
        return [_read_report(parts) for parts in messages]


@contextmanager
def _checked(frame: Frame, count: int) -> Iterator[tuple[list[Floats], list[Floats]]]:
    """The parts of each of its two messages, whose readers raise ValueError."""
    parts = frame.read(*[(-1,)] * 2 * count)
    try:
        yield parts[:count], parts[count:]
    except ValueError as error:
        raise MessageError(f"{frame.origin}: a {frame.kind.name} frame is wrong: {error}") from None


def _request_parts(request: Request | None) -> list[ArrayLike]:
    if request is None:
        return [()] * REQUEST_PARTS
    setup, order, step, after_round, answers, border = request
    return [(after_round, answers), setup, order, step or (), () if border is None else border]


def _read_request(parts: list[Floats], kind: type[Order]) -> Request[Order] | None:
    head, setup, order, step, border = parts
    if not head.size:
        return None
    after_round, answers = map(int, head.tolist())
    records = _record(Setup, setup), _record(kind, order), _optional(Step, step)
    return Request(*records, after_round, answers, border)


def _report_parts(report: Report | None) -> list[ArrayLike]:
    if report is None:
        return [()] * REPORT_PARTS
    number, summary, progress, outcome, condensed = report
    head = (number, condensed.round) if condensed else (number, -1)
    arrays = condensed[:-1] if condensed else [()] * 6
    return [head, summary or (), progress or (), outcome or (), *arrays]


def _read_report(parts: list[Floats]) -> Report | None:
    head, summary, progress, outcome, pattern, schur, rights, at, periods, origin = parts
    if not head.size:
        return None
    (number, round), condensed = map(int, head.tolist()), None
    if round >= 0:
        size = len(at)
        condensed = Condensed(
            _indices(pattern, size).reshape(2, len(schur)),
            schur,
            rights.reshape(2, size),
            at,
            _indices(periods, 2**20),
            origin.reshape(2, size if origin.size else 0),
            round,
        )
    totals = _optional(Summary, summary), _optional(Progress, progress), _optional(Outcome, outcome)
    return Report(number, *totals, condensed)


@cache
def _types(kind: type) -> list[Any]:
    return list(get_type_hints(kind).values())


def _record(kind: type[Record], part: Floats) -> Record:
    types = _types(kind)
    if len(part) != len(types):
        raise ValueError(f"a {kind.__name__} has {len(types)} values, not {len(part)}")
    return tuple.__new__(kind, [cast(x) for cast, x in zip(types, part.tolist(), strict=True)])


def _optional(kind: type[Record], part: Floats) -> Record | None:
    return _record(kind, part) if part.size else None


def _indices(values: Floats, below: int) -> Ints:
    indices = values.astype(np.int64)
    if values.size and not (indices.min() >= 0 and indices.max() < below):
        raise ValueError("an index is out of range")
    return indices
