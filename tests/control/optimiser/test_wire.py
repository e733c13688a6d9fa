"""Requests and reports: how areas' fields are combined, and how they travel in a frame."""

import numpy as np
import pytest

from voltfed.control.frames import Frame
from voltfed.control.optimiser import wire
from voltfed.control.optimiser.messages import (
    Action,
    Condensed,
    PlanOrder,
    Progress,
    Report,
    Request,
    Setup,
    Stage,
    Step,
    Summary,
    TrackOrder,
    combined,
)
from voltfed.errors import MessageError

SYSTEM = Condensed(
    pattern=np.array([[0, 0, 1], [0, 1, 1]]),
    schur=np.array([4.0, 1.0, 3.0]),
    rights=np.array([[1.0, 2.0], [3.0, 4.0]]),
    at=np.array([0.1, 0.2]),
    periods=np.array([1]),
    origin=np.zeros((2, 0)),
    round=7,
)
REPORT = Report(3, Summary(round=7, diverged=True), Progress(pairs=9, gap=0.5), None, SYSTEM)


def received(frame):
    parts = [np.array(part, float).ravel() for part in frame.parts]
    return Frame.received(frame.kind, frame.number, parts, "rc1/up")


def test_each_field_is_combined_as_its_type_says():
    first = Summary(round=4, applied_round=2, violation=0.01, device_cost=3.0, least_price=2.0)
    second = Summary(round=5, applied_round=3, violation=0.02, device_cost=4.0, diverged=True)
    assert combined(first, None, second) == Summary(
        round=4, applied_round=3, violation=0.02, device_cost=7.0, least_price=2.0, diverged=True
    )
    assert combined(None, None) is None


def test_requests_arrive_with_their_types():
    tracking = Request(Setup(start=2), TrackOrder(Action.MOVE, True), Step(0.5, 0.1), 4, 3)
    planning = Request(Setup(), PlanOrder(Stage.SURVEY, job=1))
    first, second = wire.requests(received(wire.frame(1, [tracking, planning], is_up=False)))
    assert (first[:-1], second[:-1]) == (tracking[:-1], planning[:-1])
    assert first.order.action is Action.MOVE and first.order.is_solved is True


def test_a_report_arrives_whole():
    report, absent = wire.reports(received(wire.frame(1, [REPORT, None], is_up=True)))
    assert (report[:-1], absent) == (REPORT[:-1], None)
    np.testing.assert_equal(report.condensed, SYSTEM)


@pytest.mark.parametrize(
    ("part", "values", "message"),
    [
        (1, [1.0], "a Summary has .* values, not 1"),
        (4, [0, 0, 1, 0, 1, 2], "an index is out of range"),
        (6, [1.0], "cannot reshape"),
    ],
)
def test_a_malformed_report_names_its_topic(part, values, message):
    frame = received(wire.frame(1, [REPORT, None], is_up=True))
    frame.parts[part] = np.array(values, float)
    with pytest.raises(MessageError, match=f"rc1/up: a REPORT frame is wrong: {message}"):
        wire.reports(frame)
