"""The voltages that limits apply to."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.feeder import GROUND, Feeder

ENERGISED_PU = 0.4
"""A node below this with no load is a neutral, or is cut off."""
DEAD_PU = 0.2
"""A voltage below this during a run has been switched off, and is under no limit."""
MOST_GROUPS = 400


@dataclass(frozen=True)
class Monitors:
    """M voltages, each from a node to ground or between two nodes of one bus."""

    names: tuple[str, ...]
    node: Ints
    other: Ints
    """(M,) GROUND, or the second node of a line-to-line voltage."""
    group: Ints
    """(M,) neighbours on one phase, which share one slack where limits cannot be met."""

    @property
    def scale(self) -> Floats:
        return np.where(self.other == GROUND, 1.0, 3**-0.5)

    def matrix(self, nodes: int) -> sparse.csr_array:
        """(M, N) from node voltages to the monitored phasors, both in per unit."""
        columns = np.column_stack([self.node, self.other])
        keep = columns != GROUND
        starts = np.append(0, keep.sum(axis=1).cumsum())
        values = np.outer(self.scale, [1, -1])[keep]
        return sparse.csr_array((values, columns[keep], starts), (len(columns), nodes))

    def select(self, keep: Bools, node_index: Ints | None = None) -> "Monitors":
        node, other = self.node[keep], self.other[keep]
        if node_index is not None:
            node, other = node_index[node], np.append(node_index, GROUND)[other]
        names = tuple(self.names[k] for k in np.flatnonzero(keep))
        return Monitors(names, node, other, self.group[keep])


def find_monitors(feeder: Feeder, v_pu: Complexes) -> Monitors:
    """Every phase that is energised in `v_pu` (N,); line to line where it has no ground."""
    grounded = _grounded(feeder).tolist()
    size, voltages = abs(v_pu).tolist(), v_pu.tolist()
    numbers = feeder.node_number.tolist()
    starts = np.searchsorted(feeder.node_bus, np.arange(len(feeder.buses) + 1)).tolist()
    pairs: list[tuple[int, int]] = []
    for first, last in pairwise(starts):
        live = [n for n in range(first, last) if size[n] > ENERGISED_PU]
        phases = [n for n in range(first, last) if numbers[n] <= 3]
        if live and len(phases) > 1 and not _has_neutral(phases, grounded, size, voltages):
            ring = list(zip(phases, phases[1:] + phases[:1], strict=True))
            pairs += ring if len(phases) == 3 else ring[:1]
        else:
            pairs += [(n, GROUND) for n in live]
    node, other = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    names = tuple(feeder.nodes[a] + (f".{numbers[b]}" if b != GROUND else "") for a, b in pairs)
    return Monitors(names, node, other, _groups(feeder, v_pu, node))


def _has_neutral(phases: list[int], grounded: list[bool], size: list[float], v: list) -> bool:
    """False on an ungrounded delta, and on a high-leg delta, whose ground is off centre."""
    if not any(grounded[n] for n in phases):
        return False
    if len(phases) < 3 or min(size[n] for n in phases) < ENERGISED_PU:
        return True
    sides = [abs(v[a] - v[b]) for a, b in zip(phases, phases[1:] + phases[:1], strict=True)]
    off_centre = abs(sum(v[n] for n in phases)) / 3 > 0.15 * max(sides)
    return not (off_centre and min(sides) > 0.9 * max(sides))


def _grounded(feeder: Feeder) -> Bools:
    """(N,) which nodes reach ground through conductors, windings, reactors or a source."""
    starts: list[int] = []
    stops: list[int] = []
    for branch in feeder.branches:
        nodes = branch.nodes.tolist()
        each = len(nodes) // branch.terminals
        if branch.is_transformer:
            for k in range(0, len(nodes), each):
                winding = nodes[k : k + each]
                used = abs(branch.y_siemens.diagonal()[k : k + each]) > 1e-12
                winding = [n for n, is_used in zip(winding, used, strict=True) if is_used]
                starts += winding[1:]
                stops += winding[:-1]
        elif branch.terminals == 2 and (
            GROUND not in nodes or not branch.name.startswith("capacitor.")
        ):
            starts += nodes[:each]
            stops += nodes[each:]
    size = len(feeder.base_v) + 1
    ends = (np.array(starts, np.int64) % size, np.array(stops, np.int64) % size)
    links = sparse.csr_array((np.ones(len(starts)), ends), (size, size))
    _, component = connected_components(links, directed=False)
    return component[:-1] == component[-1]


def _groups(feeder: Feeder, v_pu: Complexes, node: Ints) -> Ints:
    """Runs of monitors in tree order that have one voltage level and about one angle."""
    run = -(-len(node) // MOST_GROUPS)
    sector = np.round(np.angle(v_pu[node]) / (np.pi / 6)).astype(np.int64) % 6
    level = np.unique(np.round(np.log(feeder.base_v[node])), return_inverse=True)[1]
    kind = 6 * level + sector
    order = np.argsort(kind, kind="stable")
    rank = np.arange(len(node)) - np.searchsorted(kind[order], kind[order])
    group = np.empty(len(node), np.int64)
    group[order] = np.cumsum(rank % max(run, 1) == 0) - 1
    return group
