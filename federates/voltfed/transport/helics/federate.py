"""Run a party as a HELICS federate."""

import time
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Protocol

import helics
from helics import HelicsFederateFlag, ffi, lib
from threadpoolctl import threadpool_limits

from voltfed.errors import RunError
from voltfed.protocol.party import Party
from voltfed.transport.helics.network import LISTENER, TCP_MESSAGE_BYTES, Placement
from voltfed.transport.helics.node import Node, RemoteError, new_error, text
from voltfed.transport.helics.ports import Ports
from voltfed.transport.helics.watchdog import Watchdog
from voltfed.transport.links import Links
from voltfed.units import NS_PER_S

_UNHEARD_FIRST, _UNHEARD_AGAIN = 3, 500
"""After so many wakes with an empty inbox, a federate asks whether its peers are still there."""


class Extension(Protocol):
    """Further inputs, publications and endpoints on a party's federate.

    Times are the party's, without the offset. What an extension raises ends the federation.
    """

    def register(self, federate: helics.HelicsCombinationFederate, prefix: str) -> None: ...

    def initialize(self) -> None:
        """In initializing mode: connections can be checked, and first values published."""

    def before(self, now_ns: int) -> None: ...

    def after(self, now_ns: int) -> None: ...


class Federate:
    """Joins the broker when it is made, so that even a party that fails to load is heard.

    Use it inside the watchdog's `with` block. The federate takes the watchdog's name. With
    `listener`, a second federate on its core holds the party's subscriptions.
    """

    def __init__(self, watchdog: Watchdog, placement: Placement, listener: bool = False) -> None:
        self._watchdog = watchdog
        self._placement = placement
        self._error = error = new_error()
        network = watchdog.network
        network.check_interface()
        names = [watchdog.name, watchdog.name + LISTENER][: 1 + listener]
        options = f"--federates={len(names)} {network.core_options()} {network.watchdog_options()}"
        info = lib.helicsCreateFederateInfo()
        lib.helicsFederateInfoSetCoreTypeFromString(info, network.core.encode(), error)
        lib.helicsFederateInfoSetCoreInitString(info, options.encode(), error)
        # Grants come at the times asked for and no others. Without this, reads can be stale.
        lib.helicsFederateInfoSetFlagOption(info, HelicsFederateFlag.UNINTERRUPTIBLE, True, error)
        self._handles = []
        for name in names:
            handle = lib.helicsCreateCombinationFederate(name.encode(), info, error)
            core = lib.helicsFederateGetCore(handle, error)
            if error.error_code:
                cause = text(error.message)
                raise RunError(f"cannot join the broker at {network.address}: {cause}")
            lib.helicsFederateInfoSetCoreName(info, lib.helicsCoreGetIdentifier(core), error)
            self._handles.append(handle)
        lib.helicsFederateInfoFree(info)
        self._node = watchdog.node = Node(core)
        watchdog.working()

    def run(self, party: Party, extensions: Sequence[Extension] = ()) -> None:
        """Wake the party at each time it asks for, and leave the federation when it is done."""
        watchdog, placement = self._watchdog, self._placement
        ports, links = self._start(party, extensions), Links.into(party)
        begun, granted_s, unheard = time.monotonic(), 0.0, 0
        with threadpool_limits(1):  # the federates already fill the machine's cores
            while (now_ns := party.wake_ns) is not None:
                wanted_s = placement.offset_s + now_ns / NS_PER_S
                if wanted_s > granted_s:
                    granted_s = self._advance(wanted_s)
                if placement.real_time:
                    self._sleep_until(begun + wanted_s)
                watchdog.working()
                inbox = ports.receive()
                for extension in extensions:
                    extension.before(now_ns)
                ports.send(party.act(now_ns, links.deliver(now_ns, inbox)))
                for extension in extensions:
                    extension.after(now_ns)
                unheard = 0 if inbox else unheard + 1
                if unheard % _UNHEARD_AGAIN == _UNHEARD_FIRST and party.wake_ns is not None:
                    self._check_present(ports.needs())
        watchdog.check()
        watchdog.waiting()
        for handle in reversed(self._handles):
            lib.helicsFederateDisconnect(handle, ffi.NULL)

    def _start(self, party: Party, extensions: Sequence[Extension]) -> Ports:
        watchdog, network, prefix = self._watchdog, self._watchdog.network, self._placement.prefix
        endpoints = self._placement.transport == "endpoints"
        # One publication to several subscribers travels as one message with a copy for each.
        max_bytes = TCP_MESSAGE_BYTES // 4 if network.core.startswith("tcp") else None
        ports = Ports(self._handles[0], self._handles[-1], party, prefix, endpoints, max_bytes)
        for extension in extensions:
            extension.register(self._wrapped, prefix)
        needs = ports.needs()

        def absentees() -> str | None:
            found = [self._ask(what) for what in ("federates", "publications", "endpoints")]
            coming = {peer: names for peer, names in needs.items() if prefix + peer not in found[0]}
            missing = self._missing(coming, found[1] | found[2])
            return missing and f"{missing} after {network.start_s:g} s (federation.deadlines.start)"

        watchdog.peers = None if party.name == "grid" else [prefix + peer for peer in needs]
        watchdog.absentees = absentees
        watchdog.waiting()
        own, *listeners = self._handles
        for handle in listeners:  # neither gets in before both have asked
            lib.helicsFederateEnterInitializingModeAsync(handle, self._error)
        lib.helicsFederateEnterInitializingMode(own, self._error)
        for handle in listeners:
            lib.helicsFederateEnterInitializingModeComplete(handle, self._error)
        self._check()
        watchdog.absentees = None
        watchdog.working()
        present = ports.connected_keys() | (self._ask("endpoints") if endpoints else set())
        if missing := self._missing(needs, present):
            raise RunError(missing)
        ports.publish_catalogue()
        for extension in extensions:
            extension.initialize()
        watchdog.waiting()
        for handle in self._handles:
            lib.helicsFederateEnterExecutingMode(handle, self._error)
        self._check()
        return ports

    @cached_property
    def _wrapped(self) -> helics.HelicsCombinationFederate:
        """Around a handle of its own, which it frees when it is dropped."""
        clone = lib.helicsFederateClone(self._handles[0], self._error)
        return helics.HelicsCombinationFederate(clone)

    def _advance(self, time_s: float) -> float:
        self._watchdog.waiting()
        for handle in self._handles:  # the listener last: it waits for those who wait for the first
            granted_s = lib.helicsFederateRequestTime(handle, time_s, self._error)
            self._check()
            if granted_s > helics.HELICS_TIME_MAXTIME / 2:
                ended = f"the broker ended the federation before {self._watchdog.name} was done"
                raise RemoteError(self._node.last_words() or ended)
            if abs(granted_s - time_s) > 1e-6:
                raise RunError(f"asked for time {time_s} s and was granted {granted_s} s")
        return time_s

    def _sleep_until(self, moment: float) -> None:
        """Ends early with the federation; the next request for time then says why."""
        self._watchdog.waiting()
        while (left_s := moment - time.monotonic()) > 0 and self._node.connected:
            self._watchdog.check()
            time.sleep(min(left_s, 0.1))

    def _ask(self, question: str) -> set[str]:
        return self._node.names(question, self._watchdog.network.silence_s) or set()

    def _missing(self, needs: dict[str, list[str]], present: Collection[str]) -> str | None:
        gaps = []
        for peer, names in needs.items():
            if absent := [name for name in names if name not in present]:
                more = f" and {len(absent) - 3} more" if len(absent) > 3 else ""
                who = self._placement.prefix + peer
                gaps.append(f"{who} is missing: no federate offers {', '.join(absent[:3])}{more}")
        return "; ".join(gaps) or None

    def _check_present(self, peers: Collection[str]) -> None:
        """HELICS grants every request once a peer has left, so a party could wait for ever."""
        federates = self._node.federates(self._watchdog.network.silence_s) or {}
        for peer in peers:
            if federates.get(self._placement.prefix + peer) is False:
                raise RunError(f"{self._placement.prefix}{peer} left before the run was over")

    def _check(self) -> None:
        self._watchdog.check()
        if self._error.error_code:
            raise RemoteError(self._node.last_words() or text(self._error.message))
