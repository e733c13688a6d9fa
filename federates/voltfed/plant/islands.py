"""Which loads and generators the open switches have cut off from every source."""

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools
from voltfed.network.feeder import Feeder, reachable


def cut_off(feeder: Feeder, closed: dict[str, bool]) -> Bools:
    """(E,) for the feeder's injections. `closed` has the branches that have been switched."""
    pairs = [
        (buses[0], bus)
        for branch, buses in zip(feeder.branches, feeder.branch_buses, strict=True)
        if closed.get(branch.name, branch.closed)
        for bus in buses[1:]
    ]
    ends, size = np.array(pairs, np.int64).reshape(-1, 2).T, len(feeder.buses)
    links = sparse.csr_array((np.ones(len(pairs)), tuple(ends)), (size, size))
    return ~reachable(links, feeder.node_bus[feeder.source_amps != 0])[feeder.injections.bus]
