"""The one loop that watches a run's processes on this host, for the launcher and the monitor."""

import os
import secrets
import signal
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import current_thread, main_thread

import psutil

from voltfed.phases import Phase
from voltfed.process import config as files
from voltfed.process.config import MONITOR, Config, Runner
from voltfed.process.status import (
    SUPERVISOR,
    Status,
    StatusFile,
    find,
    read_status,
)
from voltfed_runner.results.folder import mark_failed

POLL_S = 0.03
SALVAGE_S = 6.0
"""How long the grids have to store their partial results before they are killed."""
STAND_BY = "stand-by"
"""The value of `SUPERVISED` for the monitor of a launcher."""
Exits = dict[str, int | None]
"""By label, the processes that have ended, each with its exit status if that is known."""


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

    def phase(self, label: str) -> Phase:
        return self.statuses[label].state if label in self.statuses else Phase.STARTING

    def failure(self) -> Status | None:
        """The first process that failed by its own fault, or else the first that failed."""
        failed = [status for status in self.statuses.values() if status.state == Phase.FAILED]
        return min(failed, key=lambda s: (not s.own_fault, s.failed_at), default=None)

    def wait_for_grids(self, seconds: float) -> None:
        grids = [self.statuses[label] for label in self.results if label in self.statuses]
        wait_until(lambda: not any(grid.alive for grid in grids), seconds)

    def mark_failed(self, message: str, *, claimed: bool) -> None:
        """Mark each unfinished result. Unless `claimed`, one no grid took is an earlier run's."""
        self.refresh()
        for label, folder in self.results.items():
            status = self.statuses.get(label)
            if status and status.state in (Phase.LEAVING, Phase.DONE):
                continue
            if claimed or (status and status.writing):
                mark_failed(folder, message)


class Supervisor(ABC):
    """`name` is what errors call it. Its own status tells the processes when the run is off."""

    def __init__(self, root: Path, config: Config, name: str) -> None:
        run = secrets.token_hex(8)
        self.roster = Roster(root, config, run)
        self.own = StatusFile(root, config.on_host(SUPERVISOR), name, run)
        self.awaited = self.roster.labels
        """The processes whose end is the run's."""

    @abstractmethod
    def exits(self) -> Exits: ...

    @abstractmethod
    def obituary(self, crashed: Exits) -> str:
        """The error for processes that have ended with no word of why."""

    @abstractmethod
    def attend(self) -> str | None:
        """Its own duties in each turn of the loop. Returns a fault, if they show one."""

    def first_fault(self, interrupted: list[str]) -> str | None:
        """Watch until the run ends. Returns why it has failed, or None."""
        roster = self.roster
        while True:
            time.sleep(POLL_S)
            exits = self.exits()
            roster.refresh()  # Afterwards, so that the last word of each that has ended is seen.
            fault, failure = self.attend(), roster.failure()
            if interrupted:
                return interrupted[0]
            if failure and failure.own_fault:
                return failure.message
            if crashed := self.crashed(exits):
                return self.obituary(crashed)
            if failure:
                return failure.message
            if fault or exits.keys() >= set(self.awaited):
                return fault

    def crashed(self, exits: Exits) -> Exits:
        def has_crashed(label: str, code: int | None) -> bool:
            if label in self.roster.labels:
                phase = self.roster.phase(label)
                return phase != Phase.FAILED and (phase != Phase.DONE or bool(code))
            # A user's program may merely have heard of another's failure.
            return bool(code and (code < 0 or not self.roster.failure()))

        return {label: code for label, code in exits.items() if has_crashed(label, code)}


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
