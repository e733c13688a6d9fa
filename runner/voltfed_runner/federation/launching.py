"""Start a federation's processes, watch them, and leave none behind."""

import math
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from voltfed.errors import RunError
from voltfed.phases import Phase
from voltfed.process import config as files
from voltfed.process.config import MONITOR, Entry
from voltfed.process.running import OWN_STARTERS, Starter, run_process
from voltfed.process.status import identity
from voltfed_runner.assembly import Study
from voltfed_runner.federation.forking import Fork, can_fork
from voltfed_runner.federation.supervision import (
    SALVAGE_S,
    STAND_BY,
    Exits,
    Supervisor,
    interruptions,
    kill_trees,
    wait_until,
)
from voltfed_runner.results.files import writing

OnProgress = Callable[[int, int, float, float, float], None]
"""Takes the round, the load step, the lowest and highest voltage in pu, and the cost."""
OnDelay = Callable[[str], None]
"""Takes a line that says whom the run is waiting for."""

_LOG_TAIL_BYTES = 1 << 16
_STRAGGLING_S = 4.0


def launch(
    root: Path,
    studies: dict[str, Study],
    on_progress: OnProgress | None = None,
    on_delay: OnDelay | None = None,
) -> None:
    """Run the folder `root`, just built from the `studies` (by their grid's label), to its end.

    Raises RunError, with the message of the process at fault, if the run fails or is interrupted.
    """
    _Launcher(root, studies, on_progress, on_delay).run()


class _Launcher(Supervisor):
    def __init__(
        self,
        root: Path,
        studies: dict[str, Study],
        on_progress: OnProgress | None,
        on_delay: OnDelay | None,
    ) -> None:
        config = files.read_config(root / files.FOLDER / f"{MONITOR}.json")
        super().__init__(root, config, "the launcher")
        self.awaited = [entry.name for entry in self.roster.entries if entry.name != MONITOR]
        self._root, self._studies = root, studies
        self._on_progress, self._on_delay = on_progress, on_delay
        self._processes: dict[str, subprocess.Popen[bytes] | Fork] = {}
        self._children: list[tuple[int, float]] = []
        self._forks = can_fork()
        self._progress: list[Any] = []
        self._delays: dict[str, str] = {}
        self._done_at = 0.0

    def run(self) -> None:
        with closing(self.own), interruptions() as interrupted:
            try:
                for entry in self.roster.entries:
                    self._start(entry)
                message = self.first_fault(interrupted)
            except RunError as error:
                message = str(error)
            except BaseException as error:
                self._call_off(f"the launcher failed: {error!r}")
                raise
            if message is not None:
                raise RunError(self._call_off(message))
            self._reap()
            self.own.update(state=Phase.DONE)

    def _start(self, entry: Entry) -> None:
        env = entry.env | ({files.SUPERVISED: STAND_BY} if entry.name == MONITOR else {})
        path = self._log(entry.name)
        with writing(path), path.open("wb") as log:
            try:
                start = self._fork if entry.ours and self._forks else self._spawn
                process = start(entry, env, log)
            except (OSError, ValueError) as error:
                raise RunError(f"{entry.name} could not be started: {error}") from error
        self._processes[entry.name] = process
        self._children.append(identity(process.pid))
        self.own.update(children=self._children)

    def _spawn(self, entry: Entry, env: dict[str, str], log: BinaryIO) -> subprocess.Popen[bytes]:
        # In a group of its own, a process hears of Ctrl-C from the launcher alone.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        return subprocess.Popen(
            shlex.split(entry.exec),
            cwd=self._root / entry.directory,
            env=os.environ | env,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            **apart,
        )

    def _fork(self, entry: Entry, env: dict[str, str], log: BinaryIO) -> Fork:
        from voltfed_runner.federation.grid import run_grid

        for starter in OWN_STARTERS.values():  # once here, and not in each process
            import_module(starter.partition(":")[0])
        words = shlex.split(entry.exec)
        starters: dict[str, Starter] = {
            "grid": partial(run_grid, study=self._studies.get(entry.name))
        }
        main = partial(run_process, self._root / words[-1], starters)
        return Fork(main, " ".join(words[-5:]), self._root, env, log)

    def attend(self) -> None:
        """Pass on what is new: the first grid's progress, and whom any process waits for."""
        statuses = self.roster.statuses
        grid = next((statuses[label] for label in self._studies if label in statuses), None)
        if self._on_progress and grid and grid.progress != self._progress:
            self._progress = grid.progress
            self._on_progress(*grid.progress)
        for label, status in statuses.items():
            if self._on_delay and status.delay != self._delays.get(label, ""):
                self._delays[label] = status.delay
                self._on_delay(status.delay)
        if self._on_delay and all(self.roster.phase(k).is_final for k in self.roster.labels):
            self._tell_of_stragglers(self._on_delay)

    def _tell_of_stragglers(self, on_delay: OnDelay) -> None:
        """voltfed's own processes are done. A user's program may take its time, as to save."""
        self._done_at = self._done_at or time.monotonic()
        left = [label for label in self.awaited if label not in self.exits()]
        if left and time.monotonic() - self._done_at > _STRAGGLING_S:
            on_delay(f"waiting for {', '.join(left)} to exit")
            self._done_at = math.inf

    def exits(self) -> Exits:
        codes = {label: process.poll() for label, process in self._processes.items()}
        return {label: code for label, code in codes.items() if code is not None}

    def obituary(self, crashed: Exits) -> str:
        label, code = next(iter(crashed.items()))
        return self._obituary(label, code or 0)

    def _call_off(self, message: str) -> str:
        """End every process, mark the results, and return the whole story."""
        self.own.update(state=Phase.FAILED, message=message)
        self.roster.refresh()
        self.roster.wait_for_grids(SALVAGE_S)
        # A federate that crashes can leave HELICS in good order first, so that the error we have
        # is only its effect. One that merely heard our error has that in its log.
        extras = {e.name: self._processes.get(e.name) for e in self.roster.entries if not e.ours}
        wait_until(lambda: all(p is None or p.poll() is not None for p in extras.values()), 1.0)
        story = [message]
        for label, process in extras.items():
            if process and process.returncode and message not in self._log_tail(label):
                story.append(self._obituary(label, process.returncode))
        self._reap()
        message = "\n".join(dict.fromkeys(story))
        self.roster.mark_failed(message, claimed=True)
        return message

    def _reap(self) -> None:
        kill_trees(reversed(self._children))  # the monitor goes last
        for process in self._processes.values():
            process.kill()
            process.wait()

    def _obituary(self, label: str, code: int) -> str:
        status = self.roster.statuses.get(label)
        name = status.name if status else label
        how = f"ended with status {code}" if code else "ended before it was done"
        if code < 0:
            how = f"was killed by signal {-code} ({signal.strsignal(-code)})"
        if "Timeout (" in self._log_tail(label):  # The watchdog's last resort.
            overdue = "was stuck or suspended for longer than federation.deadlines.work"
            return f"{name} {overdue}; {self._log(label)} shows where"
        last = self._log_tail(label).strip().rpartition("\n")[2].strip()[:300]
        return f"{name} {how}; {self._log(label)} ends: {last}" if last else f"{name} {how}"

    def _log(self, label: str) -> Path:
        return self._root / f"{label}.log"

    def _log_tail(self, label: str) -> str:
        try:
            with self._log(label).open("rb") as log:
                log.seek(max(0, log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES))
                return log.read().decode(errors="replace")
        except OSError:
            return ""
