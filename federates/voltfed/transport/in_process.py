"""The transport with no broker: it wakes parties in time order and hands their messages over."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from voltfed.protocol.party import Packet, Party
from voltfed.transport.links import Links


def run_in_process(parties: Sequence[Party]) -> None:
    """Run until every party has finished, with BLAS on one thread as in a federate."""
    readers: dict[str, list[int]] = defaultdict(list)
    for k, party in enumerate(parties):
        for topic in party.subscribes:
            readers[topic.key].append(k)
    inboxes: list[dict[int, Packet]] = [{} for _ in parties]
    links = [Links.into(party) for party in parties]
    queue = sorted((p.wake_ns, k) for k, p in enumerate(parties) if p.wake_ns is not None)
    with threadpool_limits(1):
        while queue:
            now, sent = queue[0][0], []
            while queue and queue[0][0] == now:
                k = heapq.heappop(queue)[1]
                inbox, inboxes[k] = list(inboxes[k].values()), {}
                sent.append((k, parties[k].act(now, links[k].deliver(now, inbox))))
                if (wake := parties[k].wake_ns) is not None:
                    heapq.heappush(queue, (wake, k))
            for sender, packet in sent:
                for key, vector in packet.items():
                    for reader in readers[key]:
                        inboxes[reader].setdefault(sender, {})[key] = vector
