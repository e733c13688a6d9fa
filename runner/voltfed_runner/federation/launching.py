"""Start a federation's processes, watch them, and leave none behind."""

import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltfed.errors import RunError
from voltfed_runner.federation import config as files
from voltfed_runner.federation.building import built
from voltfed_runner.federation.config import MONITOR, Entry
from voltfed_runner.federation.status import identity
from voltfed_runner.federation.supervisor import (
    POLL_S,
    SALVAGE_S,
    STAND_BY,
    interruptions,
    kill_trees,
    new_supervisor,
    wait_until,
)
from voltfed_runner.results.files import writing
from voltfed_runner.results.folder import SUMMARY, mark_failed

if TYPE_CHECKING:
    from voltfed_runner.study import Study

OnProgress = Callable[[int, int, float, float, float], None]
"""Takes the round, the load step, the lowest and highest voltage in pu, and the cost."""

_LOG_TAIL_BYTES = 1 << 16


def launch(
    study: "Study", out: Path, *, resume: bool = False, on_progress: OnProgress | None = None
) -> None:
    """Build the federation in `out`, which the caller has claimed, and run it to its end.

    Raises RunError, with the message of the process at fault, if the run fails or is interrupted.
    """
    try:
        with built(study, out, resume=resume) as runner:
            launcher = _Launcher(runner.parent)
            launcher.run(on_progress)
    except RunError as error:
        if not (out / SUMMARY).exists():
            mark_failed(out, str(error))
        raise


class _Launcher:
    def __init__(self, root: Path) -> None:
        self._root = root
        config = files.read_config(root / files.FOLDER / f"{MONITOR}.json")
        self._own, self._roster = new_supervisor(root, config, "the launcher")
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._children: list[tuple[int, float]] = []

    def run(self, on_progress: OnProgress | None) -> None:
        with closing(self._own), interruptions() as interrupted:
            try:
                for entry in self._roster.entries:
                    self._start(entry)
                message = self._first_fault(on_progress, interrupted)
            except RunError as error:
                message = str(error)
            except BaseException as error:
                self._call_off(f"the launcher failed: {error!r}")
                raise
            if message is not None:
                raise RunError(self._call_off(message))
            self._reap()
            self._own.update(state="done")

    def _start(self, entry: Entry) -> None:
        env = os.environ | entry.env
        if entry.name == MONITOR:
            env[files.SUPERVISED] = STAND_BY
        # In a group of its own, a process hears of Ctrl-C from the launcher alone.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        path = self._log(entry.name)
        with writing(path), path.open("wb") as log:
            try:
                process = subprocess.Popen(
                    shlex.split(entry.exec),
                    cwd=self._root / entry.directory,
                    env=env,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    **apart,
                )
            except (OSError, ValueError) as error:
                raise RunError(f"{entry.name} could not be started: {error}") from error
        self._processes[entry.name] = process
        self._children.append(identity(process.pid))
        self._own.update(children=self._children)

    def _first_fault(self, on_progress: OnProgress | None, interrupted: list[str]) -> str | None:
        roster = self._roster
        shown: list[Any] = []
        while True:
            time.sleep(POLL_S)
            codes = {label: process.poll() for label, process in self._processes.items()}
            roster.refresh()
            grid = roster.statuses.get("grid")
            if on_progress and grid and grid.progress != shown:
                shown = grid.progress
                on_progress(*shown)
            if interrupted:
                return interrupted[0]
            failure = roster.failure()
            if failure and failure.own_fault:
                return failure.message
            for label, code in codes.items():
                if code and not roster.has_ended(label) and (code < 0 or not failure):
                    return self._obituary(label, code)
            if failure:
                return failure.message
            if all(code is not None for label, code in codes.items() if label != MONITOR):
                return None

    def _call_off(self, message: str) -> str:
        """End every process, mark the results, and return the whole story."""
        self._own.update(state="failed", message=message)
        self._roster.refresh()
        self._roster.wait_for_grids(SALVAGE_S)
        # A federate that crashes can leave HELICS in good order first, so that the error we have
        # is only its effect. One that merely heard our error has that in its log.
        extras = {e.name: self._processes.get(e.name) for e in self._roster.entries if not e.ours}
        wait_until(lambda: all(p is None or p.poll() is not None for p in extras.values()), 1.0)
        story = [message]
        for label, process in extras.items():
            if process and process.returncode and message not in self._log_tail(label):
                story.append(self._obituary(label, process.returncode))
        self._reap()
        message = "\n".join(dict.fromkeys(story))
        self._roster.mark_failed(message, claimed=True)
        return message

    def _reap(self) -> None:
        kill_trees(reversed(self._children))  # the monitor goes last
        for process in self._processes.values():
            process.kill()
            process.wait()

    def _obituary(self, label: str, code: int) -> str:
        status = self._roster.statuses.get(label)
        name = status.name if status else label
        how = f"ended with status {code}"
        if code < 0:
            how = f"was killed by signal {-code} ({signal.strsignal(-code)})"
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
