"""Keeps clear of the jumps in OpenDSS's load models.

A CVR or fixed-q load changes its power abruptly at the edges of its band, which are usually the
voltage limits themselves. A node held exactly at such a limit has two power-flow solutions, and
flips between them from round to round.
"""

import numpy as np

from voltfed.arrays import Floats
from voltfed.network.area import Area
from voltfed.network.injections import law_jumps

FIRST_MARGIN_PU = 1e-5
WIDENING = 0.4
"""The share of a miss that is added: less takes more rounds, and more costs more."""


class JumpMargins:
    """How far inside its limits, in pu, each of the 2M rows is held. It is zero except at buses
    with such a load under no control, and grows there when a step lands outside."""

    def __init__(self, area: Area) -> None:
        legs = area.injections
        jumps = law_jumps(legs.law)
        jumps[area.devices] = False
        node_bus = np.zeros(len(area.nodes), np.int64)
        if jumps.any():
            buses = [name.rpartition(".")[0] for name in area.nodes]
            node_bus = np.unique(buses, return_inverse=True)[1]
        bus = node_bus[area.monitors.node]
        nodes = np.maximum(legs.leg_from, legs.leg_to)[jumps[legs.leg_element]]
        self._rows = np.flatnonzero(np.tile(np.isin(bus, node_bus[nodes]), 2))
        self._site = np.concatenate([2 * bus, 2 * bus + 1])[self._rows]
        self.values: Floats = np.zeros(2 * len(bus))
        self.reset()

    def reset(self) -> None:
        self.values[self._rows] = FIRST_MARGIN_PU

    def learn(self, excess: Floats, expected: Floats) -> bool:
        """Widen where the true `excess` is above 0 and the model `expected` it in the margin."""
        rows = self._rows
        missed = np.where(expected[rows] < 1e-6, excess[rows], 0)
        if (missed > 0).any():
            worst = np.zeros(self._site.max() + 1)
            np.maximum.at(worst, self._site, missed)
            self.values[rows] += WIDENING * worst[self._site]
        return bool((missed > 0).any())
