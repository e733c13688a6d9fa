"""What a controller publishes by name of the roots that it shares with other controllers."""

import numpy as np

from voltfed.control.frames import Turn
from voltfed.control.measurement import Measurement
from voltfed.network.area import Area
from voltfed.protocol import topics
from voltfed.protocol.messages import Values
from voltfed.protocol.party import Packet


class Boundaries:
    """Keeps the newest duals at its own root and at its children's. They begin at zero."""

    def __init__(self, area: Area) -> None:
        self._root, self._edges = area.root, np.cumsum(area.port_counts)[:-1]
        self._prices = np.zeros((area.port_counts.sum(), 2))
        self._sums = np.zeros((len(self._root), 2))
        self._below = [
            topics.root_duals(area.name, child, [area.nodes[k] for k in ports])
            for child, ports in zip(area.children, area.child_ports, strict=True)
        ]
        self._own = topics.boundary(area) if self._root.size else None
        self.topics = [*self._below, *([self._own] if self._own else [])]

    def note(self, turn: Turn) -> None:
        if turn.child_prices is not None:
            self._prices = turn.child_prices
        if turn.root_sums is not None:
            self._sums = turn.root_sums

    def packet(self, round: int, measurement: Measurement | None, now_ns: int) -> Packet:
        prices = zip(self._below, np.split(self._prices, self._edges), strict=False)
        tables = {topic.key: table for topic, table in prices}
        if self._own and measurement:
            v_pu, flows_kva = measurement.v_pu[self._root], measurement.flows_kva[self._root]
            measured = abs(v_pu), np.angle(v_pu, deg=True), flows_kva.real, flows_kva.imag
            tables[self._own.key] = np.append(
                measurement.round, np.column_stack([*measured, self._sums])
            )
        return {key: Values(round, table).encode(now_ns) for key, table in tables.items()}
