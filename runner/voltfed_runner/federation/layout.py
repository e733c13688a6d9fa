"""Which process hosts each party, and on which host it runs."""

import os
from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate

from voltfed.errors import InputError
from voltfed.names import matching
from voltfed.process.config import BROKER, MONITOR, on_host
from voltfed.protocol.topics import CC, GRID, HUB
from voltfed.transport.helics.network import LISTENER
from voltfed_runner.assembly.signals import check_keys
from voltfed_runner.assembly.system import Member, System, require_unique

_OVERHEAD_NODES = 200
"""A controller's calls and messages cost about as much as the arithmetic of so many nodes."""


@dataclass(frozen=True)
class Seat:
    """One process of voltfed's, which joins as a federate under the name of its first party."""

    member: Member
    parties: tuple[str, ...]
    host: str | None
    """Empty for the host of runner.json; None where someone else is to start it."""
    listener: bool

    @property
    def label(self) -> str:
        return self.member.label(self.parties[0])

    @property
    def federates(self) -> list[str]:
        name = self.member.prefix + self.parties[0]
        return [name, name + LISTENER][: 1 + self.listener]


class Layout:
    """Raises InputError if the scenario's ``[federation]`` table does not fit its feeders."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.table = table = system.scenario.federation
        self.hosts = ["", *(host.name for host in table.hosts)]
        places = self._places()
        self.seats = [seat for member in system.members for seat in self._seats(member, places)]
        self._check_names()
        check_keys([(member.prefix, member.study.signals) for member in system.members])

    def on(self, host: str) -> list[Seat]:
        return [seat for seat in self.seats if seat.host == host]

    def cores(self, host: str) -> list[str]:
        """The labels of the processes that are known to join that host's broker."""
        extras = [] if host else [extra.name for extra in self.table.federates]
        return extras + [seat.label for seat in self.seats if (seat.host or "") == host]

    def homes(self, member: Member) -> dict[str, str]:
        """The federate of each party that is a guest in another's process, and the hub's."""
        seats = (seat for seat in self.seats if seat.member is member)
        homes = {party: seat.federates[0] for seat in seats for party in seat.parties[1:]}
        return homes | ({HUB: self.table.prefix + HUB} if self.system.hub else {})

    def _places(self) -> dict[tuple[str, str], str | None]:
        """The host of each party, by its feeder's folder and its name.

        A pattern names a party of every feeder (``cc``), or of one (``south.cc``).
        """
        system = self.system
        everyone = [
            (member, party) for member in system.members for party in system.parties(member)
        ]
        parties = [party for _, party in everyone]
        labels = [member.label(party).lower() for member, party in everyone]
        lists = [(f"federation.hosts, {h.name}: start", h.name, h.start) for h in self.table.hosts]
        chosen: dict[int, str] = {}
        for key, host, patterns in [*lists, ("federation.start:", "", self.table.start)]:
            for pattern in patterns:
                found = matching(pattern, parties) + matching(pattern, labels)
                if not found and len(system.members) == len(system.folders):
                    raise InputError(f"{key} {pattern!r} is none of {', '.join(labels)}")
                chosen = dict.fromkeys(found, host) | chosen
            if host and host not in chosen.values():
                raise InputError(f"{key} leaves this host nothing to run")
        return {(member.folder, party): chosen.get(k) for k, (member, party) in enumerate(everyone)}

    def _seats(self, member: Member, places: dict[tuple[str, str], str | None]) -> list[Seat]:
        sizes = {s.name: len(s.area.nodes) + _OVERHEAD_NODES for s in member.study.controllers}
        by_host: dict[str | None, list[str]] = defaultdict(list)
        for party in _depth_first(member) if sizes else ():
            by_host[places[member.folder, party]].append(party)
        everyone = self.system.parties(member)
        groups: list[tuple[str, ...]] = [(party,) for party in everyone if party in (GRID, HUB)]
        for host, parties in by_host.items():
            sharing = {f for (f, party), at in places.items() if at == host and party != GRID}
            count = self._process_count(host, len(sharing)) or len(parties)
            groups += _cut(parties, [sizes[party] for party in parties], count)
        order = {party: k for k, party in enumerate(everyone)}
        seats = []
        for group in sorted(groups, key=lambda group: order[group[0]]):
            host = places[member.folder, group[0]]
            seats.append(Seat(member, group, host, self._listens(group[0], host)))
        return seats

    def _process_count(self, host: str | None, feeders: int) -> int | None:
        """For one of the `feeders` that have controllers on a host; None for one each."""
        own = {entry.name: entry.processes for entry in self.table.hosts}
        wanted = None if host is None else own.get(host) or self.table.processes
        return max(_cores() // feeders, 1) if wanted == "auto" else wanted

    def _listens(self, party: str, host: str | None) -> bool:
        """Unasked, a party gets a listener only where our broker counts it."""
        is_counted = host is not None and self.table.broker is None
        wanted = is_counted if self.table.listeners is None else self.table.listeners
        return wanted and party in (GRID, CC)

    def _check_names(self) -> None:
        extras = [extra.name for extra in self.table.federates]
        labels = [seat.label for seat in self.seats if seat.host is not None]
        helpers = [on_host(host, name) for host in self.hosts for name in (MONITOR, BROKER)]
        require_unique("host name", self.hosts)
        require_unique("process name", [*helpers, *labels, *extras])
        if not labels and not extras:
            raise InputError("federation.start: there is nothing to start")


def _depth_first(member: Member) -> list[str]:
    """The controllers, each followed by all below it, so that a run of them is mostly a subtree."""
    children = {spec.name: spec.area.children for spec in member.study.controllers}
    order, stack = [], [CC]
    while stack:
        order.append(stack.pop())
        stack += reversed(children[order[-1]])
    return order


def _cut(parties: list[str], sizes: list[int], count: int) -> list[tuple[str, ...]]:
    """`parties` in `count` consecutive groups of about equal size, or one each if they are few."""
    count, total = min(count, len(parties)), sum(sizes)
    groups: list[list[str]] = []
    for k, (party, size, end) in enumerate(zip(parties, sizes, accumulate(sizes), strict=True)):
        past_share = (end - size / 2) * count >= len(groups) * total
        if past_share or len(parties) - k <= count - len(groups):
            groups.append([])
        groups[-1].append(party)
    return [tuple(group) for group in groups]


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)  # a container or a job may have only some
    return len(allowed(0)) if allowed else os.cpu_count() or 1
