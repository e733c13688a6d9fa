"""Imperfect control links: seeded delay, jitter, loss and outages, applied by the receiver."""

import hashlib
import heapq
from collections.abc import Sequence
from fnmatch import fnmatchcase

from voltfed.protocol.party import LinkFault, Packet, Party, Topic
from voltfed.protocol.stamps import sent_at_s
from voltfed.units import NS_PER_S


class Links:
    """The links into one party. Where several faults match a link, all apply.

    A packet's fate depends only on the seed, its link and when it was sent, so one seed gives one
    result under any transport.
    """

    def __init__(
        self, receiver: str, topics: Sequence[Topic], faults: Sequence[LinkFault], seed: int
    ) -> None:
        self._link = {t.key: f"{t.sender}>{receiver}" for t in topics if t.receiver == receiver}
        self._faults = {
            link: [fault for fault in faults if fnmatchcase(link, fault.match)]
            for link in self._link.values()
        }
        self._perfect, self._seed = not faults, seed
        self._queue: list[tuple[float, int, Packet]] = []
        self._count = 0

    @classmethod
    def into(cls, party: Party) -> "Links":
        return cls(party.name, party.subscribes, party.impairment.faults, party.impairment.seed)

    def deliver(self, now_ns: int, inbox: Sequence[Packet]) -> Sequence[Packet]:
        """The packets that have got through by now, in order of arrival."""
        if self._perfect:
            return inbox
        arrived = []
        for packet in inbox:
            linked = {k: v for k, v in packet.items() if k in self._link and len(v) > 1}
            arrived.append({key: packet[key] for key in packet.keys() - linked.keys()})
            if linked:
                sent_s = max(sent_at_s(vector) for vector in linked.values())
                arrival = self._arrival(self._link[next(iter(linked))], sent_s)
                if arrival is not None:
                    self._count += 1
                    heapq.heappush(self._queue, (arrival, self._count, linked))
        while self._queue and not self._queue[0][0] > now_ns / NS_PER_S:
            arrived.append(heapq.heappop(self._queue)[2])
        return arrived

    def _arrival(self, link: str, sent_s: float) -> float | None:
        arrival = sent_s
        for k, fault in enumerate(self._faults[link]):
            digest = hashlib.sha256(f"{self._seed} {link} {k} {sent_s!r}".encode()).digest()
            lost, late = (int.from_bytes(digest[n : n + 8]) / 2**64 for n in (0, 8))
            if lost < fault.loss or any(a <= sent_s < b for a, b in fault.outages_s):
                return None
            arrival += fault.delay_s + late * fault.jitter_s
        return arrival
