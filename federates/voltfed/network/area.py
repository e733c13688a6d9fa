"""The part of a feeder that one controller knows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.network.conductors import Conductors
from voltfed.network.feeder import GROUND, Branch, Feeder
from voltfed.network.injections import Injections
from voltfed.network.monitors import Monitors
from voltfed.network.radial import Radial
from voltfed.network.stepped import Stepped
from voltfed.network.tree import renumbering


@dataclass(frozen=True)
class Area:
    """A region, or the CC's reduced tree, with N nodes in tree order.

    A region's root bus is in both: its nodes are the *ports*. The RC has that bus's loads, devices
    and limits, and the CC has the branch into it.
    """

    name: str
    nodes: tuple[str, ...]
    base_v: Floats
    y_pu: sparse.csr_array
    injections: Injections
    devices: Ints
    """(D,) which of the injections are controlled."""
    monitors: Monitors
    ports: Ints
    """The nodes of a region's root bus, then those of each child's root in turn."""
    port_counts: Ints
    """How many ports each child has. A child is a region that lies directly below this area."""
    sources: Ints
    """The nodes that a source feeds."""
    radial: Radial | None = None
    source_pu: float = 1.0
    upstream: "Area | None" = None
    """For a region: the rest of the feeder as one impedance at its root, for when the CC is out
    of reach."""
    conductors: Conductors | None = None
    """Where a limit or a cost needs currents."""
    stepped: tuple[Stepped, ...] = ()
    plans_ahead: bool = False
    parent: str = "cc"
    """For a region: the controller above it."""
    depth: int = 1
    """For a region: how many controllers lie above it."""
    child_names: tuple[str, ...] = ()
    """Empty where they are rc1, rc2..."""
    root_lines: tuple[str, ...] = ()
    """For a region: what feeds each node of its root, as `Feeder.feeding_names` has it."""
    estimated_by: str = ""
    """Who estimates its voltages: the ``controllers``, the ``grid``, or nobody."""
    no_load_pu: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """(N,) with every load and generator off."""
    source_amps_pu: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """(N,) the sources' Norton currents."""

    @cached_property
    def node_bus(self) -> Ints:
        """(N,) counted in tree order."""
        buses = [name.rpartition(".")[0] for name in self.nodes]
        return np.cumsum([a != b for a, b in zip(buses, [buses[0], *buses], strict=False)])

    @property
    def children(self) -> tuple[str, ...]:
        return self.child_names or tuple(f"rc{k + 1}" for k in range(len(self.port_counts)))

    @property
    def root(self) -> Ints:
        """The ports of its own root; none for the CC."""
        return self.ports[: len(self.ports) - self.port_counts.sum()]

    @property
    def child_ports(self) -> list[Ints]:
        return np.split(self.ports[len(self.root) :], np.cumsum(self.port_counts))[:-1]

    @property
    def device_names(self) -> tuple[str, ...]:
        return tuple(self.injections.names[k] for k in self.devices)


@dataclass(frozen=True)
class Share:
    """Where an area's arrays lie in the whole feeder's."""

    nodes: Ints
    injections: Ints
    devices: Ints
    monitors: Ints
    branches: tuple[Branch, ...]
    conductors: Ints
    stepped: Ints


def split(
    feeder: Feeder,
    bus_area: Ints,
    roots: Sequence[int],
    devices: Ints,
    monitors: Monitors,
    radial: Radial | None = None,
    conductors: Conductors | None = None,
    stepped: Sequence[Stepped] = (),
    plans_ahead: bool = False,
    estimated_by: str = "",
) -> list[tuple[Area, Share]]:
    """The CC's area, then each region's. `devices` (D,) index the feeder's injections."""
    node_area, area_of = bus_area[feeder.node_bus], bus_area.tolist()
    names = ["cc", *(f"rc{k + 1}" for k in range(len(roots)))]
    root_nodes = [np.flatnonzero(feeder.node_bus == root) for root in (-1, *roots)]
    branches: list[list[Branch]] = [[] for _ in names]
    crossing: list[list[Branch]] = [[] for _ in names]
    branch_area, parent = np.full(len(feeder.branches), -1), [0] * len(names)
    for n, (branch, buses) in enumerate(zip(feeder.branches, feeder.branch_buses, strict=True)):
        first, *others = (area_of[bus] for bus in buses)
        below = [k for k in others if k != first]
        if branch.closed or not below:
            branch_area[n] = first
            branches[first].append(branch)
            for k in below:
                parent[k] = first
                crossing[k].append(branch)
    depth = [0] * len(names)
    for k in np.argsort(roots).tolist():
        depth[k + 1] = depth[parent[k + 1]] + 1
    stepped_area = np.array(
        [area_of[feeder.node_bus[s.nodes[s.nodes != GROUND].min()]] for s in stepped]
    )
    source_pu = float(abs(feeder.no_load_pu[feeder.node_bus == 0]).max())

    parts = []
    for k, name in enumerate(names):
        children = [child for child in range(1, len(names)) if parent[child] == k]
        ports = np.concatenate([root_nodes[n] for n in (k, *children)])
        nodes = np.union1d(np.flatnonzero(node_area == k), ports)
        index = renumbering(nodes, len(node_area))
        inside = bus_area[feeder.injections.bus] == k
        monitored = node_area[monitors.node] == k
        own_devices = np.flatnonzero(inside[devices])
        own_conductors, rows = (
            conductors.select(branch_area == k, nodes, index) if conductors else (None, nodes[:0])
        )
        own_stepped, with_ground = np.flatnonzero(stepped_area == k), np.append(index, GROUND)
        area = Area(
            name=name,
            nodes=tuple(feeder.nodes[n] for n in nodes),
            base_v=feeder.base_v[nodes],
            y_pu=feeder.admittance_pu(branches[k])[nodes][:, nodes],
            injections=feeder.injections.select(inside, np.arange(len(bus_area)), index),
            devices=(np.cumsum(inside) - 1)[devices[own_devices]],
            monitors=monitors.select(monitored, index),
            ports=index[ports],
            port_counts=np.array([len(root_nodes[n]) for n in children], np.int64),
            sources=np.flatnonzero(feeder.source_amps[nodes]),
            radial=radial.select(nodes, index, node_area[nodes] == k) if radial else None,
            source_pu=source_pu,
            upstream=_upstream(feeder, root_nodes[k], monitors, radial) if k else None,
            conductors=own_conductors,
            stepped=tuple(
                replace(stepped[n], nodes=with_ground[stepped[n].nodes])
                for n in own_stepped.tolist()
            ),
            plans_ahead=plans_ahead,
            estimated_by=estimated_by,
            parent=names[parent[k]],
            depth=depth[k],
            child_names=tuple(names[child] for child in children),
            root_lines=tuple(feeder.feeding_names(crossing[k])[n] for n in root_nodes[k].tolist()),
            no_load_pu=feeder.no_load_pu[nodes],
            source_amps_pu=feeder.source_amps[nodes] * feeder.base_v[nodes] / 1e3,
        )
        share = Share(
            nodes,
            np.flatnonzero(inside),
            own_devices,
            np.flatnonzero(monitored),
            tuple(branches[k]),
            rows,
            own_stepped,
        )
        parts.append((area, share))
    return parts


def _upstream(feeder: Feeder, ports: Ints, monitors: Monitors, radial: Radial | None) -> Area:
    every = np.arange(len(ports))
    nothing = np.zeros(len(feeder.injections.names), bool)
    if radial:
        z: Complexes = radial.path_impedance_pu(ports)
        radial = Radial(every * 0 - 1, radial.phase[ports], sparse.csr_array(z), 0 * z[0])
    return Area(
        name="upstream",
        nodes=tuple(feeder.nodes[n] for n in ports),
        base_v=feeder.base_v[ports],
        y_pu=sparse.csr_array(np.linalg.inv(feeder.thevenin_pu(ports))),
        injections=feeder.injections.select(nothing, every, every),
        devices=every[:0],
        monitors=monitors.select(np.zeros(len(monitors.names), bool)),
        ports=every,
        port_counts=np.array([len(ports)]),
        sources=every,
        radial=radial,
    )
