"""Finds out, by HELICS queries, why a process is kept waiting.

A federate's core answers a query however busy the federate is, which tells slow from dead.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

from voltfed.transport.helics.network import LISTENER, Network
from voltfed.transport.helics.node import Node


class Latecomers(NamedTuple):
    """The federates that are expected and have not joined."""

    names: Collection[str] = ()
    complaint: str = ""
    """The error, once the deadline for starting is past."""


class Finding(NamedTuple):
    fault: str | None = None
    delay: str | None = None
    """Whom the process is waiting for."""


@dataclass(frozen=True)
class Lookout:
    name: str
    network: Network
    node: Node
    peers: Collection[str] | None
    """The federates to check on. With None it checks on all, and also finds whom it waits for."""
    latecomers: Callable[[], Latecomers] | None = None
    """Given while some federate may still be to come."""
    is_asleep: bool = False
    """The process waits for the wall clock, and not for another."""

    def look(self, waited_s: float, since_start_s: float) -> Finding:
        """It can take as long as the deadline for silence."""
        if fault := self._silent():
            return Finding(fault)
        is_overdue = since_start_s > self.network.start_s
        if self.latecomers is not None and (is_overdue or self.peers is None):
            late = self.latecomers()
            if is_overdue and late.names:
                return Finding(late.complaint)
            if late.names:
                return Finding(delay=_waiting_for(late.names, "join", waited_s))
        if self.peers is not None or self.is_asleep:
            return Finding()
        if self.latecomers is None:
            return self._held_up_by(self._holding(), "advance", waited_s)
        # While the others load their data, it is the deadline for starting that counts.
        unready = self._unready()
        found = self._held_up_by(unready, "initialize", waited_s)
        return found if unready and is_overdue else Finding(delay=found.delay)

    def _held_up_by(self, names: list[str], task: str, waited_s: float) -> Finding:
        wait_s, fault = self.network.wait_s, None
        if wait_s and waited_s > wait_s:
            fault = (
                f"{', '.join(names) or 'a federate'} has held {self.name} up for more "
                f"than {wait_s:g} s (federation.deadlines.wait)"
            )
        return Finding(fault, _waiting_for(names, task, waited_s))

    def _unready(self) -> list[str]:
        """The federates that have joined, and have not asked for initializing mode."""
        patience_s = self.network.silence_s
        federates = self.node.federates(patience_s) or {}
        present = (name for name in federates if federates[name] and not name.endswith(LISTENER))
        return [name for name in present if self.node.ask(name, "isinit", patience_s) is False]

    def _silent(self) -> str | None:
        node, patience_s = self.node, self.network.silence_s
        verdict = f"has not answered for {patience_s:g} s (federation.deadlines.silence)"
        lost = f"the broker at {self.network.address} is lost: it {verdict}"
        federates = node.federates(patience_s)
        if federates is None:
            return lost
        for name, is_present in federates.items():
            is_other = name != self.name and not name.endswith(LISTENER)
            is_watched = is_present and is_other and (self.peers is None or name in self.peers)
            if is_watched and node.ask(name, "version", patience_s) is None:
                latest = node.federates(min(patience_s, 2.0))
                if latest is None:
                    return lost
                if latest.get(name):  # or it has left in good order meanwhile
                    return f"{name} was killed, frozen or cut off: it {verdict}"
        return None

    def _holding(self) -> list[str]:
        """The federates that hold a grant, and so have not asked for their next time."""
        patience_s, holding = self.network.silence_s, []
        federates = self.node.federates(patience_s) or {}
        for name, is_present in federates.items():
            if is_present and name + LISTENER not in federates:  # else it is granted time early
                answer = self.node.ask(name, "global_time_debugging", patience_s)
                if isinstance(answer, dict) and answer.get("granted_mode"):
                    holding.append(name.removesuffix(LISTENER))
        return holding


def _waiting_for(names: Collection[str], task: str, waited_s: float) -> str | None:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    some = ", ".join(list(names)[:3])
    return f"waiting for {some}{more} to {task} ({waited_s:.0f} s)" if names else None
