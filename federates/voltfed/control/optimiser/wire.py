"""Requests and reports as the parts of a frame.

A frame holds two messages, the tracker's and then the planner's. Each has a fixed count of parts,
and one that is absent has empty parts. A record is a part with its fields in order.
"""

from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats, Ints
from voltfed.control.optimiser.messages import (
    Condensed,
    Order,
    Outcome,
    Progress,
    Report,
    Request,
    Setup,
    Step,
    Summary,
)

REQUEST_PARTS, REPORT_PARTS = 5, 10
Record = TypeVar("Record", bound=tuple)


def request_parts(request: Request | None) -> list[ArrayLike]:
    if request is None:
        return [()] * REQUEST_PARTS
    setup, order, step, after_round, answers, border = request
    return [(after_round, answers), setup, order, step or (), () if border is None else border]


def read_request(parts: list[Floats], kind: type[Order]) -> Request[Order] | None:
    """Raises ValueError, as `read_report` does, for parts that make no such message."""
    head, setup, order, step, border = parts
    if not head.size:
        return None
    after_round, answers = map(int, head.tolist())
    records = _record(Setup, setup), _record(kind, order), _optional(Step, step)
    return Request(*records, after_round, answers, border)


def report_parts(report: Report | None) -> list[ArrayLike]:
    if report is None:
        return [()] * REPORT_PARTS
    number, summary, progress, outcome, condensed = report
    head = (number, condensed.round) if condensed else (number, -1)
    arrays = condensed[:-1] if condensed else [()] * 6
    return [head, summary or (), progress or (), outcome or (), *arrays]


def read_report(parts: list[Floats]) -> Report | None:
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
