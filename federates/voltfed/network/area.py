"""The part of a feeder that one controller knows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.network.feeder import Branch, Feeder
from voltfed.network.injections import Injections
from voltfed.network.monitors import Monitors
from voltfed.network.radial import Radial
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
    """The nodes of a region's root bus; for the CC, of every root in turn."""
    port_counts: Ints
    """How many ports each region has; empty for a region."""
    sources: Ints
    """The nodes that a source feeds."""
    radial: Radial | None = None
    source_pu: float = 1.0
    upstream: "Area | None" = None
    """For a region: the rest of the feeder as one impedance at its root, for when the CC is out
    of reach."""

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


def split(
    feeder: Feeder,
    bus_area: Ints,
    roots: Sequence[int],
    devices: Ints,
    monitors: Monitors,
    radial: Radial | None = None,
) -> list[tuple[Area, Share]]:
    """The CC's area, then each region's. `devices` (D,) index the feeder's injections."""
    node_area = bus_area[feeder.node_bus]
    root_nodes = [np.flatnonzero(feeder.node_bus == root) for root in roots]
    all_ports = np.concatenate([np.zeros(0, np.int64), *root_nodes])
    branches: list[list[Branch]] = [[] for _ in range(len(roots) + 1)]
    for branch, buses in zip(feeder.branches, feeder.branch_buses, strict=True):
        if not branch.closed and len({bus_area[bus] for bus in buses}) > 1:
            continue
        branches[bus_area[buses[0]]].append(branch)
    source_pu = float(abs(feeder.no_load_pu[feeder.node_bus == 0]).max())

    parts = []
    for k in range(len(roots) + 1):
        ports = root_nodes[k - 1] if k else all_ports
        nodes = np.union1d(np.flatnonzero(node_area == k), ports)
        index = renumbering(nodes, len(node_area))
        inside = bus_area[feeder.injections.bus] == k
        monitored = node_area[monitors.node] == k
        own_devices = np.flatnonzero(inside[devices])
        area = Area(
            name=f"rc{k}" if k else "cc",
            nodes=tuple(feeder.nodes[n] for n in nodes),
            base_v=feeder.base_v[nodes],
            y_pu=feeder.admittance_pu(branches[k])[nodes][:, nodes],
            injections=feeder.injections.select(inside, np.arange(len(bus_area)), index),
            devices=(np.cumsum(inside) - 1)[devices[own_devices]],
            monitors=monitors.select(monitored, index),
            ports=index[ports],
            port_counts=np.array([] if k else [len(n) for n in root_nodes], np.int64),
            sources=np.flatnonzero(feeder.source_amps[nodes]),
            radial=radial.select(nodes, index, node_area[nodes] == k) if radial else None,
            source_pu=source_pu,
            upstream=_upstream(feeder, ports, monitors, radial) if k else None,
        )
        share = Share(
            nodes,
            np.flatnonzero(inside),
            own_devices,
            np.flatnonzero(monitored),
            tuple(branches[k]),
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
