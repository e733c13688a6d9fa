"""Turn what would be a hang into an error that names the culprit.

HELICS waits for ever on a federate that was killed, is stuck or never came. The watchdog holds its
process's `Phase`, and runs one loop beside a main thread that may be blocked. That loop keeps the
phase's deadline, and ends the federation with a global error.
"""

import faulthandler
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol, Self

from voltfed.errors import RunError, VoltfedError
from voltfed.phases import Phase
from voltfed.transport.helics.lookout import Finding, Lookout
from voltfed.transport.helics.network import Network
from voltfed.transport.helics.node import Node, RemoteError, close_library

_TICK_S = 0.2
_GRACE_S = 1.5
"""How long the main thread has to notice a fault before the process ends without it."""
_DELAY_S = 4.0
"""A wait is told after so long, and again each time that so long has passed."""
_SIGNALS = {signal.SIGINT: "interrupted (Ctrl-C)", signal.SIGTERM: "told to stop (SIGTERM)"}


class Owner(Protocol):
    """The program around a watchdog. It is called from any thread."""

    def alarm(self) -> str | None:
        """Why the run has been called off from outside HELICS, if it has."""

    def report(self, error: VoltfedError) -> None:
        """Make the first fault known, at once."""

    def salvage(self, error: VoltfedError) -> None:
        """Save what can be saved; the process ends next."""


@dataclass(slots=True)
class _Spell:
    """One piece of the main thread's work, or one of its waits for other processes."""

    phase: Phase
    lookout: Lookout | None
    """For a wait."""
    lasted_s: float = 0.0
    looked_s: float = 0.0
    """How long it had lasted when the last look ended."""
    told_s: float = 0.0
    look: Future[Finding] | None = None
    """The one that is under way. It counts only while its spell lasts."""


class Watchdog:
    """Watches one process for the length of a `with` block, and takes in what the block raises.

    Afterwards `fault` is the first thing that went wrong, or None, and the process's last act is
    to call `conclude` or `end_process`. If the main thread does not leave the block soon after a
    fault, the watchdog ends the whole process.
    """

    def __init__(self, name: str, network: Network, owner: Owner) -> None:
        self.name = name
        self.network = network
        self.fault: VoltfedError | None = None
        self.node: Node | None = None
        """Set once this process has joined, and not before: the broker may be a stranger's."""
        self.on_phase: Callable[[Phase], None] | None = None
        """Hears of each phase but `Phase.FAILED`, which the owner hears of with its cause."""
        self.on_delay: Callable[[str], None] | None = None
        """Hears whom the grid or a broker is waiting for, once that has taken a few seconds."""
        self._owner = owner
        self._phase, self._spell = Phase.STARTING, _Spell(Phase.STARTING, None)
        self._lookout: Lookout | None = None
        self._begun = time.monotonic()
        self._over = threading.Event()
        self._failing = threading.Lock()
        self._salvaging = threading.Lock()
        self._salvaged = False
        self._handlers: dict[signal.Signals, Any] = {}
        self._thread = threading.Thread(target=self._watch, daemon=True)

    @property
    def phase(self) -> Phase:
        return Phase.FAILED if self.fault else self._phase

    def enter(self, phase: Phase, lookout: Lookout | None = None) -> None:
        """Move on, unless the run has failed. `lookout` is for this phase's waits."""
        self.check()
        assert self._phase.can_become(phase), f"{phase} cannot follow {self._phase}"
        self._phase, self._lookout = phase, lookout
        self.working()
        if self.on_phase is not None:
            self.on_phase(phase)

    def working(self) -> None:
        self._spell = _Spell(self._phase, None)

    def waiting(self, lookout: Lookout | None = None) -> None:
        """For other processes, under this `lookout` or else the phase's."""
        self._spell = _Spell(self._phase, lookout or self._lookout)

    def check(self) -> None:
        if self.fault is not None:
            raise self.fault

    def fail(self, error: VoltfedError) -> None:
        """End the federation. Only the first call counts."""
        with self._failing:
            if self.fault is not None:
                return
            self._owner.report(error)
            self.fault = error
            if self.node is not None:
                self.node.end_federation(str(error))

    def __enter__(self) -> Self:
        # A Python signal handler runs only once the main thread is back from HELICS, so the
        # signal is taken from the wake-up socket instead.
        self._signals, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        if threading.current_thread() is threading.main_thread():
            self._previous_wakeup = signal.set_wakeup_fd(self._wakeup.fileno())
            self._handlers = {number: signal.signal(number, lambda *_: None) for number in _SIGNALS}
        self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if error is not None:
            self.fail(self._named(error))
        self.working()  # A look that is under way no longer counts.
        self._salvage()
        self._over.set()
        self._wakeup.send(b"\0")
        self._thread.join()
        faulthandler.cancel_dump_traceback_later()
        if self._handlers:
            signal.set_wakeup_fd(self._previous_wakeup)
            for number, handler in self._handlers.items():
                signal.signal(number, handler)
        self._signals.close()
        self._wakeup.close()
        return True

    def conclude(self) -> int:
        """Returns the exit status, or ends the process with it if a query is still unanswered.

        An orderly exit frees the core, and a thread that is still inside a query then crashes.
        """
        status, node = self.fault.exit_status if self.fault else 0, self.node
        if node is None or node.retire(_TICK_S):
            return status
        deadline = time.monotonic() + _GRACE_S
        while node.connected and time.monotonic() < deadline:  # its last message is on its way
            time.sleep(0.02)
        self._note_done()
        exit_at_once(status)

    def end_process(self) -> NoReturn:
        """Shut HELICS down and exit. `Phase.DONE` is the process's last word, so that a crash on
        the way cannot pass for success."""
        status = self.conclude()
        close_library()
        self._note_done()
        exit_at_once(status)

    def _note_done(self) -> None:
        if self.fault is None:
            self.enter(Phase.DONE)

    def _named(self, error: BaseException) -> VoltfedError:
        if isinstance(error, RemoteError) or error is self.fault:
            return error
        if isinstance(error, VoltfedError):
            named = RunError(f"{self.name}: {str(error).removeprefix(f'{self.name}: ')}")
            named.exit_status = error.exit_status
            return named
        if not isinstance(error, OSError):  # a defect, not a fault of the run: show where
            sys.__excepthook__(type(error), error, error.__traceback__)
        return RunError(f"{self.name}: {type(error).__name__}: {error}")

    def _salvage(self) -> None:
        with self._salvaging:
            if self.fault is not None and not self._salvaged:
                self._salvaged = True
                self._owner.salvage(self.fault)

    def _watch(self) -> None:
        last, armed = time.monotonic(), -1.0
        while self.fault is None and not self._over.is_set():
            told = self._await_signal()
            now, spell = time.monotonic(), self._spell
            # Time for which this process itself was suspended is nobody's fault.
            spell.lasted_s, last = spell.lasted_s + min(now - last, 1.0), now
            if now - armed > 1:
                armed = now
                self._arm_last_resort()
            if reason := self._owner.alarm():
                self.fail(RemoteError(reason))
            elif reason := told or self._overdue(spell) or self._look_around(spell):
                self.fail(RunError(reason))
        if self.fault is not None and not self._over.wait(_GRACE_S):
            in_hand = self._salvaged
            self._salvage()
            if not in_hand:
                os._exit(self.fault.exit_status)

    def _await_signal(self) -> str | None:
        """For one tick."""
        if select.select([self._signals], [], [], _TICK_S)[0]:
            number = self._signals.recv(1)[0]
            if number in _SIGNALS:
                return f"{self.name} was {_SIGNALS[signal.Signals(number)]}"
        return None

    def _arm_last_resort(self) -> None:
        """Code stuck with the interpreter's lock stops this thread too, but not faulthandler's."""
        limit_s = min(self.network.work_s + 5, 1e6)
        faulthandler.dump_traceback_later(limit_s, exit=True, file=2)

    def _overdue(self, spell: _Spell) -> str | None:
        """A wait has no deadline of its own: its lookout judges it."""
        network, name = self.network, self.name
        if spell.phase in (Phase.STARTING, Phase.JOINING):
            key, limit_s = "start", network.start_s
            trouble = f"{name} could not join a {network.core} broker at {network.address} within"
        elif spell.phase == Phase.LEAVING:
            key, limit_s = "silence", network.silence_s
            trouble = f"the broker at {network.address} is lost: it has not let {name} leave for"
        else:
            key, limit_s = "work", network.work_s
            trouble = f"{name} is stuck: one piece of work has taken more than"
        if spell.lookout or spell.lasted_s <= limit_s:
            return None
        if key == "work":
            faulthandler.dump_traceback(file=2)
        return f"{trouble} {limit_s:g} s (federation.deadlines.{key})"

    def _look_around(self, spell: _Spell) -> str | None:
        """Whenever a wait has lasted for a while. A look blocks, so it has a thread of its own."""
        network, lookout, look = self.network, spell.lookout, spell.look
        pause_s = min(1.0, network.silence_s / 4, network.start_s / 4)
        if lookout and look is None and spell.lasted_s - spell.looked_s > pause_s:
            since_start_s = time.monotonic() - self._begun
            spell.look = _in_background(lambda: lookout.look(spell.lasted_s, since_start_s))
        # The spell is checked last. Had it ended, the look may have seen this process leave.
        if look is None or not look.done() or spell is not self._spell:
            return None
        (fault, delay), spell.look, spell.looked_s = look.result(), None, spell.lasted_s
        if delay and self.on_delay and spell.lasted_s - spell.told_s > _DELAY_S:
            spell.told_s = spell.lasted_s
            self.on_delay(delay)
        return fault


def exit_at_once(status: int) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)


def _in_background(look: Callable[[], Finding]) -> Future[Finding]:
    """In a daemon thread, as an executor's would keep the process from ending."""
    future: Future[Finding] = Future()

    def run() -> None:
        try:
            future.set_result(look())
        except Exception:  # An answer that makes no sense. The next look may fare better.
            future.set_result(Finding())

    threading.Thread(target=run, daemon=True).start()
    return future
