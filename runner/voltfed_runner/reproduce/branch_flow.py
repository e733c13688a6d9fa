"""A feeder bus by bus, in the 3 x 3 matrices of the paper's branch-flow model."""

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes
from voltfed_runner.assembly import Study

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
GAMMA = np.outer(BALANCED, BALANCED.conj())


class BranchFlow:
    """B buses in tree order, in per unit on 1 kVA, with zeros on the phases that a bus lacks."""

    def __init__(self, study: Study) -> None:
        feeder, radial = study.feeder, study.radial()
        self.parent = study.circuit.tree.parent
        self.place = (feeder.node_bus, radial.phase)
        """Each node's bus and phase."""
        self.monitors = tuple(index[study.monitors.node] for index in self.place)
        self.phases: Bools = self.by_bus(np.ones(len(feeder.nodes))) != 0
        self.z = self._blocks(radial.z_pu)
        """(B, 3, 3) of the line into each bus; zero where nothing below is limited or a device."""
        y = feeder.admittance_pu(b for b in feeder.branches if not b.name.startswith("vsource."))
        self.shunt_y = self._blocks(y)
        """(B, 3, 3) line charging and capacitors: what a row of Y sums to, phase by phase."""
        upstream = y.tocoo(copy=True)
        upstream.data *= feeder.node_bus[upstream.col] < feeder.node_bus[upstream.row]
        self.series_z = np.linalg.pinv(-self._blocks(upstream))
        """(B, 3, 3) `z` without the trace of line charging that the controllers' model has."""
        self.series_z[~self.z.any(axis=(1, 2))] = 0

    def by_bus(self, values: np.ndarray) -> Complexes:
        """(B, 3) from (N,)."""
        result = np.zeros((len(self.parent), 3), complex)
        result[self.place] = values
        return result

    def _blocks(self, matrix: sparse.csr_array | sparse.coo_array) -> Complexes:
        entries, (bus, phase) = matrix.tocoo(), self.place
        result = np.zeros((len(self.parent), 3, 3), complex)
        np.add.at(result, (bus[entries.row], phase[entries.row], phase[entries.col]), entries.data)
        return result

    def sum_below(self, values: Complexes) -> Complexes:
        """(B, ...) the sum over each bus's subtree."""
        result = values.copy()
        for bus in range(len(self.parent) - 1, 0, -1):
            result[self.parent[bus]] += result[bus]
        return result

    def sum_above(self, values: Complexes) -> Complexes:
        """(B, ...) the sum over each bus's path from the source."""
        result = values.copy()
        for bus in range(1, len(self.parent)):
            result[bus] += result[self.parent[bus]]
        return result
