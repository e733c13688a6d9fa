"""How the processes of one run on one host tell each other how they stand.

Each has a small file that it overwrites in place, so that it can still report a full disk.
"""

import json
import os
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil

from voltfed.errors import InputError, RunError
from voltfed.lock import Lock
from voltfed.phases import Phase
from voltfed.process.config import FOLDER

SUPERVISOR = "supervisor"
_SIZE = 4096


@dataclass(frozen=True)
class Status:
    run: str
    """Tells this run's files from those of an earlier one."""
    name: str
    pid: int
    created: float
    state: Phase = Phase.STARTING
    message: str = ""
    failed_at: float = 0.0
    own_fault: bool = False
    """The error began in this process, and is not an echo of another's."""
    writing: bool = False
    """A grid has taken its result folder."""
    progress: list[Any] = field(default_factory=list)
    """A grid's latest round, step, lowest and highest voltage, and cost."""
    delay: str = ""
    """Whom it was last kept waiting by, and for how long."""
    children: list[tuple[int, float]] = field(default_factory=list)
    """What a launcher has started, as `identity` gives it."""

    @property
    def alive(self) -> bool:
        return find(self.pid, self.created) is not None


def identity(pid: int) -> tuple[int, float]:
    """The id and creation time, which together never name another process."""
    try:
        return pid, _look_up(pid)[1]
    except psutil.Error:
        return pid, -1.0


def find(pid: int, created: float) -> psutil.Process | None:
    """That process, if it is still running."""
    with suppress(psutil.Error):
        process, found = _look_up(pid)
        if abs(found - created) < 2 and process.status() != psutil.STATUS_ZOMBIE:
            return process
    return None


def _look_up(pid: int) -> tuple[psutil.Process, float]:
    """The process, and a time of its creation that no correction of the clock changes.

    Linux counts it from the boot, whose time follows the clock. Other systems store it as it was.
    """
    origin = psutil.boot_time() if sys.platform == "linux" else 0.0
    process = psutil.Process(pid)
    return process, process.create_time() - origin


def _path(root: Path, label: str) -> Path:
    return root / FOLDER / "status" / f"{label}.json"


def read_status(root: Path, label: str) -> Status | None:
    """None if there is none, or it is being written at this instant."""
    try:
        fields = json.loads(_path(root, label).read_bytes())
        return Status(**fields | {"state": Phase(fields["state"])})
    except (OSError, ValueError, TypeError, KeyError):
        return None


class StatusFile:
    """This process's own status."""

    def __init__(self, root: Path, label: str, name: str, run: str) -> None:
        path = _path(root, label)
        self.status = Status(run, name, *identity(os.getpid()))
        self._guard = threading.Lock()
        self._size = _SIZE
        try:
            path.parent.mkdir(exist_ok=True)
            lock = Lock.take(path.with_suffix(".lock"))
            if lock is None:
                raise InputError(f"the federation in {root} is already running")
            self._lock = lock
            self._file = path.open("wb", buffering=0)
            self._write()
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror or error}") from error

    def update(self, **changes: Any) -> None:
        """A failure is final."""
        with self._guard, suppress(OSError):
            if self.status.state != Phase.FAILED:
                self.status = replace(self.status, **changes)
                self._write()

    def close(self) -> None:
        self._file.close()
        self._lock.release()

    def _write(self) -> None:
        data = json.dumps(vars(self.status)).encode().ljust(self._size)
        self._size = len(data)
        self._file.seek(0)
        self._file.write(data)
