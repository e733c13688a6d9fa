"""Each end of each wire of the network's branches, and the current that flows into it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.feeder import GROUND, Branch, Feeder

_WINDING_SPANS = np.array([1, 3**0.5, 2])
"""What a single-phase winding spans, in line-to-neutral voltages."""


@dataclass(frozen=True)
class Conductors:
    """C conductors of B branches, branch by branch and terminal by terminal, on N nodes."""

    branches: tuple[str, ...]
    y_siemens: sparse.csr_array
    """(C, N) from node voltages to the current into each conductor."""
    branch: Ints
    terminal: Ints
    """(C,) counted from 1."""
    node: Ints
    """(C,) GROUND where it is earthed."""
    bus_node: Ints
    """(C,) a node of the terminal's bus; GROUND if the whole terminal is earthed."""
    is_phase: Bools
    rating_ratio: Floats
    """(C,) its rated current over the branch's, which is a winding's ratio; 0 if it has none."""
    normal_amps: Floats
    """(C,) the model's normal rating of this conductor; 0 where there is none."""
    lossy: Bools
    """(C,) what flows into it counts in the network's losses."""
    is_source: Bools

    def amps(self, volts: Complexes, change: sparse.csr_array | None = None) -> Complexes:
        """(C,) from node `volts` (N,); `change` is that of `y_siemens` since it was read."""
        amps = self.y_siemens @ volts
        return amps if change is None else amps + change @ volts

    def change(self, moved: Sequence[Branch]) -> sparse.csr_array:
        """Of `y_siemens`, from each moved branch's change of admittance."""
        starts = np.array([self.of(branch.name)[0] for branch in moved], np.int64)
        return primitives(moved, starts, self.y_siemens.shape)

    def of(self, branch: str) -> Ints:
        """The conductors of one branch; none if it is not here."""
        if branch not in self.branches:
            return self.branch[:0]
        return np.flatnonzero(self.branch == self.branches.index(branch))

    def names(self, which: Ints, nodes: Sequence[str], by_bus: bool = False) -> tuple[str, ...]:
        """Such as ``line.l1@632.2``, or `by_bus` ``line.l1@632``."""
        names = []
        for branch, node, beside in zip(
            *(part[which].tolist() for part in (self.branch, self.node, self.bus_node)), strict=True
        ):
            bus = nodes[beside].rpartition(".")[0]
            place = bus if by_bus else f"{bus}.0" if node == GROUND else nodes[node]
            names.append(f"{self.branches[branch]}@{place}")
        return tuple(names)

    def select(self, keep: Bools, nodes: Ints, node_index: Ints) -> tuple["Conductors", Ints]:
        """Those of the branches that `keep` (B,) marks, on `nodes` alone; and which they are."""
        rows, index = np.flatnonzero(keep[self.branch]), np.append(node_index, GROUND)
        parts = {part.name: getattr(self, part.name)[rows] for part in fields(self)[1:]}
        parts |= {
            "y_siemens": parts["y_siemens"][:, nodes],
            "branch": (np.cumsum(keep) - 1)[parts["branch"]],
            "node": index[parts["node"]],
            "bus_node": index[parts["bus_node"]],
        }
        return Conductors(tuple(self.branches[k] for k in np.flatnonzero(keep)), **parts), rows


def primitives(
    branches: Sequence[Branch], starts: Ints, shape: tuple[int, int]
) -> sparse.csr_array:
    """The `branches`' primitive admittances, each from its row in `starts` on, by node."""
    by_size: dict[int, list[int]] = {}
    for k, branch in enumerate(branches):
        by_size.setdefault(len(branch.nodes), []).append(k)
    total = sparse.csr_array(shape, dtype=complex)
    for size, group in by_size.items():
        nodes = np.array([branches[k].nodes for k in group])
        own = starts[group][:, None] + np.arange(size)
        rows, columns = np.broadcast_arrays(own[:, :, None], nodes[:, None, :])
        values, keep = np.array([branches[k].y_siemens for k in group]), columns != GROUND
        total = total + sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape)
    return total


def conductors_of(feeder: Feeder) -> Conductors:
    """Of all the feeder's branches, in their order."""
    branches = feeder.branches
    table = [(len(b.nodes), b.terminals, b.phases, b.is_transformer, b.shunt) for b in branches]
    sizes, terminals, phases, winds, shunt = np.array(table, np.int64).T
    starts = np.cumsum(sizes) - sizes
    branch = np.repeat(np.arange(len(branches)), sizes)
    node = np.concatenate([b.nodes for b in branches])
    terminal, wire = np.divmod(np.arange(len(node)) - starts[branch], (sizes // terminals)[branch])
    first, ends = np.flatnonzero(wire == 0), np.cumsum(wire == 0) - 1
    bus_node = np.maximum.reduceat(node, first)[ends]
    is_phase = wire < np.where(phases, phases, sizes)[branch]

    # A winding's rated current is in inverse proportion to its voltage.
    single = np.flatnonzero(((phases == 1) & (winds > 0))[branch] & (wire == 0))
    no_load = np.append(feeder.no_load_pu, 0)
    across = abs(no_load[node[single]] - no_load[node[single + 1]])
    volts = feeder.base_v[bus_node]
    volts[single] *= _WINDING_SPANS[abs(across[:, None] - _WINDING_SPANS).argmin(axis=1)]
    reversed_ = single[node[single] == GROUND]
    is_phase[reversed_], is_phase[reversed_ + 1] = False, True
    ratio = np.where(winds[branch], is_phase * volts[starts[branch]] / volts[first[ends]], 1.0)
    kinds = np.array([b.name.partition(".")[0] for b in branches])
    ratio *= np.isin(kinds, ("line", "transformer", "autotrans"))[branch] & (bus_node != GROUND)
    return Conductors(
        branches=tuple(b.name for b in branches),
        y_siemens=primitives(branches, starts, (len(node), len(feeder.base_v))),
        branch=branch,
        terminal=terminal + 1,
        node=node,
        bus_node=bus_node,
        is_phase=is_phase,
        rating_ratio=ratio,
        normal_amps=ratio * np.array([b.normal_amps for b in branches])[branch],
        lossy=((kinds != "vsource") & (shunt == 0))[branch],
        is_source=(kinds == "vsource")[branch],
    )
