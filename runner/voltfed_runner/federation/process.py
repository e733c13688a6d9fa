"""One process of a federation, from its config file. Each role imports only what it uses."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltfed.errors import RunError, VoltfedError
from voltfed_runner.federation import config as files
from voltfed_runner.federation.config import BROKER, MONITOR, Config, Runner
from voltfed_runner.federation.status import SUPERVISOR, StatusFile, read_status
from voltfed_runner.federation.supervisor import run_monitor

if TYPE_CHECKING:
    from voltfed.transport.helics.federate import Federate
    from voltfed.transport.helics.watchdog import Watchdog

_POLL_S = 0.02


def run_federate(config: Path) -> int:
    """Run the grid, a controller, the broker or the monitor to its end; returns the exit status.

    Errors go to standard error. Call it from the main thread of a process that has no other job:
    if HELICS is left blocked, it ends the process with that status instead.
    """
    try:
        path = config.resolve()
        settings = files.read_config(path)
        root = (path.parent / settings.root).resolve()
        if settings.role == "monitor":
            run_monitor(root, settings)
            return 0
        return Process(settings, path.parent, root).run()
    except VoltfedError as error:
        _complain(error)
        return error.exit_status


def _complain(error: VoltfedError) -> None:
    with suppress(OSError):  # the log may be on the disk that is full
        print(f"error: {error}", file=sys.stderr, flush=True)


class Process:
    """A federate or the broker, and the owner of its watchdog."""

    def __init__(self, config: Config, folder: Path, root: Path) -> None:
        self.config = config
        self.folder = folder
        self.on_failure: Callable[[str], None] | None = None
        """Stores what can be stored, given the error's message."""
        self._root = root
        self._status: StatusFile | None = None
        if files.SUPERVISED in os.environ:
            self._status = self._enrol()

    def run(self) -> int:
        from voltfed.transport.helics.watchdog import Watchdog

        with Watchdog(self.config.name, self.config.network, self) as watchdog:
            if self.config.role == "broker":
                self._run_broker(watchdog)
            elif self.config.role == "controller":
                self._run_controller(watchdog)
            else:
                from voltfed_runner.federation.grid import run_grid

                run_grid(self, watchdog)
        self.post(state="done")
        return watchdog.conclude()

    def join(self, watchdog: "Watchdog") -> "Federate":
        from voltfed.transport.helics.federate import Federate

        # Until the run's own broker listens, its port may be a stranger's.
        if self._status is not None and any(e.ours and e.name == BROKER for e in self._entries()):
            while not self._broker_listens(self._status.status.run):
                watchdog.check()
                time.sleep(_POLL_S)
        federate = Federate(watchdog, self.config.placement, self.config.listener)
        self.post(state="running")
        return federate

    def local(self, path: str) -> str:
        """The copy of a file that the scenario names; anything else stays as it is."""
        copy = self.config.copies.get(path)
        return str(self.folder / copy) if copy else path

    def local_kind(self, reference: str) -> str:
        """A device kind, ``file.py:Class``, in the copy of its file."""
        source, colon, name = reference.rpartition(":")
        return self.local(source) + colon + name

    def post(self, **changes: Any) -> None:
        if self._status is not None:
            self._status.update(**changes)

    def alarm(self) -> str | None:
        if self._status is None or (supervisor := read_status(self._root, SUPERVISOR)) is None:
            return None
        if supervisor.state == "failed":
            return supervisor.message
        return None if supervisor.alive else f"{supervisor.name} was killed"

    def report(self, error: VoltfedError) -> None:
        from voltfed.transport.helics.node import RemoteError

        own_fault = not isinstance(error, RemoteError)
        self.post(state="failed", message=str(error), failed_at=time.time(), own_fault=own_fault)

    def salvage(self, error: VoltfedError) -> None:
        _complain(error)
        if self.on_failure is not None:
            self.on_failure(str(error))

    def _enrol(self) -> StatusFile:
        config = self.config
        deadline = time.monotonic() + config.network.start_s
        while (status := read_status(self._root, SUPERVISOR)) is None or not status.alive:
            if time.monotonic() > deadline:
                raise RunError(f"{config.name}: the monitor in {files.RUNNER} did not start")
            time.sleep(_POLL_S)
        return StatusFile(self._root, config.label, config.name, status.run)

    def _broker_listens(self, run: str) -> bool:
        status = read_status(self._root, BROKER)
        return status is not None and (status.run, status.state) == (run, "running")

    def _entries(self) -> list[files.Entry]:
        return files.read(Runner, self._root / files.RUNNER).federates

    def _run_broker(self, watchdog: "Watchdog") -> None:
        """It expects whatever runner.json lists now, so a user can add a federate there."""
        from voltfed.transport.helics.broker import run_broker

        config = self.config
        federates = [e for e in self._entries() if e.name not in (MONITOR, BROKER)]
        names = [
            name
            for entry in federates
            for name in (entry.ours and config.members.get(entry.name)) or [entry.name]
        ]
        run_broker(watchdog, names, config.wait_for, lambda: self.post(state="running"))

    def _run_controller(self, watchdog: "Watchdog") -> None:
        from voltfed.parties.roles import controller_for
        from voltfed.parties.spec import ControllerSpec

        federate = self.join(watchdog)
        spec = ControllerSpec.load(self.folder / f"{self.config.party}.npz")
        fleet = replace(spec.fleet, kinds=tuple(map(self.local_kind, spec.fleet.kinds)))
        federate.run(controller_for(replace(spec, fleet=fleet)))
