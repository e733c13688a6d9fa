"""The messages about prices, positions and plans are read as sent, and refused when malformed."""

from contextlib import suppress
from dataclasses import astuple
from functools import partial

import numpy as np
import pytest

from voltfed.errors import MessageError
from voltfed.network.outlook import Orders, Outlook
from voltfed.protocol.party import Topic
from voltfed.protocol.planning import OrdersReport, OutlookReport, PositionReport, StoragePlan

T, D, E, S = 2, 3, 4, 2
"""Load steps, devices, elements and stores."""


def ramp(*shape, start=0.0):
    return start + np.arange(np.prod(shape), dtype=float).reshape(shape)


OUTLOOK = Outlook(
    5, np.array([Orders()] * T), np.tile([0.95, 1.05], (T, 1)), ramp(T, D, 2, start=1),
    ramp(T, D, 2), ramp(T, D, 2, start=2), ramp(T, E, 2), np.array([0, 2]), ramp(S, start=3),
    np.full((S, 2), 0.9), ramp(S), ramp(T, S), ramp(T, S, start=1), ramp(T, S, start=9),
)  # fmt: skip
MESSAGES = {
    "orders": OrdersReport(7, Orders(0.1, 0.2, -5, 5, -3, 3, 2, 40), 96),
    "positions": PositionReport(7, ramp(2, start=1), ramp(2), ramp(2, start=2)),
    "outlook": OutlookReport(7, OUTLOOK),
    "plan": StoragePlan(7, 5, ramp(T, S), ramp(T, S, start=9)),
}


def vector_and_reader(key):
    message = MESSAGES[key]
    vector = message.encode(0)
    names = tuple(f"n{k}" for k in range(len(vector))) if key in ("orders", "positions") else ()
    sizes = {"devices": D, "elements": E} if key == "outlook" else {}
    return vector, partial(message.decode, Topic(key, "grid", "cc", "", "", names), **sizes)


def fields(message):
    return [astuple(part) if isinstance(part, Outlook) else part for part in message]


@pytest.mark.parametrize("key", MESSAGES)
def test_it_is_read_as_it_was_sent(key):
    vector, read = vector_and_reader(key)
    np.testing.assert_equal(fields(read(vector)), fields(MESSAGES[key]))


@pytest.mark.parametrize("key", MESSAGES)
def test_any_other_length_and_any_gap_is_refused(key):
    vector, read = vector_and_reader(key)
    places = np.arange(len(vector))
    gaps = [np.where(places == k, bad, vector) for k in places for bad in (np.nan, np.inf, -1e49)]
    for damaged in (*(vector[:k] for k in places), np.append(vector, 0), *gaps):
        with pytest.raises(MessageError, match=key):
            read(damaged)


@pytest.mark.parametrize("key", MESSAGES)
def test_one_wrong_number_is_refused_or_read_as_it_stands(key):
    vector, read = vector_and_reader(key)
    for place in (0, *range(2, len(vector))):
        for value in (-1, 0, 0.5, 2**52, 1e40):
            damaged = vector.copy()
            damaged[place] = value
            with suppress(MessageError):
                assert np.array_equal(read(damaged).encode(0), damaged)


@pytest.mark.parametrize(
    ("key", "changes", "words"),
    [
        ("orders", {"orders": Orders(head_kw_min=1, head_kw_max=0)}, "minimum above"),
        ("orders", {"orders": Orders(head_kvar_min=1, head_kvar_max=0)}, "minimum above"),
        ("orders", {"saved_step": 0.5}, "saved_step cannot be 0.5"),
        ("positions", {"lowest": ramp(2, start=3)}, "minimum above"),
        ("plan", {"step": -1}, "cannot be -1"),
        ("outlook", {"low": ramp(T, D, 2, start=3)}, "minimum above"),
        ("outlook", {"stores": np.array([0, D])}, "a store cannot be 3"),
        ("outlook", {"stores": np.array([2, 2])}, "stores"),
        ("outlook", {"efficiency": np.zeros((S, 2))}, "efficiency"),
    ],
)
def test_what_makes_no_sense_is_refused(key, changes, words):
    if key == "outlook":
        changes = {"outlook": Outlook(**vars(OUTLOOK) | changes)}
    _, read = vector_and_reader(key)
    with pytest.raises(MessageError, match=words):
        read(MESSAGES[key]._replace(**changes).encode(0))
