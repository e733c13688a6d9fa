"""The feeder as the paper models it: one series impedance into each bus of a tree."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Ints
from voltfed.errors import InputError
from voltfed.network.feeder import Branch, Feeder
from voltfed.network.monitors import Monitors
from voltfed.network.tree import Tree


@dataclass(frozen=True)
class Radial:
    """The paper's model of N nodes, in per unit."""

    parent: Ints
    """(N,) the node upstream on the same phase, or -1."""
    phase: Ints
    """(N,) 0, 1 or 2."""
    z_pu: sparse.csr_array
    """(N, N) one block for each bus: the impedance of the branch into it."""
    shunt_kva: Complexes
    """(N,) what capacitors and reactors inject at 1 pu."""
    z_unowned_pu: sparse.csr_array | None = None
    """The blocks that `select` has left out of `z_pu`: those into its children's roots."""

    @property
    def phasor(self) -> Complexes:
        """(N,) balanced voltages of 1 pu."""
        return np.exp(-2j * np.pi / 3 * self.phase)

    def select(self, nodes: Ints, node_index: Ints, owned: Bools) -> "Radial":
        """The model of `nodes`, with no impedance into those that are not `owned`."""
        mask, z_pu = sparse.diags_array(owned.astype(float)), self.z_pu[nodes][:, nodes]
        return Radial(
            parent=np.append(node_index, -1)[self.parent[nodes]],
            phase=self.phase[nodes],
            z_pu=sparse.csr_array(mask @ z_pu),
            shunt_kva=self.shunt_kva[nodes] * owned,
            z_unowned_pu=sparse.csr_array(z_pu - mask @ z_pu),
        )

    def path_impedance_pu(self, nodes: Ints) -> Complexes:
        """(n, n) the impedance between the source and the buses above `nodes`, all of one bus."""
        paths = np.zeros((len(self.parent), len(nodes)))
        for column, node in enumerate(nodes):
            while (node := self.parent[node]) >= 0:
                paths[node, column] = 1
        return paths.T @ (self.z_pu @ paths)


def feeding_admittance(feeder: Feeder, branches: Iterable[Branch]) -> sparse.csr_array:
    """(N, N) from voltages to the current that `branches` bring each node from upstream."""
    return -feeder.admittance_pu(branches, far_ends=True)


def radial_model(
    feeder: Feeder, tree: Tree, monitors: Monitors, device_buses: Ints, unit_taps: bool
) -> Radial:
    """Raises InputError, naming the element, where the paper's model cannot stand for `feeder`.

    Subtrees with no device and no limit may hold anything: their load counts where they attach.
    A transformer that shifts phase may stand only above every device and every other load.
    With `unit_taps`, ratios other than 1 are refused too.
    """
    if tree.loops:
        raise _refusal(_element_between(feeder, *tree.loops[0]), "it closes a loop")
    if (between := np.flatnonzero(monitors.line_to_line)).size:
        bus = feeder.node_bus[monitors.node[between[0]]]
        raise _refusal(
            _element_between(feeder, tree.parent[bus], bus),
            f"it feeds the delta bus {feeder.buses[bus]}, whose limits are line to line "
            "(limits.exclude leaves a bus out)",
        )
    buses, size = len(feeder.buses), len(feeder.base_v)
    needed = _below(tree, np.concatenate([device_buses, feeder.node_bus[monitors.node]])) > 0
    phase = np.minimum(feeder.node_number, 3) - 1
    feeding = feeding_admittance(feeder, feeder.branches).tocoo()
    row_bus, column_bus = feeder.node_bus[feeding.row], feeder.node_bus[feeding.col]
    own, cross = np.zeros((2, buses, 3, 3), complex)
    for blocks, keep in ((own, row_bus == column_bus), (cross, row_bus != column_bus)):
        place = (row_bus[keep], phase[feeding.row[keep]], phase[feeding.col[keep]])
        np.add.at(blocks, place, feeding.data[keep])
    node_at = np.full((buses, 3), -1)
    node_at[feeder.node_bus, phase] = np.arange(size)
    fed = abs(cross).sum(axis=2) > 0
    z = np.linalg.pinv(-own, rcond=1e-13)
    ratio = z @ cross
    error = abs(ratio - np.eye(3) * fed[:, :, None]).max(axis=(1, 2))
    turns = abs(ratio * (1 - np.eye(3))).max(axis=(1, 2)) > 0.01
    at_head = _below(tree, feeder.injections.bus) == len(feeder.injections.bus)
    neutral = np.isin(np.arange(buses), feeder.node_bus[feeder.node_number > 3])
    for bad, why in (
        (neutral, "it has a neutral conductor"),
        ((turns | (error > 0.25)) & ~(at_head & fed.all(axis=1)), "it shifts or splits phases"),
        ((error > 1e-3) & ~turns & unit_taps, "its ratio is not 1"),
    ):
        if (found := np.flatnonzero(bad & needed & (tree.parent >= 0))).size:
            raise _refusal(_element_between(feeder, tree.parent[found[0]], found[0]), why)

    z[~needed] = 0
    rows, columns = np.broadcast_arrays(node_at[:, :, None], node_at[:, None, :])
    keep = (rows >= 0) & (columns >= 0)
    above = tree.parent[feeder.node_bus]
    shunts = feeder.admittance_pu(
        branch
        for branch, touched in zip(feeder.branches, feeder.branch_buses, strict=True)
        if len(touched) == 1 and not branch.name.startswith("vsource.")
    )
    phasor = np.exp(-2j * np.pi / 3 * phase)
    parent = np.where(above >= 0, node_at[above, phase], -1)
    lost = (parent < 0) & (above >= 0) & ~needed[feeder.node_bus]
    return Radial(
        parent=np.where(lost, node_at[above].max(axis=1), parent),
        phase=phase,
        z_pu=sparse.csr_array((z[keep], (rows[keep], columns[keep])), (size, size)),
        shunt_kva=-phasor * np.conj(shunts @ phasor),
    )


def _below(tree: Tree, buses: Ints) -> Ints:
    """(B,) how many of `buses` lie in each subtree."""
    running = np.concatenate([[0], np.cumsum(np.bincount(buses, minlength=len(tree.end)))])
    return running[tree.end] - running[:-1]


def _element_between(feeder: Feeder, a: int, b: int) -> str:
    pairs = zip(feeder.branches, feeder.branch_buses, strict=True)
    return next(branch.name for branch, buses in pairs if a in buses and b in buses)


def _refusal(element: str, why: str) -> InputError:
    return InputError(
        f"the paper's radial model (linear and improved gradients, model voltages) cannot "
        f'represent {element}: {why}. Use gradient = "exact" with voltages = "measured".'
    )
