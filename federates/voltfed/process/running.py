"""One process of a federation, from its config file. Each role imports only what it uses."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NoReturn

from voltfed.collection import collect_seldom
from voltfed.errors import InputError, RunError, VoltfedError
from voltfed.phases import Phase
from voltfed.process import config as files
from voltfed.process.config import BROKER, Config, Entry, Runner
from voltfed.process.status import SUPERVISOR, Status, StatusFile, read_status

if TYPE_CHECKING:
    from voltfed.transport.helics.federate import Federate
    from voltfed.transport.helics.watchdog import Watchdog

Starter = Callable[..., None]
"""What a process runs. It takes the Process and its Watchdog; a monitor's, root and Config."""

OWN_STARTERS = {
    "broker": "voltfed.process.broker:serve",
    "controller": "voltfed.process.controllers:run_controllers",
    "hub": "voltfed.process.hub:run_hub",
}
_POLL_S = 0.01


def main(program: str, starters: Mapping[str, str]) -> NoReturn:
    collect_seldom()
    parser = argparse.ArgumentParser(program)
    parser.add_argument("config", type=Path, help="a file such as DIR/federation/grid.json")
    sys.exit(run_process(parser.parse_args().config, starters))


def run_process(path: Path, starters: Mapping[str, str | Starter]) -> int:
    """Run the grid, controllers, a broker or a monitor to the end.

    `starters`, by role, take the place of the one that the config names. Errors go to standard
    error. Call it from the main thread of a process that has no other job: a federate or a broker
    ends the process. The exit status is returned by a monitor, and after a bad config.
    """
    try:
        path = path.resolve()
        config = files.read_config(path)
        root = (path.parent / config.root).resolve()
        starter = starters.get(config.role) or config.starter or OWN_STARTERS.get(config.role, "")
        if config.role == "monitor":
            _resolve(starter, path)(root, config)
            return 0
        Process(config, path.parent, root).run(lambda: _resolve(starter, path))
    except VoltfedError as error:
        _complain(error)
        return error.exit_status


def _resolve(starter: str | Starter, path: Path) -> Starter:
    try:
        return resolve_name(starter) if isinstance(starter, str) else starter
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{path}: its starter {starter!r} cannot be loaded ({error}); "
            "start it with `voltfed federate`, or build the folder again"
        ) from None


def _complain(error: VoltfedError) -> None:
    with suppress(OSError):  # the log may be on the disk that is full
        print(f"error: {error}", file=sys.stderr, flush=True)


class Process:
    """A federate or a broker, and the owner of its watchdog."""

    def __init__(self, config: Config, folder: Path, root: Path) -> None:
        self.config = config
        self.folder = folder
        self.on_failure: Callable[[str], None] | None = None
        """Stores what can be stored, given the error's message."""
        self._root = root
        self._status: StatusFile | None = None
        if files.SUPERVISED in os.environ:
            self._status = self._enrol()

    def run(self, starter: Callable[[], Starter]) -> NoReturn:
        """The starter is loaded under the watchdog, so that a failure to load is reported too."""
        from voltfed.transport.helics.watchdog import Watchdog

        with Watchdog(self.config.name, self.config.network, self) as watchdog:
            watchdog.on_delay = self._note_delay
            watchdog.on_phase = lambda phase: self.post(state=phase)
            starter()(self, watchdog)
        watchdog.end_process()

    def join(self, watchdog: "Watchdog") -> "Federate":
        from voltfed.transport.helics.federate import Federate

        # Until the run's own broker listens, its port may be a stranger's.
        broker = self.config.on_host(BROKER)
        if self._status is not None and any(e.ours and e.name == broker for e in self.entries()):
            while not self._is_listening(self._status.status.run):
                watchdog.check()
                time.sleep(_POLL_S)
        return Federate(watchdog, self.config.placement, self.config.listener)

    def _is_listening(self, run: str) -> bool:
        broker = self._status_of(BROKER)
        return broker is not None and (broker.run, broker.state) == (run, Phase.RUNNING)

    def entries(self) -> list[Entry]:
        """The processes of this host, as its runner file lists them now."""
        return files.read(Runner, self._root / files.runner_file(self.config.host)).federates

    def local(self, path: str) -> str:
        """The copy of a file that the scenario names; anything else stays as it is."""
        copy = self.config.copies.get(path)
        return str(self.folder / copy) if copy else path

    def local_class(self, reference: str) -> str:
        """A user's class, ``file.py:Class``, in the copy of its file."""
        source, colon, name = reference.rpartition(":")
        return self.local(source) + colon + name

    def post(self, **changes: Any) -> None:
        if self._status is not None:
            self._status.update(**changes)

    def alarm(self) -> str | None:
        if self._status is None or (supervisor := self._status_of(SUPERVISOR)) is None:
            return None
        if supervisor.state == Phase.FAILED:
            return supervisor.message
        return None if supervisor.alive else f"{supervisor.name} was killed"

    def report(self, error: VoltfedError) -> None:
        from voltfed.transport.helics.node import RemoteError

        own_fault = not isinstance(error, RemoteError)
        self.post(
            state=Phase.FAILED, message=str(error), failed_at=time.time(), own_fault=own_fault
        )

    def salvage(self, error: VoltfedError) -> None:
        _complain(error)
        if self.on_failure is not None:
            self.on_failure(str(error))

    def _note_delay(self, text: str) -> None:
        self.post(delay=text)
        with suppress(OSError):
            print(text, file=sys.stderr, flush=True)

    def _status_of(self, helper: str) -> Status | None:
        return read_status(self._root, self.config.on_host(helper))

    def _enrol(self) -> StatusFile:
        config = self.config
        deadline = time.monotonic() + config.network.start_s
        while (status := self._status_of(SUPERVISOR)) is None or not status.alive:
            if time.monotonic() > deadline:
                file = files.runner_file(config.host)
                raise RunError(f"{config.name}: the monitor in {file} did not start")
            time.sleep(_POLL_S)
        return StatusFile(self._root, config.label, config.name, status.run)
