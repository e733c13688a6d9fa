"""A malformed message gives a MessageError, never a traceback or a set-point out of bounds.

Each test replays what one party received in a sound run, with one message damaged.
"""

from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import Log, study_of
from voltfed.control.frames import Frame, Kind
from voltfed.errors import MessageError
from voltfed.parties.roles import controller_for
from voltfed.protocol import topics
from voltfed.protocol.messages import (
    FrameMessage,
)
from voltfed.transport.in_process import run_in_process

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
UNSET = -1e49
"""What HELICS gives for an input that nobody has published."""
UP, _ = topics.frame_topics("rc1")
PAPER = {"control__method": "primal-dual", "control__max_rounds": 2}
CASES = {
    "newton": {"control__max_rounds": 2},
    "improved": PAPER | {"control__gradient": "improved"},
    "model": PAPER | {"control__gradient": "linear", "control__voltages": "model"},
}


class Tap:
    """A party that keeps what it was given."""

    def __init__(self, party):
        self.party, self.calls = party, []

    def __getattr__(self, name):
        return getattr(self.party, name)

    def act(self, now_ns, inbox):
        self.calls.append((now_ns, [{k: v.copy() for k, v in each.items()} for each in inbox]))
        return self.party.act(now_ns, inbox)


@cache
def sound_run(case):
    study = study_of("ieee13", **CASES[case])
    taps = [Tap(study.grid(Log())), *(Tap(controller_for(spec)) for spec in study.controllers)]
    run_in_process(taps)
    return study, {tap.name: tap.calls for tap in taps}


def deliveries(calls):
    return [(k, key) for k, (_, inbox) in enumerate(calls) for packet in inbox for key in packet]


def replay(party, calls, at, key, damage, more=0):
    """What `party` sends, from the call `at`, in which `key` is damaged, to `more` calls later."""
    sent = []
    for k, (now_ns, inbox) in enumerate(calls[: at + more + 1]):
        if party.wake_ns != now_ns:
            break
        inbox = [
            {name: damage(v.copy()) if (k, name) == (at, key) else v.copy() for name, v in items}
            for items in map(dict.items, inbox)
        ]
        sent.append(party.act(now_ns, inbox))
    return sent[at:]


def put(place, value):
    def damage(vector):
        vector[place % len(vector)] = value
        return vector

    return damage


MALFORMED = {
    "empty": lambda vector: vector[:0],
    "unset": lambda vector: np.array([UNSET]),
    "short": lambda vector: vector[:-1],
    "long": lambda vector: np.append(vector, 0.0),
    "infinite": put(-1, np.inf),
    "no round": put(0, np.nan),
    "half a round": put(0, 1.5),
    "from the future": put(0, 7),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", MALFORMED)
def test_controllers_refuse_every_malformed_topic(case, name):
    study, calls = sound_run(case)
    for spec in study.controllers[:2]:
        first = {key: at for at, key in reversed(deliveries(calls[spec.name]))}
        assert len(first) >= 6
        for key, at in first.items():
            with pytest.raises(MessageError):
                replay(controller_for(spec), calls[spec.name], at, key, MALFORMED[name])
                pytest.fail(f"{spec.name} accepted {key}")


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        *(("rc1/setpoints", damage) for damage in MALFORMED.values()),
        ("rc1/setpoints", put(0, 0)),
        ("rc1/setpoints", put(3, np.nan)),
        ("rc1/duals", MALFORMED["short"]),
        ("cc/status", put(2, 9)),
    ],
)
def test_the_grid_applies_nothing_of_a_malformed_round(key, damage):
    calls = sound_run("newton")[1]["grid"]
    grid = study_of("ieee13", **CASES["newton"]).grid(Log())
    at = next(at for at, found in deliveries(calls) if found == key)
    with pytest.raises(MessageError, match=key):
        replay(grid, calls, at, key, damage)
    assert not grid.plant.controlled


@pytest.mark.parametrize("value", [1e30, -1e30])
def test_the_grid_keeps_a_wild_set_point_within_the_devices_bounds(value):
    grid = study_of("ieee13", **CASES["newton"]).grid(Log())
    replay(grid, sound_run("newton")[1]["grid"], 1, "rc1/setpoints", put(2, value))
    share = grid.plant.setpoints / grid.plant.nominal[grid.plant.devices]
    assert grid.plant.controlled
    assert share.min() >= 0.3 - 1e-12
    assert share.max() <= 1 + 1e-12


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("case", CASES)
@SEEDED
@given(
    data=st.data(),
    place=st.integers(0, 15) | st.integers(0, 1000),
    value=st.integers(-1, 9) | st.sampled_from([0.5, 1e6, 1e15, 1e40, -1e40, np.nan]),
)
def test_any_one_wrong_number(case, data, place, value):
    study, calls = sound_run(case)
    spec = study.controllers[data.draw(st.integers(0, 2))]
    at, key = data.draw(st.sampled_from(deliveries(calls[spec.name])))
    party = controller_for(spec)
    with suppress(MessageError):
        for packet in replay(party, calls[spec.name], at, key, put(place, value), more=6):
            asked = packet.get(f"{spec.name}/setpoints")
            if asked is not None and not key.endswith("conditions"):  # These set the bounds.
                setpoints = asked[2:].reshape(-1, 2)
                assert setpoints == pytest.approx(spec.fleet.project(setpoints), abs=1e-6)


@SEEDED
@given(
    kind=st.sampled_from(Kind),
    number=st.integers(0, 2**40),
    parts=st.lists(st.lists(st.floats(-1e30, 1e30), max_size=4), max_size=4),
)
def test_a_frame_is_read_as_it_was_sent(kind, number, parts):
    round, *content = FrameMessage.decode(UP, FrameMessage(3, kind, number, parts).encode(0))
    frame = Frame.received(*content, UP.key)
    assert (round, frame.kind, frame.number) == (3, kind, number)
    assert [part.tolist() for part in frame.read(*[(-1,)] * len(parts))] == parts
    with pytest.raises(MessageError, match="rc1/up"):
        frame.read(*[(len(part) + 1,) for part in parts or [[]]])


@SEEDED
@given(st.lists(st.integers(-1, 4) | st.floats(), max_size=10))
def test_any_vector_is_a_whole_frame_or_is_refused(values):
    try:
        message = FrameMessage.decode(UP, np.array(values, float))
    except MessageError as error:
        assert UP.key in str(error)
    else:
        assert message.encode(0)[2:].tolist() == values[2:]
