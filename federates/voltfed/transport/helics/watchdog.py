"""Turn what would be a hang into an error that names the culprit.

HELICS waits for ever on a federate that was killed, is stuck or never came. The watchdog's threads
run beside a main thread that may be blocked, and end the federation with a global error. They
tell slow from dead by queries, which a federate's core answers however busy the federate is.
"""

import faulthandler
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, Protocol, Self

from voltfed.errors import RunError, VoltfedError
from voltfed.transport.helics.network import LISTENER, Network
from voltfed.transport.helics.node import Node, RemoteError

_TICK_S = 0.2
_GRACE_S = 1.5
"""How long the main thread has to notice a fault before the process ends without it."""
_DELAY_S = 4.0
"""A wait is told after so long, and again each time that it has lasted as long again."""
_SIGNALS = {signal.SIGINT: "interrupted (Ctrl-C)", signal.SIGTERM: "told to stop (SIGTERM)"}


class Owner(Protocol):
    """The program around a watchdog. It is called from any thread."""

    def alarm(self) -> str | None:
        """Why the run has been called off from outside HELICS, if it has."""

    def report(self, error: VoltfedError) -> None:
        """Make the first fault known, at once."""

    def salvage(self, error: VoltfedError) -> None:
        """Save what can be saved; the process ends next."""


class Watchdog:
    """Watches one process for the length of a `with` block, and takes in what the block raises.

    Afterwards `fault` is the first thing that went wrong, or None, and the process's last act is
    to call `conclude`. If the main thread does not leave the block soon after a fault, the watchdog
    ends the whole process.
    """

    def __init__(self, name: str, network: Network, owner: Owner) -> None:
        self.name = name
        self.network = network
        self.fault: VoltfedError | None = None
        self.node: Node | None = None
        """Set once this process has joined, and not before: the broker may be a stranger's."""
        self.peers: Collection[str] | None = ()
        """The federates to check on while waiting; None for all."""
        self.absentees: Callable[[], str | None] | None = None
        """Until the federation starts: says who is missing, once the start deadline is past."""
        self.latecomers: Callable[[], Collection[str]] | None = None
        """Until the federation starts: the federates that are expected and have not joined."""
        self.on_delay: Callable[[str], None] | None = None
        """Hears whom the grid or a broker is waiting for, once that has taken a few seconds."""
        self._owner = owner
        self._doing = ("joining", 0)
        self._turn = 0
        self._timed = (self._doing, 0.0)
        self._over = threading.Event()
        self._failing = threading.Lock()
        self._salvaging = threading.Lock()
        self._salvaged = False
        self._handlers: dict[signal.Signals, Any] = {}
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def working(self) -> None:
        self._turn += 1
        self._doing = ("working", self._turn)

    def waiting(self) -> None:
        self._turn += 1
        self._doing = ("waiting", self._turn)

    def listening(self) -> None:
        """As `waiting`, in a call that does not return even when the federation has ended."""
        self._turn += 1
        self._doing = ("listening", self._turn)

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
        threading.Thread(target=self._probe, daemon=True).start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if error is not None:
            self.fail(self._named(error))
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
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)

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
            if select.select([self._signals], [], [], _TICK_S)[0]:
                number = self._signals.recv(1)[0]
                if number in _SIGNALS:
                    self.fail(RunError(f"{self.name} was {_SIGNALS[signal.Signals(number)]}"))
            now, doing, (seen, lasted_s) = time.monotonic(), self._doing, self._timed
            # Time for which this process itself was suspended is nobody's fault.
            lasted_s = lasted_s + min(now - last, 1.0) if doing is seen else 0.0
            self._timed, last = (doing, lasted_s), now
            if now - armed > 1:
                armed = now
                self._arm_last_resort()
            if (reason := self._owner.alarm()) is not None:
                self.fail(RemoteError(reason))
            elif (reason := self._overdue(doing[0], lasted_s)) is not None:
                self.fail(RunError(reason))
            elif doing[0] == "listening" and self.node and not self.node.connected:
                self.fail(self.node.ended_early(self.name))
        if self.fault is not None and not self._over.wait(_GRACE_S):
            in_hand = self._salvaged
            self._salvage()
            if not in_hand:
                os._exit(self.fault.exit_status)

    def _arm_last_resort(self) -> None:
        """Code stuck with the interpreter's lock stops this thread too, but not faulthandler's."""
        limit_s = min(self.network.work_s + 5, 1e6)
        faulthandler.dump_traceback_later(limit_s, exit=True, file=2)

    def _overdue(self, doing: str, lasted_s: float) -> str | None:
        network = self.network
        if doing == "joining" and lasted_s > network.start_s:
            return (
                f"{self.name} could not join a {network.core} broker at {network.address} within "
                f"{network.start_s:g} s (federation.deadlines.start)"
            )
        if doing == "working" and lasted_s > network.work_s:
            faulthandler.dump_traceback(file=2)
            return (
                f"{self.name} is stuck: one piece of work has taken more than "
                f"{network.work_s:g} s (federation.deadlines.work)"
            )
        return None

    def _probe(self) -> None:
        """Look at the rest of the federation whenever this process has waited for a while."""
        network, begun = self.network, time.monotonic()
        told_at = begun
        pause_s = min(1.0, network.silence_s / 4, network.start_s / 4)
        while not self._over.wait(pause_s) and self.fault is None:
            (doing, lasted_s), node, absentees = self._timed, self.node, self.absentees
            if node is None or doing[0] not in ("waiting", "listening") or lasted_s < pause_s:
                continue
            reason = self._silent(node)
            if reason is None and absentees is not None:
                if time.monotonic() - begun > network.start_s:
                    reason = absentees()
            elif reason is None and network.wait_s and lasted_s > network.wait_s:
                reason = self._slowest(node, network.wait_s)
            if reason is not None and self._doing is doing and not self._over.is_set():
                self.fail(RunError(reason))
            elif min(lasted_s, time.monotonic() - told_at) > _DELAY_S:
                told_at = time.monotonic()
                self._tell_delay(node, lasted_s)

    def _tell_delay(self, node: Node, lasted_s: float) -> None:
        if self.on_delay is None or self.peers is not None:
            return
        if self.latecomers is not None:
            names, task = list(self.latecomers()), "join"
        else:
            names, task = self._holding(node), "advance"
        if names:
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            self.on_delay(f"waiting for {', '.join(names[:3])}{more} to {task} ({lasted_s:.0f} s)")

    def _silent(self, node: Node) -> str | None:
        patience_s = self.network.silence_s
        verdict = f"has not answered for {patience_s:g} s (federation.deadlines.silence)"
        lost = f"the broker at {self.network.address} is lost: it {verdict}"
        federates = node.federates(patience_s)
        if federates is None:
            return lost
        for name, present in federates.items():
            watched = present and name != self.name and (self.peers is None or name in self.peers)
            if (
                watched
                and not name.endswith(LISTENER)
                and node.ask(name, "version", patience_s) is None
            ):
                latest = node.federates(min(patience_s, 2.0))
                if latest is None:
                    return lost
                if latest.get(name):
                    return f"{name} was killed, frozen or cut off: it {verdict}"
        return None

    def _slowest(self, node: Node, wait_s: float) -> str | None:
        if self.peers is not None or self.latecomers is not None:
            return None
        return (
            f"{', '.join(self._holding(node)) or 'a federate'} has held {self.name} up for more "
            f"than {wait_s:g} s (federation.deadlines.wait)"
        )

    def _holding(self, node: Node) -> list[str]:
        """The federates that hold a grant, and so have not asked for their next time."""
        patience_s = self.network.silence_s
        holding = []
        federates = node.federates(patience_s) or {}
        for name, present in federates.items():
            if present and name + LISTENER not in federates:  # else it is granted time early
                answer = node.ask(name, "global_time_debugging", patience_s)
                if isinstance(answer, dict) and answer.get("granted_mode"):
                    holding.append(name.removesuffix(LISTENER))
        return holding
