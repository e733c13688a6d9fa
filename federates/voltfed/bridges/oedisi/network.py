"""A `Feeder` from OEDISI's topology, which has an admittance matrix in place of elements."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from voltfed.arrays import Complexes, Ints
from voltfed.bridges.oedisi.messages import Reading, Terminal, Topology
from voltfed.errors import MessageError
from voltfed.network.feeder import GROUND, Branch, Feeder
from voltfed.network.injections import Injections, Law
from voltfed.network.monitors import Monitors, find_monitors
from voltfed.network.tree import Tree, in_tree_order

OPEN_SIEMENS = 1e-9
"""OpenDSS leaves less than this across an open switch."""
EARTHED_KVA = 10.0
"""A grounded winding takes more than this from a common-mode voltage of 1 pu."""
SOURCE = "vsource.slack"


def build_feeder(
    topology: Topology, reading: Reading, devices: Collection[str], source_ohms: complex
) -> tuple[Feeder, Tree]:
    """The supplied part of the feeder, in tree order.

    The matrix leaves out the source, which is put behind `source_ohms` at the voltage in `reading`.
    Each of `devices` is one injection. Other elements are one for each terminal: ``load.s1@1.2``.
    """
    buses: dict[str, int] = {}
    node_bus, node_number = np.zeros((2, len(topology.nodes)), np.int64)
    for k, node in enumerate(topology.nodes):
        bus, _, number = node.rpartition(".")
        if not (bus and number.isdecimal() and 0 < int(number) < 2**31):
            raise MessageError(f"topology: {node!r} is not a node's name, such as '114.1'")
        node_bus[k], node_number[k] = buses.setdefault(bus, len(buses)), int(number)
    slack = topology.slack
    source_amps = np.zeros(len(node_bus), complex)
    source_amps[slack] = reading.volts.at([topology.nodes[n] for n in slack]) / source_ohms
    if not source_amps.any():
        raise MessageError(f"the slack node {topology.nodes[slack[0]]} has no voltage")
    sources = [Branch(SOURCE, np.array([n]), np.array([[1 / source_ohms]]), 1) for n in slack]
    feeder, tree = in_tree_order(
        Feeder(
            name="oedisi",
            buses=tuple(buses),
            bus_xy=np.full((len(buses), 2), np.nan),
            node_bus=node_bus,
            node_number=node_number,
            base_v=topology.base_v,
            branches=(*_blocks(topology.y_siemens, node_bus, list(buses)), *sources),
            injections=_injections(reading.injected_kva.keys, devices, topology.nodes, node_bus),
            source_bus=int(node_bus[slack[0]]),
            source_amps=source_amps,
        )
    )
    if (bad := np.flatnonzero(feeder.base_v <= 0)).size:
        raise MessageError(f"topology: node {feeder.nodes[bad[0]]} has no base voltage")
    return feeder, tree


def _blocks(y_siemens: sparse.csr_array, node_bus: Ints, buses: list[str]) -> Iterator[Branch]:
    """Each bus's diagonal block, and the two off-diagonal blocks of each pair of joined buses."""
    entries, bus = y_siemens.tocoo(), node_bus.tolist()
    blocks: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for k, (row, column) in enumerate(zip(entries.row, entries.col, strict=True)):
        blocks[tuple(sorted({bus[row], bus[column]}))].append(k)
    for ends, own in blocks.items():
        if len(ends) == 2 and abs(entries.data[own]).max() < OPEN_SIEMENS:
            continue
        nodes, places = np.unique([*entries.row[own], *entries.col[own]], return_inverse=True)
        block = np.zeros((len(nodes), len(nodes)), complex)
        block[places[: len(own)], places[len(own) :]] = entries.data[own]
        name = "block." + "-".join(buses[end] for end in ends)
        yield Branch(name, nodes.astype(np.int64), block, len(ends))


def _injections(
    terminals: Sequence[Terminal], devices: Collection[str], nodes: Sequence[str], node_bus: Ints
) -> Injections:
    """Capacitors are impedances, and the rest constant powers: the messages give no load models."""
    index = {name: k for k, name in enumerate(nodes)}
    elements: dict[str, list[int]] = defaultdict(list)
    for element, node in terminals:
        if node not in index:
            raise MessageError(f"injections: {element} is at {node}, which topology does not have")
        elements[element if element in devices else f"{element}@{node}"].append(index[node])
    legs: list[tuple[int, int, int]] = []
    for k, own in enumerate(elements.values()):
        legs += [(k, own[0], own[1])] if len(own) == 2 else [(k, node, GROUND) for node in own]
    leg_element, leg_from, leg_to = np.array(legs, np.int64).reshape(-1, 3).T
    power, impedance = Law().row(), Law(impedance=(1.0, 1.0), power=(0.0, 0.0)).row()
    laws = [impedance if name.startswith("capacitor.") else power for name in elements]
    return Injections(
        names=tuple(elements),
        bus=node_bus[[own[0] for own in elements.values()]],
        law=np.array(laws).reshape(-1, len(power)),
        leg_element=leg_element,
        leg_from=leg_from,
        leg_to=leg_to,
        leg_share=1 / np.bincount(leg_element)[leg_element],
        leg_base_pu=np.ones(len(legs)),
    )


def block_monitors(feeder: Feeder, v_pu: Complexes) -> Monitors:
    """`find_monitors` for a feeder of blocks, which have no windings to trace to ground.

    A common-mode voltage spreads over a section, up to its delta or centre-tapped windings. The
    section is grounded if it holds the source, or if that voltage drives a current to ground
    other than the lines' charging.
    """
    pairs = list(zip(feeder.branches, feeder.branch_buses, strict=True))
    passing = [
        buses
        for branch, buses in pairs
        if len(buses) == 2 and abs(branch.y_siemens.sum()) > 1e-6 * abs(branch.y_siemens).sum()
    ]
    start, stop = np.array(passing, np.int64).reshape(-1, 2).T
    links = sparse.csr_array((np.ones(len(start)), (start, stop)), (len(feeder.buses),) * 2)
    count, bus_section = connected_components(links, directed=False)
    section = bus_section[feeder.node_bus]
    drawn_kva = np.zeros(count, complex)
    for branch, buses in pairs:
        if bus_section[buses[0]] == bus_section[buses[-1]]:
            base_v = feeder.base_v[branch.nodes]
            drawn_kva[bus_section[buses[0]]] += np.conj(base_v @ branch.y_siemens @ base_v) / 1e3
    grounded = np.maximum(drawn_kva.real, drawn_kva.imag) > EARTHED_KVA
    earths = tuple(
        Branch("reactor.earth", np.array([node, GROUND]), np.zeros((2, 2), complex))
        for node in np.flatnonzero(grounded[section])
    )
    return find_monitors(replace(feeder, branches=earths), v_pu)
