"""The feeder's buses as a tree from the source, in depth-first order."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.network.feeder import Feeder


@dataclass(frozen=True)
class Tree:
    """A spanning tree of B buses. The subtree of bus j is the buses j to ``end[j] - 1``."""

    parent: Ints
    """(B,) -1 at the source."""
    end: Ints
    cuttable: Bools
    """(B,) the subtree touches the rest only through the branch into its root."""
    distance_km: Floats
    loops: tuple[tuple[int, int], ...]
    """The pairs of joined buses that the tree leaves out."""


def subtree_ends(parent: Ints) -> Ints:
    """For a forest in depth-first order, the index just past each subtree."""
    end = list(range(1, len(parent) + 1))
    for child, above in reversed(list(enumerate(parent.tolist()))):
        if above >= 0:
            end[above] = max(end[above], end[child])
    return np.array(end, dtype=np.int64)


def renumbering(kept: Ints, size: int) -> Ints:
    """(size,) the place of each index in `kept`, or -1."""
    index = np.full(size, -1)
    index[kept] = np.arange(len(kept))
    return index


def in_tree_order(feeder: Feeder) -> tuple[Feeder, Tree]:
    """The part of `feeder` that is joined to its source, with buses in depth-first order."""
    neighbours: dict[int, dict[int, float]] = {feeder.source_bus: {}}
    for branch, buses in zip(feeder.branches, feeder.branch_buses, strict=True):
        for a, b in combinations(buses, 2) if branch.closed else ():
            neighbours.setdefault(a, {})[b] = neighbours.setdefault(b, {})[a] = branch.length_km
    order, above = _depth_first(neighbours, feeder.source_bus)
    bus_index = renumbering(np.array(order), len(feeder.buses))

    km = {feeder.source_bus: 0.0}
    for bus in order[1:]:
        km[bus] = km[above[bus]] + neighbours[bus][above[bus]]
    distance = np.array(list(km.values()))
    parent = np.append(-1, bus_index[[above[bus] for bus in order[1:]]])
    end = subtree_ends(parent)
    joined = [(a, b) for a, others in neighbours.items() for b in others if a < b]
    pairs = np.sort(bus_index[np.array(joined, dtype=np.int64).reshape(-1, 2)], axis=1)
    loops = pairs[(pairs[:, 0] >= 0) & (parent[pairs[:, 1]] != pairs[:, 0])].tolist()
    cuttable = parent >= 0
    for pair in loops:
        for bus, other in (pair, pair[::-1]):
            while not bus <= other < end[bus]:
                cuttable[bus] = False
                bus = parent[bus]
    tree = Tree(parent, end, cuttable, distance, tuple((a, b) for a, b in loops))
    return part_of(feeder, np.array(order)), tree


def _depth_first(
    neighbours: dict[int, dict[int, float]], source: int
) -> tuple[list[int], dict[int, int]]:
    """The buses of the tree of fewest hops from `source`, and the bus above each."""
    above, reached = {source: -1}, [source]
    for bus in reached:
        for other in neighbours[bus]:
            if other not in above:
                above[other] = bus
                reached.append(other)
    order, waiting = [], [source]
    while waiting:
        order.append(bus := waiting.pop())
        waiting += [other for other in reversed(neighbours[bus]) if above[other] == bus]
    return order, above


def part_of(feeder: Feeder, order: Ints) -> Feeder:
    """The buses in `order`, with all that touches them."""
    bus_index = renumbering(order, len(feeder.buses))
    node_bus = bus_index[feeder.node_bus]
    nodes = np.lexsort((feeder.node_number, node_bus))
    nodes = nodes[node_bus[nodes] >= 0]
    node_index = renumbering(nodes, len(node_bus))
    with_ground = np.append(node_index, -1)
    kept = (bus_index >= 0).tolist()
    return Feeder(
        name=feeder.name,
        buses=tuple(feeder.buses[k] for k in order),
        bus_xy=feeder.bus_xy[order],
        node_bus=node_bus[nodes],
        node_number=feeder.node_number[nodes],
        base_v=feeder.base_v[nodes],
        branches=tuple(
            branch.on(with_ground[branch.nodes])
            for branch, buses in zip(feeder.branches, feeder.branch_buses, strict=True)
            if any(kept[bus] for bus in buses)
        ),
        injections=feeder.injections.select(
            bus_index[feeder.injections.bus] >= 0, bus_index, node_index
        ),
        source_bus=0,
        source_amps=feeder.source_amps[nodes],
    )
