"""Process faults: each ends the run, names its culprit, and leaves no process behind."""

import json
import os
import signal
import socket
import subprocess
import time

import pytest

from federation_support import (
    NO_REPORT,
    federated,
    finish,
    helics_run,
    pid_of,
    posix_only,
    processes_in,
    started,
    table,
    voltfed_run,
    wait_for,
    wait_for_round,
)
from voltfed.errors import RunError
from voltfed.phases import Phase
from voltfed.process.status import SUPERVISOR, read_status
from voltfed_runner import api
from voltfed_runner.federation.ports import free_block
from voltfed_runner.results.folder import read_summary

ENDLESS = {
    "regions.count": 1,
    "control.method": "primal-dual",
    "control.stop_kw": 0.0,
    "control.max_rounds": 1_000_000,
}
GRID_ALONE = {"control.method": "none"}
PACED_GRID = GRID_ALONE | {"time.duration": "1h", "time.step": "1s", "federation.real_time": True}

OUTSIDER = """
import sys, time, helics
info = helics.helicsCreateFederateInfo()
info.core_init = sys.argv[1]
federate = helics.helicsCreateValueFederate("outsider", info)
"""


STUBBORN = (
    OUTSIDER
    + """
import subprocess
subprocess.Popen([sys.executable, "-c", "import time; time.sleep(200)"])
federate.enter_executing_mode()
time.sleep(200)
"""
)
"""Ignores the federation's end, and so does its child."""


def outsider(script):
    command = ["{python}", "-c", script, "{core_init}"]
    return {"federation.federates": [{"name": "outsider", "command": command}]}


@pytest.fixture
def out(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    yield folder
    assert processes_in(folder) == []


def assert_failed(out, words, rounds=0):
    summary = read_summary(out)
    assert summary["status"] == "failed"
    assert words in summary["error"]
    if rounds:
        assert len(table(out / "rounds.csv")[0]) >= rounds


def run_into(out, trouble, overrides):
    """Cause trouble once a run is under way; returns the error and the seconds it took to come."""
    moments = []

    def on_progress(round, *_):
        if not moments and (round >= 3 or overrides["control.method"] == "none"):
            trouble()
            moments.append(time.monotonic())

    with pytest.raises(RunError) as caught:
        federated("ieee13", out, overrides, on_progress)
    assert moments, caught.value
    return str(caught.value), time.monotonic() - moments[0]


@posix_only
@pytest.mark.parametrize(
    ("victim", "case", "rounds_kept"),
    [("grid", PACED_GRID, 0), ("broker", PACED_GRID, 1), ("rc1", ENDLESS, 3)],
    ids=["grid", "broker", "rc1"],
)
def test_a_killed_process_is_named_within_ten_seconds(out, victim, case, rounds_kept):
    error, seconds = run_into(out, lambda: os.kill(pid_of(out, victim), signal.SIGKILL), case)
    assert f"{victim} was killed by signal 9" in error
    assert seconds < 10
    assert_failed(out, error, rounds_kept)


@posix_only
@pytest.mark.parametrize(
    ("victims", "words"), [(["cc"], "cc was killed"), (["cc", "rc1"], "cc, rc1 were killed")]
)
def test_stock_helics_run_fails_when_a_federate_is_killed(out, victims, words):
    """Once a second `helics run` kills others too, so it is held until the monitor has looked."""
    api.build("ieee13", out, overrides=ENDLESS | NO_REPORT)
    with started(helics_run(out)) as run:
        wait_for_round(out, 3)
        run.send_signal(signal.SIGSTOP)
        for pid in [pid_of(out, victim) for victim in victims]:
            os.kill(pid, signal.SIGKILL)
        killed = time.monotonic()
        wait_for(lambda: read_status(out, SUPERVISOR).state == Phase.FAILED)
        run.send_signal(signal.SIGCONT)
        status, output = finish(run)
    assert time.monotonic() - killed < 30  # the default of deadlines.silence
    assert status == 1
    assert "cc" in output and "killed" in output
    assert_failed(out, words)


@posix_only
def test_a_frozen_federate_is_named(out):
    case = ENDLESS | {"federation.deadlines.silence": "1.5s"}
    error, _ = run_into(out, lambda: os.kill(pid_of(out, "cc"), signal.SIGSTOP), case)
    assert error.startswith("cc was killed, frozen or cut off")
    assert_failed(out, error, rounds=3)


@posix_only
@pytest.mark.parametrize(
    ("name", "status", "words"), [("SIGINT", 1, "Ctrl-C"), ("SIGKILL", -9, "launcher was killed")]
)
def test_a_signal_to_the_launcher_ends_everything(out, name, status, words):
    command = f"['{{python}}', '-c', '''{STUBBORN}''', '{{core_init}}']"
    settings = [f"{key}={json.dumps(value)}" for key, value in PACED_GRID.items()]
    settings.append(f"federation.federates=[{{name='outsider', command={command}}}]")
    with started(voltfed_run("ieee13", out, *settings), start_new_session=True) as run:
        wait_for_round(out, 1)
        os.killpg(run.pid, getattr(signal, name))  # as a terminal does
        ending, output = finish(run)
    assert ending == status
    assert "Traceback" not in output
    wait_for(lambda: not processes_in(out))
    assert_failed(out, words, rounds=1)
    assert name == "SIGKILL" or words in output


@posix_only
def test_sigterm_ends_the_run(out):
    script = f"import os, time; os.kill({os.getpid()}, {signal.SIGTERM:d}); time.sleep(200)"
    with pytest.raises(RunError, match="SIGTERM"):
        federated("ieee13", out, {"federation.start": []} | outsider(script))


def test_a_federate_that_never_joins_is_named(out):
    settings = {"federation.start": [], "federation.deadlines.start": "1.5s"}
    with pytest.raises(RunError, match=r"outsider did not join within 1.5 s"):
        federated("ieee13", out, settings | outsider("import time; time.sleep(200)"))


def test_a_busy_port_is_named(out):
    with free_block("127.0.0.1", 16) as port, socket.create_server(("127.0.0.1", port)) as server:
        with pytest.raises(RunError, match=f"port {port} on 127.0.0.1 is in use"):
            federated("ieee13", out, GRID_ALONE | {"federation.port": port})
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()  # no federate took it for its broker
    assert_failed(out, "is in use")


def test_an_outside_federate_that_crashes_is_named_in_its_own_words(out):
    with pytest.raises(RunError, match=r"outsider ended with status 1.*ValueError: no such bus"):
        script = OUTSIDER + "raise ValueError('no such bus')"
        federated("ieee13", out, {"federation.start": []} | outsider(script))


def test_a_slow_outside_federate_is_no_fault(out):
    script = OUTSIDER + "time.sleep(5); federate.enter_executing_mode(); federate.disconnect()"
    federated("ieee13", out, GRID_ALONE | outsider(script) | {"federation.deadlines.silence": 1.5})
    assert read_summary(out)["status"] != "failed"


def test_a_stuck_outside_controller_is_named_after_the_wait_deadline(out):
    script = OUTSIDER + (
        "federate.register_global_publication('cc/setpoints', 'vector')\n"
        "federate.enter_executing_mode(); time.sleep(200)"
    )
    options = {"regions.count": 0, "federation.start": ["grid"], "federation.deadlines.wait": 2}
    with pytest.raises(RunError, match=r"^outsider has held grid up for more than 2 s"):
        federated("ieee13", out, options | outsider(script))
    assert_failed(out, "outsider", rounds=1)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    try:
        mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk]
        subprocess.run(mount, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("mounting a small disk needs root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_is_named(small_disk):
    def fill():
        with pytest.raises(OSError, match="No space"):
            (small_disk / "ballast").write_bytes(bytes(1 << 22))

    series = {"time.duration": "1000h", "federation.real_time": False}
    error, _ = run_into(small_disk / "out", fill, PACED_GRID | series)
    assert error.startswith(f"grid: cannot write {small_disk}")
    assert "No space left" in error
    assert read_summary(small_disk / "out")["status"] == "failed"
    assert processes_in(small_disk) == []


ABORT_AT_THE_END = """
import os, sys
from voltfed.transport.helics import watchdog
if sys.orig_argv[-1].endswith("rc1.json"):
    setattr(watchdog, "{}", lambda *_: os.abort())
"""


@posix_only
@pytest.mark.parametrize("moment", ["close_library", "exit_at_once"])
def test_an_abort_after_the_work_is_done_is_a_failure(out, tmp_path, monkeypatch, moment):
    (tmp_path / "sitecustomize.py").write_text(ABORT_AT_THE_END.format(moment))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("VOLTFED_FORK", "0")
    with pytest.raises(RunError, match="rc1 was killed by signal 6"):
        federated("ieee13", out, {"regions.count": 1})


def test_a_federate_that_joins_and_never_initializes_is_named(out):
    deadlines = {"federation.deadlines": {"start": "4s", "wait": "1s"}}
    with pytest.raises(RunError, match=r"^outsider has held .* up for more than 1 s"):
        federated("ieee13", out, GRID_ALONE | deadlines | outsider(OUTSIDER + "time.sleep(200)"))
    assert "terminate called" not in (out / "grid.log").read_text()


def test_waiting_for_the_wall_clock_is_no_fault(out):
    paced = {"time": {"duration": "2.5s", "step": "2.5s"}, "federation.real_time": True}
    deadlines = {"federation.deadlines.wait": "0.5s", "control.period": "2.5s"}
    federated("ieee13", out, GRID_ALONE | paced | deadlines)
    assert read_summary(out)["status"] == "completed"


def test_a_busy_port_of_a_tcp_core_is_named_at_once(out):
    with free_block("127.0.0.1", 16) as port, socket.create_server(("127.0.0.1", port + 2)):
        table = {"federation": {"port": port, "core": "tcp"}}
        with pytest.raises(RunError, match=f"port {port + 2} on 127.0.0.1 is in use"):
            federated("ieee13", out, GRID_ALONE | table)
