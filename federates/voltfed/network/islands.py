"""Which loads and generators have no supply."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Floats
from voltfed.network.feeder import GROUND, Feeder, reachable
from voltfed.network.injections import Injections
from voltfed.network.monitors import DEAD_PU


def cut_off(feeder: Feeder, open_conductors: Mapping[str, Sequence[bool]]) -> Bools:
    """(E,) the injections that no path joins to a source, with these conductors of branches
    open."""
    return cut_off_buses(feeder, open_conductors)[feeder.injections.bus]


def cut_off_buses(feeder: Feeder, open_conductors: Mapping[str, Sequence[bool]]) -> Bools:
    """(B,) the same for the buses. A terminal is open once all its phases are."""
    pairs: list[tuple[int, int]] = []
    for branch, buses in zip(feeder.branches, feeder.branch_buses, strict=True):
        if conductors := open_conductors.get(branch.name):
            is_open = np.reshape(conductors, (branch.terminals, -1))[:, : branch.phases].all(axis=1)
            nodes = branch.nodes.reshape(branch.terminals, -1)[~is_open]
            buses = feeder.node_bus[nodes[nodes != GROUND]].tolist()
        pairs += pairwise(buses if branch.closed else ())
    ends, size = np.array(pairs, np.int64).reshape(-1, 2).T, len(feeder.buses)
    links = sparse.csr_array((np.ones(len(pairs)), tuple(ends)), (size, size))
    return ~reachable(links, feeder.node_bus[feeder.source_amps != 0])


def dead_share(legs: Injections, v_pu: Complexes) -> Floats:
    """(E,) the share of each element that has no voltage across it, at node voltages (N,)."""
    is_dead = abs(legs.leg_voltages(v_pu)) < DEAD_PU
    return np.bincount(legs.leg_element, legs.leg_share * is_dead, len(legs.names)).astype(float)
