"""A whole feeder as plain arrays."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from operator import attrgetter

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.injections import Injections

GROUND = -1
LEAK_KW = 1e-6
"""A shunt on every node, in kW at 1 pu, so that a floating node has a voltage."""
ROTATION = np.exp(1j * np.pi / 4)
"""Each balance is turned by this. A branch's admittance lies between 0 and -90 degrees, so its real
part is then at least 0.7 of its size, and is a safe pivot."""


@dataclass(slots=True)
class Branch:
    """A linear element: a line, transformer, reactor, capacitor or a source's impedance."""

    name: str
    nodes: Ints
    """(n,) the node of each conductor, terminal by terminal; GROUND where it is earthed."""
    y_siemens: Complexes
    """(n, n) its primitive admittance."""
    terminals: int = 2
    closed: bool = True
    """False for an open switch that stays open: it joins no buses."""
    length_km: float = 0.0
    phases: int = 0
    """How many of each terminal's conductors OpenDSS counts as phases; 0 where unknown."""
    normal_amps: float = 0.0
    """The normal rating of a conductor, at a transformer's first winding; 0 where there is none."""
    normal_kva: float = 0.0
    """A transformer's normal rating, for all its phases; else 0."""
    rating_assumed: bool = False
    """The model gave no rating, and OpenDSS assumed one."""
    shunt: bool = False
    """OpenDSS counts it as a shunt, and leaves it out of the network's losses."""

    def on(self, nodes: Ints) -> "Branch":
        """The same branch on other nodes."""
        return Branch(self.name, nodes, *_AFTER_NODES(self))

    @property
    def is_transformer(self) -> bool:
        return self.name.startswith(("transformer.", "autotrans."))


_AFTER_NODES = attrgetter(*(part.name for part in fields(Branch)[2:]))


@dataclass(frozen=True)
class Feeder:
    """B buses with N nodes. Per unit is on each node's own voltage base and on 1 kVA."""

    name: str
    buses: tuple[str, ...]
    bus_xy: Floats
    """(B, 2), NaN where unknown."""
    node_bus: Ints
    node_number: Ints
    """(N,) the 1 of ``114.1``."""
    base_v: Floats
    """(N,) line to neutral."""
    branches: tuple[Branch, ...]
    injections: Injections
    source_bus: int
    source_amps: Complexes
    """(N,) the sources' Norton currents."""

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        pairs = zip(self.node_bus.tolist(), self.node_number.tolist(), strict=True)
        return tuple(f"{self.buses[bus]}.{number}" for bus, number in pairs)

    @cached_property
    def branch_buses(self) -> list[list[int]]:
        """The buses that each branch touches, in rising order."""
        bus = self.node_bus.tolist()
        return [sorted({bus[n] for n in b.nodes.tolist() if n != GROUND}) for b in self.branches]

    def admittance_pu(self, branches: Iterable[Branch], far_ends: bool = False) -> sparse.csr_array:
        """(N, N) the nodal admittance of `branches`; with `far_ends`, only its downstream rows."""
        by_size: dict[int, list[Branch]] = {}
        for branch in branches:
            by_size.setdefault(len(branch.nodes), []).append(branch)
        size = len(self.base_v)
        total = sparse.csr_array((size, size), dtype=complex)
        for group in by_size.values():
            nodes = np.array([b.nodes for b in group])
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            keep = (rows != GROUND) & (columns != GROUND)
            if far_ends:
                bus = np.append(self.node_bus, len(self.buses))[nodes]
                keep &= (bus > bus.min(axis=1, keepdims=True))[:, :, None]
            rows, columns = rows[keep], columns[keep]
            values = np.array([b.y_siemens for b in group])[keep]
            values = values * self.base_v[rows] * self.base_v[columns] / 1e3
            total = total + sparse.csr_array((values, (rows, columns)), shape=total.shape)
        return total

    def feeding_names(self, branches: Iterable[Branch]) -> defaultdict[int, str]:
        """By node, those of `branches` that have it at a far end, joined by " + "."""
        names: defaultdict[int, str] = defaultdict(str)
        for branch in branches:
            nodes = branch.nodes[branch.nodes != GROUND]
            buses = self.node_bus[nodes]
            for node in set(nodes[buses > buses.min(initial=len(self.buses))].tolist()):
                names[node] += f" + {branch.name}" if names[node] else branch.name
        return names

    @cached_property
    def _unloaded(self) -> "sparse.linalg.SuperLU":
        y = self.admittance_pu(self.branches)
        dead = ~reachable(y, np.flatnonzero(self.source_amps))
        return splu((y + sparse.diags_array(LEAK_KW + dead * abs(y.diagonal()))).tocsc())

    @cached_property
    def no_load_pu(self) -> Complexes:
        """(N,) voltages with every load and generator off."""
        return self._unloaded.solve(self.source_amps * self.base_v / 1e3)

    def thevenin_pu(self, nodes: Ints) -> Complexes:
        """(n, n) the impedance that the unloaded feeder presents at `nodes`."""
        unit = np.zeros((len(self.base_v), len(nodes)), complex)
        unit[nodes, np.arange(len(nodes))] = 1
        return self._unloaded.solve(unit)[nodes]


def reachable(links: sparse.csr_array, starts: Ints) -> Bools:
    """(N,) which nodes the non-zero entries of `links` (N, N) join to one of `starts`."""
    _, component = connected_components(abs(links) > 1e-9, directed=False)
    return np.isin(component, component[starts])
