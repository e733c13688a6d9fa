"""The monitor process, which runner.json lists first. Built folders name this module.

``helics run`` takes a killed federate for a success, and a launcher can itself be killed. The
monitor covers both: it supervises in the one case, and in the other stands by to end what the
launcher started.
"""

import os
import time
from pathlib import Path

from voltfed.errors import RunError
from voltfed.phases import Phase
from voltfed.process import config as files
from voltfed.process.config import Config
from voltfed.process.status import SUPERVISOR, find, identity, read_status
from voltfed_runner.federation.supervision import (
    POLL_S,
    SALVAGE_S,
    STAND_BY,
    Exits,
    Roster,
    Supervisor,
    interruptions,
    kill_trees,
    wait_until,
)


def run_monitor(root: Path, config: Config) -> None:
    if os.environ.get(files.SUPERVISED) == STAND_BY:
        return _stand_by(root, config)
    monitor = _Monitor(root, config)
    with interruptions() as interrupted:
        message = monitor.first_fault(interrupted)
        if message is None:
            return monitor.own.update(state=Phase.DONE)
        monitor.own.update(state=Phase.FAILED, message=message)
        # At once, as `helics run` kills this process a second after any other has failed.
        monitor.roster.mark_failed(message, claimed=False)
        # A grid that is still alive holds its folder. This process's exit would get it killed.
        monitor.roster.wait_for_grids(SALVAGE_S)
        monitor.roster.mark_failed(message, claimed=False)
    raise RunError(message)


class _Monitor(Supervisor):
    """It has not started the processes, so it knows them only by their statuses."""

    def __init__(self, root: Path, config: Config) -> None:
        super().__init__(root, config, config.name)
        self._parent, self._begun = identity(os.getppid()), time.monotonic()
        self._start_s = config.network.start_s

    def exits(self) -> Exits:
        statuses = self.roster.statuses
        return {k: None for k, own in statuses.items() if own.state == Phase.DONE or not own.alive}

    def obituary(self, crashed: Exits) -> str:
        time.sleep(POLL_S)  # More may be about to go.
        exits = self.exits()
        self.roster.refresh()
        names = [self.roster.statuses[label].name for label in self.crashed(exits)]
        if len(names) == 1:
            return f"{names[0]} was killed, or crashed"
        return f"{', '.join(names)} were killed, as `helics run` does when any process fails"

    def attend(self) -> str | None:
        if find(*self._parent) is None:
            return "the program that started the federation was killed"
        absent = [label for label in self.roster.labels if label not in self.roster.statuses]
        if absent and time.monotonic() - self._begun > self._start_s:
            return (
                f"{', '.join(absent)} did not start within {self._start_s:g} s "
                "(federation.deadlines.start)"
            )
        return None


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
