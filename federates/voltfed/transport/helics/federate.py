"""Run one party, or several, as a HELICS federate."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import helics
from helics import HelicsFederateFlag, ffi, lib
from threadpoolctl import threadpool_limits

from voltfed.errors import RunError
from voltfed.phases import Phase
from voltfed.protocol.party import Party
from voltfed.protocol.topics import GRID
from voltfed.transport.helics.lookout import Latecomers, Lookout
from voltfed.transport.helics.network import LISTENER, Placement
from voltfed.transport.helics.node import Node, RemoteError, new_error, text
from voltfed.transport.helics.ports import Ports
from voltfed.transport.helics.watchdog import Watchdog
from voltfed.transport.in_process import Scheduler
from voltfed.units import NS_PER_S

_UNHEARD_FIRST, _UNHEARD_AGAIN = 3, 500
"""After so many reads that bring nothing, a federate asks whether its peers are still there."""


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
    `listener`, a second federate on its core holds the subscriptions.
    """

    def __init__(self, watchdog: Watchdog, placement: Placement, listener: bool = False) -> None:
        self._watchdog = watchdog
        self._placement = placement
        self._error = error = new_error()
        self._granted_s = 0.0
        self._unheard = 0
        self.on_connected: Callable[[set[str]], None] | None = None
        """Hears, before the first wake, the keys of the inputs that have a publisher."""
        watchdog.enter(Phase.JOINING)
        watchdog.network.check_interface()
        network = watchdog.network.with_own_port()
        if network.own_port:
            network.check_port(network.own_port)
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
        watchdog.enter(Phase.MEETING)

    def run(self, parties: Sequence[Party], extensions: Sequence[Extension] = ()) -> None:
        """Wake the parties at each time they ask for, and leave once all are done."""
        watchdog, placement = self._watchdog, self._placement
        ports = self._start(parties, extensions)
        scheduler = Scheduler(parties, local_links=placement.transport == "values")
        begun = time.monotonic()
        with threadpool_limits(1):  # the federates already fill the machine's cores
            while (now_ns := scheduler.wake_ns) is not None:
                self._advance(now_ns)
                self._read(ports, scheduler)
                if placement.real_time:
                    self._sleep_until(begun + placement.offset_s + now_ns / NS_PER_S)
                watchdog.working()
                for extension in extensions:
                    extension.before(now_ns)
                for packet in scheduler.step().values():
                    ports.send(packet)
                for extension in extensions:
                    extension.after(now_ns)
        watchdog.enter(Phase.LEAVING)
        for handle in reversed(self._handles):
            lib.helicsFederateDisconnect(handle, ffi.NULL)

    def _read(self, ports: Ports, scheduler: Scheduler) -> None:
        values, messages = ports.receive()
        scheduler.post(values)
        for message in messages:
            scheduler.post_message(message)
        if self._unheard % _UNHEARD_AGAIN == _UNHEARD_FIRST and not (values or messages):
            self._check_present(ports.needs())
        self._unheard = 0 if values or messages else self._unheard + 1

    def _start(self, parties: Sequence[Party], extensions: Sequence[Extension]) -> Ports:
        watchdog, network, placement = self._watchdog, self._watchdog.network, self._placement
        ports = Ports(self._handles[0], self._handles[-1], parties, placement, network)
        for extension in extensions:
            extension.register(self._wrapped, placement.prefix)
        needs = ports.needs()
        peers = None if parties[0].name == GRID else needs
        lookout = self._lookout = Lookout(watchdog.name, network, self._node, peers)
        self._meet(replace(lookout, latecomers=partial(self._latecomers, needs)))

        watchdog.enter(Phase.INITIALIZING, lookout)
        endpoints = self._ask("endpoints") if placement.transport == "endpoints" else set()
        connected = ports.connected_keys()
        if missing := _missing(_absent(needs, connected | endpoints)):
            raise RunError(missing)
        if self.on_connected is not None:
            self.on_connected({key.removeprefix(placement.prefix) for key in connected})
        ports.publish_catalogues()
        for extension in extensions:
            extension.initialize()
        watchdog.waiting()
        for handle in self._handles:
            lib.helicsFederateEnterExecutingMode(handle, self._error)
        self._check()
        watchdog.enter(Phase.RUNNING, lookout)
        return ports

    def _meet(self, lookout: Lookout) -> None:
        """Wait until every federate has joined, and is ready for initializing mode."""
        own, *listeners = self._handles
        self._watchdog.waiting(lookout)
        for handle in listeners:  # neither gets in before both have asked
            lib.helicsFederateEnterInitializingModeAsync(handle, self._error)
        lib.helicsFederateEnterInitializingMode(own, self._error)
        later = new_error()  # A call that is given an error does nothing, and this one must end.
        for handle in listeners:
            lib.helicsFederateEnterInitializingModeComplete(handle, later)
        self._error = self._error if self._error.error_code else later
        self._check()

    def _latecomers(self, needs: dict[str, list[str]]) -> Latecomers:
        """Another federate may offer, in a peer's place, what is needed of that peer."""
        joined, *offers = (self._ask(what) for what in ("federates", "publications", "endpoints"))
        coming = {peer: names for peer, names in needs.items() if peer not in joined}
        absent, start_s = _absent(coming, offers[0] | offers[1]), self._watchdog.network.start_s
        return Latecomers(
            absent, f"{_missing(absent)} after {start_s:g} s (federation.deadlines.start)"
        )

    @cached_property
    def _wrapped(self) -> helics.HelicsCombinationFederate:
        """Around a handle of its own, which it frees when it is dropped."""
        clone = lib.helicsFederateClone(self._handles[0], self._error)
        return helics.HelicsCombinationFederate(clone)

    def _advance(self, time_ns: int) -> None:
        time_s = self._placement.offset_s + time_ns / NS_PER_S
        if time_s <= self._granted_s:
            return
        self._watchdog.waiting()
        for handle in self._handles:  # the listener last: it waits for those who wait for the first
            granted_s = lib.helicsFederateRequestTime(handle, time_s, self._error)
            self._check()
            if granted_s > helics.HELICS_TIME_MAXTIME / 2:
                raise self._node.ended_early(self._watchdog.name)
            if abs(granted_s - time_s) > 1e-6:
                raise RunError(f"asked for time {time_s} s and was granted {granted_s} s")
        self._granted_s = time_s

    def _sleep_until(self, moment: float) -> None:
        """Ends early with the federation; the next request for time then says why."""
        self._watchdog.waiting(replace(self._lookout, is_asleep=True))
        while (left_s := moment - time.monotonic()) > 0 and self._node.connected:
            self._watchdog.check()
            time.sleep(min(left_s, 0.1))

    def _ask(self, question: str) -> set[str]:
        return self._node.names(question, self._watchdog.network.silence_s) or set()

    def _check_present(self, peers: Collection[str]) -> None:
        """HELICS grants every request once a peer has left, so a party could wait for ever."""
        if not peers:
            return
        federates = self._node.federates(self._watchdog.network.silence_s) or {}
        for peer in peers:
            if federates.get(peer) is False:
                raise RunError(f"{peer} left before the run was over")

    def _check(self) -> None:
        self._watchdog.check()
        if self._error.error_code:
            raise RemoteError(self._node.last_words() or text(self._error.message))


def _absent(needs: dict[str, list[str]], present: Collection[str]) -> dict[str, list[str]]:
    gaps = {peer: [name for name in names if name not in present] for peer, names in needs.items()}
    return {peer: names for peer, names in gaps.items() if names}


def _missing(absent: dict[str, list[str]]) -> str | None:
    gaps = []
    for peer, names in absent.items():
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        gaps.append(f"{peer} is missing: no federate offers {', '.join(names[:3])}{more}")
    return "; ".join(gaps) or None
