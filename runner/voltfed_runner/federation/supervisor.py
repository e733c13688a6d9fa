"""Watching a run's processes on this host, from the launcher or from the monitor process.

``helics run`` takes a killed federate for a success, and a launcher can itself be killed. The
monitor, which runner.json lists first, covers both: it supervises in the one case, and in the other
stands by to end what the launcher started.
"""

import os
import secrets
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import current_thread, main_thread

import psutil

from voltfed.errors import RunError
from voltfed.process import config as files
from voltfed.process.config import MONITOR, Config, Runner
from voltfed.process.status import (
    SUPERVISOR,
    Status,
    StatusFile,
    find,
    identity,
    read_status,
)
from voltfed_runner.results.folder import mark_failed

POLL_S = 0.03
SALVAGE_S = 6.0
"""How long the grids have to store their partial results before they are killed."""
STAND_BY = "stand-by"
"""The value of `SUPERVISED` for the monitor of a launcher."""


class Roster:
    """What voltfed's processes in one run say of themselves."""

    def __init__(self, root: Path, config: Config, run: str) -> None:
        self.root = root
        self.entries = files.read(Runner, root / files.runner_file(config.host)).federates
        self.labels = [e.name for e in self.entries if e.ours and e.name != config.on_host(MONITOR)]
        self.results = {
            k: root / folder for k, folder in config.results.items() if k in self.labels
        }
        self.statuses: dict[str, Status] = {}
        self._run = run

    def refresh(self) -> None:
        for label in self.labels:
            status = read_status(self.root, label)
            if status is not None and status.run == self._run:
                self.statuses[label] = status

    def has_ended(self, label: str) -> bool:
        """It has said how it ended, so its exit is no news."""
        return label in self.statuses and self.statuses[label].state in ("done", "failed")

    def failure(self) -> Status | None:
        """The first process that failed by its own fault, or else the first that failed."""
        failed = [status for status in self.statuses.values() if status.state == "failed"]
        return min(failed, key=lambda s: (not s.own_fault, s.failed_at), default=None)

    def vanished(self) -> list[str]:
        """The names of those that are gone without a word."""
        gone = [label for label, status in self.statuses.items() if not status.alive]
        self.refresh()
        return [self.statuses[label].name for label in gone if not self.has_ended(label)]

    def wait_for_grids(self, seconds: float) -> None:
        grids = [self.statuses[label] for label in self.results if label in self.statuses]
        wait_until(lambda: not any(grid.alive for grid in grids), seconds)

    def mark_failed(self, message: str, *, claimed: bool) -> None:
        """Mark each unfinished result. Unless `claimed`, one no grid took is an earlier run's."""
        self.refresh()
        for label, folder in self.results.items():
            status = self.statuses.get(label)
            if status and status.state == "done":
                continue
            if claimed or (status and status.writing):
                mark_failed(folder, message)


def new_supervisor(root: Path, config: Config, name: str) -> tuple[StatusFile, Roster]:
    run = secrets.token_hex(8)
    roster = Roster(root, config, run)
    return StatusFile(root, config.on_host(SUPERVISOR), name, run), roster


def wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(POLL_S)


@contextmanager
def interruptions() -> Iterator[list[str]]:
    """Within the block, Ctrl-C and SIGTERM only add their cause to the list."""
    causes = {
        signal.SIGINT: "the run was interrupted (Ctrl-C)",
        signal.SIGTERM: "the run was told to stop (SIGTERM)",
    }
    seen: list[str] = []
    previous = {}
    if current_thread() is main_thread():
        for number, cause in causes.items():
            previous[number] = signal.signal(number, lambda *_, c=cause: seen.append(c))  # type: ignore[misc]
    try:
        yield seen
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def kill_trees(children: Iterable[tuple[int, float]]) -> None:
    """Kill processes that a launcher started, each with all that it started in turn."""
    for pid, created in children:
        process = find(pid, created)
        family = []
        with suppress(psutil.Error):
            family = [*process.children(recursive=True), process] if process else []
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        # Its group may outlive it. While the group exists, no new process can get the same id.
        if sys.platform != "win32" and (process or not psutil.pid_exists(pid)):
            with suppress(OSError):
                os.killpg(pid, signal.SIGKILL)


def run_monitor(root: Path, config: Config) -> None:
    if os.environ.get(files.SUPERVISED) == STAND_BY:
        return _stand_by(root, config)
    own, roster = new_supervisor(root, config, config.name)
    with interruptions() as interrupted:
        message = _first_fault(roster, config.network.start_s, interrupted)
        if message is None:
            return own.update(state="done")
        own.update(state="failed", message=message)
        # With no delay, as `helics run` kills this process a second after any other has failed.
        # A grid that is still alive holds its folder, and marks it itself.
        roster.mark_failed(message, claimed=False)
    raise RunError(message)


def _first_fault(roster: Roster, start_s: float, interrupted: list[str]) -> str | None:
    parent, begun = identity(os.getppid()), time.monotonic()
    while True:
        time.sleep(POLL_S)
        if interrupted:
            return interrupted[0]
        if roster.vanished():
            time.sleep(POLL_S)
            names = roster.vanished()
            if len(names) == 1:
                return f"{names[0]} was killed, or crashed"
            return f"{', '.join(names)} were killed, as `helics run` does when any process fails"
        if failure := roster.failure():
            return failure.message
        if all(map(roster.has_ended, roster.labels)):
            return None
        if find(*parent) is None:
            return "the program that started the federation was killed"
        absent = [label for label in roster.labels if label not in roster.statuses]
        if absent and time.monotonic() - begun > start_s:
            return (
                f"{', '.join(absent)} did not start within {start_s:g} s "
                "(federation.deadlines.start)"
            )


def _stand_by(root: Path, config: Config) -> None:
    """Outlast the launcher, which kills this process when it ends in good order."""
    while (launcher := read_status(root, SUPERVISOR)) is None or launcher.alive:
        if not root.is_dir():
            return
        time.sleep(4 * POLL_S)
    launcher = read_status(root, SUPERVISOR) or launcher
    roster = Roster(root, config, launcher.run)
    roster.refresh()
    roster.wait_for_grids(SALVAGE_S)
    mine = {os.getpid(), os.getppid()}  # on Windows, a virtual environment's python is a parent
    children = [child for child in launcher.children if child[0] not in mine]
    kill_trees(children)
    wait_until(lambda: not any(find(*child) for child in children), 2.0)
    roster.mark_failed(launcher.message or f"{launcher.name} was killed", claimed=True)
