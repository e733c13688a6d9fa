"""The HELICS transport and its watchdog, with toy parties in real processes."""

import json
import struct
import subprocess
import sys

import numpy as np
import pytest

import federation_toys
from federation_toys import CHAIN, DOWN, EMPTY, UP, Gossip
from voltfed.errors import MessageError
from voltfed.transport.helics.messages import decode, encode
from voltfed.transport.in_process import run_in_process
from voltfed.units import NS_PER_S
from voltfed_runner.federation.ports import free_block


@pytest.fixture
def toys(tmp_path):
    """Runs a toy federation; returns each process's exit status, printed records and errors."""
    processes = {}

    def run(names=("grid", "rc1"), placement=None, deadlines=None, gossip=False, **twists):
        with free_block("127.0.0.1", 8) as port:
            network = {"port": port, **(deadlines or {})}
            options = {"network": network, "placement": placement or {}, "gossip": gossip}
            text = json.dumps(options | {"names": names, "twists": twists})
            for name in ("broker", *names):
                with (tmp_path / name).open("w") as log:
                    command = [sys.executable, "-u", federation_toys.__file__, name, text]
                    command += [str(process.pid) for process in processes.values()]
                    processes[name] = subprocess.Popen(command, stdout=log, stderr=log)
            codes = {name: process.wait(60) for name, process in processes.items()}
        lines = {name: (tmp_path / name).read_text().splitlines() for name in processes}
        records = {
            name: [json.loads(line) for line in found if line[:1] == "[" and line[-1:] == "]"]
            for name, found in lines.items()
        }
        errors = {
            name: "\n".join(line for line in found if line.startswith(("error: ", "salvaged")))
            for name, found in lines.items()
        }
        return codes, records, errors

    yield run
    for process in processes.values():
        process.kill()
        process.wait()


@pytest.mark.parametrize("transport", ["values", "endpoints"])
def test_what_is_sent_arrives_once_at_the_next_wake_whatever_the_offset(toys, transport):
    placement = {"prefix": "é/", "offset_s": 86400.25, "transport": transport}
    codes, records, _ = toys(placement=placement, grid="heckle")
    assert set(codes.values()) == {0}
    assert records["rc1"] == [
        [t + 1000, [{DOWN.key: [t, 2 * t], EMPTY.key: []}]] for t in (0, NS_PER_S, 2 * NS_PER_S)
    ]
    assert records["grid"][:4] == [
        ["before", 0, -5.0],
        [0, []],
        ["before", NS_PER_S, 0.0],
        [NS_PER_S, [{UP.key: [1000, 2000]}]],
    ]


def test_an_error_reaches_every_process_in_the_culprits_words(toys):
    codes, _, errors = toys(rc1="raise")
    assert set(codes.values()) == {1}
    assert set(errors.values()) == {"error: rc1: the stamp is 3, not 4\nsalvaged"}


def test_a_missing_publisher_is_an_error(toys):
    codes, records, errors = toys(names=["rc1"])
    assert codes["rc1"] == 1
    assert records["rc1"] == []
    assert "grid is missing: no federate offers grid/rc1/down\n" in errors["rc1"]


def test_a_malformed_endpoint_message_is_an_error(toys):
    codes, _, errors = toys(placement={"transport": "endpoints"}, grid="garbage")
    assert codes["rc1"] == 1
    assert "rc1: a message of 8 bytes to the endpoint rc1/link/grid is cut short" in errors["rc1"]


def test_a_stuck_federate_names_itself_and_ends(toys):
    codes, _, errors = toys(deadlines={"work_s": 1.0}, rc1="sleep")
    assert set(codes.values()) == {1}
    assert "rc1 is stuck" in errors["grid"]
    assert errors["rc1"].endswith("salvaged")


def test_a_dead_federate_is_named_with_no_supervisor_about(toys):
    codes, _, errors = toys(deadlines={"silence_s": 1.0}, rc1="die")
    assert codes == {"broker": 1, "grid": 1, "rc1": 9}
    assert "rc1 was killed, frozen or cut off" in errors["grid"]


def test_a_lost_broker_is_named_with_no_supervisor_about(toys):
    codes, _, errors = toys(deadlines={"silence_s": 1.0}, rc1="kill the broker")
    assert (codes["grid"], codes["rc1"]) == (1, 1)
    assert "the broker at 127.0.0.1:" in errors["grid"]
    assert "is lost" in errors["rc1"]


def test_a_party_does_not_wait_for_ever_on_one_that_has_left(toys):
    codes, _, errors = toys(rc1="outstay")
    assert codes["rc1"] == 1
    assert "grid left before the run was over" in errors["rc1"]


def test_a_process_that_is_paused_as_it_leaves_is_no_fault(toys):
    codes, _, errors = toys(grid="linger", rc1="linger")
    assert (set(codes.values()), set(errors.values())) == ({0}, {""})


def test_the_delay_filter_holds_back_what_is_sent(toys):
    _, records, _ = toys(placement={"transport": "endpoints", "filter_delay_s": 1.5})
    assert [len(inbox) for _, inbox in records["rc1"]] == [0, 0, 1]


def test_helics_is_never_torn_down_under_a_query(toys):
    codes, records, _ = toys(grid="hang a query", rc1="ask late")
    assert set(codes.values()) == {0}
    assert records["grid"][-1][0] == 2 * NS_PER_S
    assert records["rc1"][-1] == ["torn down", None]


PACKED = {"names": CHAIN[:4], "placement": {"homes": {"rc3": "rc2"}}, "gossip": True}


def test_packed_federates_give_the_inboxes_and_times_of_one_process(toys, capsys):
    run_in_process([Gossip(name) for name in CHAIN])
    expected = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    codes, records, _ = toys(**PACKED)
    assert set(codes.values()) == {0}
    assert len(expected) == 4 + 4 * 4 * 12 + 5
    assert sorted(record for own in records.values() for record in own) == sorted(expected)


@pytest.mark.parametrize(
    ("twist", "words"),
    [
        ("raise", "rc1: the stamp is 3, not 4"),
        ("die", "rc1 was killed, frozen or cut off"),
    ],
)
def test_no_controller_waits_for_ever_on_a_frame(toys, twist, words):
    codes, _, errors = toys(**PACKED, deadlines={"silence_s": 1.0}, rc1=twist)
    assert (codes["cc"], codes["rc2"]) == (1, 1)
    assert words in errors["cc"]


def test_the_message_format_is_the_documented_one():
    data = b"VFD1" + struct.pack("<III3s2dII1s", 2, 3, 2, b"a/b", 1.5, -2.0, 1, 0, b"c")
    assert encode({"a/b": np.array([1.5, -2.0]), "c": np.empty(0)}) == data
    packet = decode(data, {"a/b", "c"}, "to the endpoint end")
    assert {key: vector.tolist() for key, vector in packet.items()} == {"a/b": [1.5, -2], "c": []}


def test_a_damaged_message_is_refused_or_keeps_its_shape():
    data = encode({"a/b": np.arange(3.0), "c": np.ones(1)})
    twice = b"VFD1" + struct.pack("<I", 2) + 2 * struct.pack("<II1s", 1, 0, b"c")
    for bad in [*(data[:n] for n in range(len(data))), data + b"\0", twice, b"200000+0.0j"]:
        with pytest.raises(MessageError, match="to the endpoint end"):
            decode(bad, {"a/b", "c"}, "to the endpoint end")
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(2000):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.integers(256)
        try:
            packet = decode(bytes(damaged), {"a/b", "c"}, "to the endpoint end")
        except MessageError:
            refused += 1
        else:
            assert {key: len(vector) for key, vector in packet.items()} == {"a/b": 3, "c": 1}
    assert refused > 500


def test_two_reservations_never_share_a_port(monkeypatch):
    monkeypatch.setattr("random.SystemRandom.sample", lambda self, items, n: list(items)[:n])
    with free_block("127.0.0.1", 20) as first, free_block("127.0.0.1", 5) as second:
        assert second >= first + 20 or second + 5 <= first
