"""Where to draw the buses. They come in depth-first order, so a parent precedes its children."""

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed_runner.results.parquet import Columns

_MIN_SHARE_PLACED = 0.25


def hops(parent: Ints) -> Floats:
    """(B,) the number of branches from the source."""
    depth = [0] * len(parent)
    for bus, above in enumerate(parent.tolist()):
        if above >= 0:
            depth[bus] = depth[above] + 1
    return np.array(depth, dtype=float)


def positions(buses: Columns) -> tuple[Floats, bool]:
    """(B, 2) places, and whether they are the model's own and not a schematic."""
    parent, xy = buses["parent"], np.column_stack([buses["x"], buses["y"]])
    placed = np.isfinite(xy).all(axis=1)
    if placed.mean() < _MIN_SHARE_PLACED or not np.ptp(xy[placed], axis=0).any():
        return _schematic(parent), False
    first = xy[placed][0]
    for bus in np.flatnonzero(~placed):  # as a rule, secondaries: draw them on their primary
        xy[bus] = xy[parent[bus]] if parent[bus] >= 0 else first
    return xy, True


def _schematic(parent: Ints) -> Floats:
    """The source on the left, a row for each end, and each bus in line with its largest branch."""
    above = parent.tolist()
    size, largest = [1] * len(above), [0] * len(above)
    ends = ~np.isin(np.arange(len(above)), parent)
    row = np.cumsum(ends).tolist()
    for bus in reversed(range(len(above))):
        if (up := above[bus]) >= 0:
            size[up] += size[bus]
            if size[bus] >= largest[up]:
                largest[up], row[up] = size[bus], row[bus]
    return np.column_stack([hops(parent), np.negative(row)])


def phases(nodes: Columns, buses: Columns) -> list[str]:
    """(M,) ``1`` for ``114.1``, and ``1.2`` for ``701.1.2``."""
    names = buses["bus"][nodes["bus_index"]]
    return [node.removeprefix(f"{bus}.") for node, bus in zip(nodes["node"], names, strict=True)]


def upstream_nodes(node_bus: Ints, node_phase: list[str], parent: Ints) -> Ints:
    """(M,) the node of the same phase at the parent bus; -1 if that has none under limits."""
    keys = list(zip(node_bus.tolist(), node_phase, strict=True))
    index = {key: node for node, key in enumerate(keys)}
    above = parent.tolist()
    return np.array([index.get((above[bus], phase), -1) for bus, phase in keys], dtype=np.int64)
