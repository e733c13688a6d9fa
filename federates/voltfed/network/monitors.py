"""The voltages that limits apply to."""

from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class Monitors:
    """M voltages, each from a phase to ground, to its bus's neutral, or to another phase."""

    names: tuple[str, ...]
    node: Ints
    other: Ints
    """(M,) GROUND, the neutral's node, or the second node of a line-to-line voltage."""
    group: Ints | None = None
    """Not used. The first controllers' files hold it."""
    to_neutral: Bools = field(default_factory=lambda: np.zeros(0, bool))
    """(M,) `other` is a neutral conductor; all false if not given."""

    def __post_init__(self) -> None:
        if not self.to_neutral.size:
            object.__setattr__(self, "to_neutral", np.zeros(len(self.node), bool))

    @property
    def line_to_line(self) -> Bools:
        return (self.other != GROUND) & ~self.to_neutral

    @property
    def neutrals(self) -> Ints:
        """The nodes of the neutral conductors that voltages are measured from, in rising order."""
        return np.unique(self.other[self.to_neutral])

    @property
    def scale(self) -> Floats:
        return np.where(self.line_to_line, 3**-0.5, 1.0)

    def to_ground_pu(self, v_pu: Complexes) -> Floats:
        """(M,) the size of each voltage's first node to ground, from node voltages (N,)."""
        return np.abs(v_pu[self.node])

    def neutral_pu(self, v_pu: Complexes) -> Floats:
        """(M,) the size of the voltage to ground of each one's neutral; NaN where it has none."""
        return np.where(self.to_neutral, abs(v_pu[self.other]), np.nan)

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
        return Monitors(names, node, other, to_neutral=self.to_neutral[keep])


def find_monitors(feeder: Feeder, v_pu: Complexes) -> Monitors:
    """Every phase that is energised in `v_pu` (N,).

    It is measured to its bus's neutral conductor. Without one it is measured to ground, or line to
    line where the bus has no ground at the centre of its phases.
    """
    grounded = _grounded(feeder).tolist()
    size, voltages = abs(v_pu).tolist(), v_pu.tolist()
    numbers, rank = feeder.node_number.tolist(), _neutral_rank(feeder).tolist()
    starts = np.searchsorted(feeder.node_bus, np.arange(len(feeder.buses) + 1)).tolist()
    found: list[tuple[int, int, bool]] = []
    for first, last in pairwise(starts):
        nodes = range(first, last)
        live = [n for n in nodes if size[n] > ENERGISED_PU]
        if not live:
            continue
        candidates = sorted((n for n in nodes if rank[n]), key=lambda n: -rank[n])
        neutral = next((n for n in candidates if _is_star_point(n, live, voltages)), GROUND)
        phases = [n for n in nodes if numbers[n] <= 3 and n != neutral]
        floats = neutral == GROUND and not any(grounded[n] for n in phases)
        if len(phases) > 1 and (floats or _is_high_leg(phases, size, voltages)):
            ring = list(zip(phases, phases[1:] + phases[:1], strict=True))
            found += [(a, b, False) for a, b in (ring if len(phases) == 3 else ring[:1])]
        else:
            found += [(n, neutral, neutral != GROUND) for n in live if n != neutral]
    node, other, to_neutral = np.array(found, dtype=np.int64).reshape(-1, 3).T
    names = tuple(
        feeder.nodes[a] + ("" if b == GROUND or is_neutral else f".{numbers[b]}")
        for a, b, is_neutral in found
    )
    return Monitors(names, node, other, to_neutral=to_neutral > 0)


def _is_star_point(node: int, live: list[int], v: list[complex]) -> bool:
    """Whether it lies near ground or, in a system that floats, about 1 pu from every phase."""
    across = [abs(v[n] - v[node]) for n in live if n != node]
    return node not in live or (bool(across) and all(0.75 < size < 1.3 for size in across))


def _neutral_rank(feeder: Feeder) -> Ints:
    """(N,) 0 at a node that is no neutral conductor, 2 where loads return by it, and 1 elsewhere.

    A neutral is numbered above 3, or is wired to such a node or to ground. A star point that only
    a transformer, a capacitor or a load has to itself is not a conductor.
    """
    size, legs = len(feeder.base_v), feeder.injections
    starts, stops, along, touched = (list[int]() for _ in range(4))
    for branch, buses in zip(feeder.branches, feeder.branch_buses, strict=True):
        kind, nodes = branch.name.partition(".")[0], branch.nodes.tolist()
        if kind in ("line", "reactor") and branch.terminals == 2:
            starts += nodes[: len(nodes) // 2]
            stops += nodes[len(nodes) // 2 :]
            along += nodes if len(buses) > 1 and (kind == "line" or len(nodes) > 2) else []
        touched += nodes if kind != "capacitor" else []
    on_line, on_branch = np.zeros((2, size + 1), bool)
    on_line[along] = on_branch[touched] = True
    ends = np.array([starts, stops], np.int64)
    wire = _components(size, *ends[:, (ends != GROUND).all(axis=0)])[:-1]
    earthed = ends.max(axis=0)[ends.min(axis=0) == GROUND]
    marked = np.append(np.flatnonzero(feeder.node_number > 3), earthed[earthed != GROUND])
    loaded = np.isin(np.arange(size), np.append(legs.leg_from, legs.leg_to))
    conductor = np.isin(wire, wire[marked]) & (on_line[:-1] | (on_branch[:-1] & loaded))
    return conductor * (1 + np.isin(wire, wire[loaded]))


def _is_high_leg(phases: list[int], size: list[float], v: list[complex]) -> bool:
    """Whether three phases form a delta whose ground is off centre."""
    if len(phases) < 3 or min(size[n] for n in phases) < ENERGISED_PU:
        return False
    sides = [abs(v[a] - v[b]) for a, b in zip(phases, phases[1:] + phases[:1], strict=True)]
    off_centre = abs(sum(v[n] for n in phases)) / 3 > 0.15 * max(sides)
    return off_centre and min(sides) > 0.9 * max(sides)


def _components(size: int, starts: Ints, stops: Ints) -> Ints:
    """(size + 1,) a label for each node, and last for ground, which links make equal."""
    ends = (starts % (size + 1), stops % (size + 1))
    links = sparse.csr_array((np.ones(len(starts)), ends), (size + 1, size + 1))
    return connected_components(links, directed=False)[1]


def _grounded(feeder: Feeder) -> Bools:
    """(N,) which nodes reach ground through conductors, windings, reactors or a source."""
    starts: list[int] = []
    stops: list[int] = []
    for branch in feeder.branches:
        nodes = branch.nodes.tolist()
        each = len(nodes) // branch.terminals
        if branch.is_transformer:
            used = (abs(branch.y_siemens.diagonal()) > 1e-12).tolist()
            for k in range(0, len(nodes), each):
                winding = [nodes[n] for n in range(k, k + each) if used[n]]
                starts += winding[1:]
                stops += winding[:-1]
        elif branch.terminals == 2 and (
            GROUND not in nodes or not branch.name.startswith("capacitor.")
        ):
            starts += nodes[:each]
            stops += nodes[each:]
    component = _components(len(feeder.base_v), *np.array([starts, stops], np.int64))
    return component[:-1] == component[-1]
