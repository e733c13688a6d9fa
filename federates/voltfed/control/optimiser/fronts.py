"""The order in which an area eliminates its buses."""

import numpy as np

from voltfed.arrays import Ints
from voltfed.control.optimiser.power_flow import PowerFlow
from voltfed.problem.programme import ACROSS_TIME, BORDER, NETWORK, PERIOD


class Fronts:
    """From the leaves up, a tree has no fill. `is_top`: no area above shares its root.

    Over several periods, whatever joins them at the `coupled` nodes would ride along every bus on
    the way to the root. So the side branches go first, then the unbranched runs between those
    nodes, and last the few buses where they lie or meet.
    """

    def __init__(self, flow: PowerFlow, periods: int, is_top: bool, coupled: Ints | None) -> None:
        area, bus = flow.area, flow.area.node_bus
        self._root = area.root[: 0 if is_top else None]
        self._across = ACROSS_TIME if is_top or coupled is None else BORDER + PERIOD
        count = bus[-1] + 1
        rank = np.arange(count)[::-1]
        if coupled is not None and periods > 1:
            marked = np.isin(np.arange(count), bus[np.concatenate([coupled, area.ports])])
            stage = _stages(flow.bus_parent, marked)
            rank = rank + count * stage
        self._nodes = NETWORK + 2 * rank[bus]

    def nodes(self, period: int) -> Ints:
        """(N,)"""
        fronts = self._nodes + period * PERIOD
        fronts[self._root] = BORDER + period
        return fronts

    def shared(self, period: int) -> Ints:
        """For an unknown that all areas have. It follows the root's, if there is an area above."""
        return np.asarray((BORDER if self._root.size else ACROSS_TIME) + period)

    def across(self, period: Ints | int) -> Ints:
        """For what joins the periods. A region leaves that to the top of the tree, where it is a
        banded system; eliminated here, it would tie each period of the root to every other."""
        return self._across + np.asarray(period)


def _stages(parent: Ints, marked: np.ndarray) -> Ints:
    """(B,) 0 off the paths between the `marked` buses, 1 along them, 2 at them and at forks."""
    ways, is_marked = [0] * len(parent), marked.tolist()
    for bus, above in reversed(list(enumerate(parent.tolist()))):
        if above < bus and (ways[bus] or is_marked[bus]):
            ways[above] += 1
    return np.where(marked, 2, np.minimum(ways, 2))
