"""The parties of one process: they are woken in time order, and handed each other's messages."""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count

from threadpoolctl import threadpool_limits

from voltfed.protocol.party import Packet, Party
from voltfed.transport.links import Links

_Inbox = dict[int, Packet]
"""What has come for one party, by the place of its sender among that party's subscriptions."""
_Route = tuple[_Inbox, int | None, str]
"""A reader's inbox, the sender's place in it, and the key by which the reader knows the topic.
With no place, each message stays a packet of its own."""


def run_in_process(parties: Sequence[Party], prefixes: Sequence[str] = ()) -> None:
    """Run until every party has finished, with BLAS on one thread as in a federate."""
    scheduler = Scheduler(parties, prefixes)
    with threadpool_limits(1):
        while scheduler.wake_ns is not None:
            scheduler.step()


class Scheduler:
    """Every transport fills inboxes through this class, so a party sees the same under each.

    `prefixes` go in front of each party's keys, and keep several feeders apart. Without
    `local_links`, what travels on a control link is left for the caller to carry.
    """

    def __init__(
        self, parties: Sequence[Party], prefixes: Sequence[str] = (), local_links: bool = True
    ) -> None:
        self.wake_ns: int | None = None
        """The earliest time that a party asks for; None once all have finished."""
        self._parties = parties
        self._inboxes: list[_Inbox] = [{} for _ in parties]
        self._links = [Links.into(p) if p.impairment.faults else None for p in parties]
        self._readers: dict[str, list[_Route]] = defaultdict(list)
        self._due: dict[int, list[int]] = {}
        self._times: list[int] = []
        self._later_places = count(1 << 32)
        prefixes = prefixes or [""] * len(parties)
        for party, prefix, inbox in zip(parties, prefixes, self._inboxes, strict=True):
            places: dict[str, int] = {}
            on_endpoints = any(fault.on_endpoints for fault in party.impairment.faults)
            for topic in party.subscribes:
                place: int | None = places.setdefault(topic.sender, len(places))
                place = None if on_endpoints and topic.receiver else place
                self._readers[prefix + topic.key].append((inbox, place, topic.key))
        self._routes = [
            {
                topic.key: self._readers[prefix + topic.key]
                for topic in party.publishes
                if local_links or not topic.receiver
            }
            for party, prefix in zip(parties, prefixes, strict=True)
        ]
        self._enqueue(range(len(parties)))

    def step(self) -> dict[int, Packet]:
        """Wake the parties that asked for `wake_ns`. Returns what each sent, by its index."""
        now_ns, sent = heapq.heappop(self._times), {}
        woken = self._due.pop(now_ns)
        for k in woken:
            box, links = self._inboxes[k], self._links[k]
            inbox: Sequence[Packet] = [box[place] for place in sorted(box)]
            box.clear()
            sent[k] = self._parties[k].act(now_ns, links.deliver(now_ns, inbox) if links else inbox)
        for k, packet in sent.items():
            self._deliver(packet, self._routes[k])
        self._enqueue(woken)
        return sent

    def post(self, packet: Packet) -> None:
        """Take values from elsewhere. Each replaces any of its topic that is still unread."""
        self._deliver(packet, self._readers)

    def post_message(self, packet: Packet) -> None:
        """Take a message from an endpoint, which stays a packet of its own."""
        place = next(self._later_places)
        for key, vector in packet.items():
            for box, _, own_key in self._readers[key]:
                box.setdefault(place, {})[own_key] = vector

    def _deliver(self, packet: Packet, routes: Mapping[str, list[_Route]]) -> None:
        own_place = next(self._later_places)
        for key, vector in packet.items():
            for box, place, own_key in routes.get(key, ()):
                box.setdefault(own_place if place is None else place, {})[own_key] = vector

    def _enqueue(self, indices: Sequence[int]) -> None:
        for k in indices:
            if (wake_ns := self._parties[k].wake_ns) in self._due:
                self._due[wake_ns].append(k)
            elif wake_ns is not None:
                self._due[wake_ns] = [k]
                heapq.heappush(self._times, wake_ns)
        self.wake_ns = self._times[0] if self._times else None
