"""An area's conductors, and the ways in which the currents in them may differ from the model's."""

from functools import cached_property

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Ints
from voltfed.estimation.inputs import SOURCE_ERROR
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND

ANY_KVA = 1e5
"""The standard deviation of a flow that nothing is known of."""
EDGE_KVA = 1e3
"""The admittance behind such a flow, in per unit. It keeps a bus with no branch a sound pivot."""


class Wires:
    """C conductors, whose currents are in per unit and flow out of their nodes.

    Without `Area.conductors`, each node's branches count as one. An area that `is_alone` gets one
    more at each port, for whatever the other areas draw there.
    """

    def __init__(self, area: Area, doubts_impedances: bool, is_alone: bool) -> None:
        self._area, own, size = area, area.conductors, len(area.nodes)
        self.bus: Ints = area.node_bus
        node = own.node if own else np.arange(size)
        self.edges: Ints = len(node) + np.arange(len(area.ports) * is_alone)
        """Those further conductors, in the order of the ports."""
        self.node: Ints = np.append(node, area.ports[: len(self.edges)])
        self.count, wired = len(self.node), np.flatnonzero(self.node != GROUND)
        self.at_nodes = sparse.csr_array(
            (np.ones(len(wired)), (self.node[wired], wired)), (size, self.count)
        )
        """(N, C) sums the currents that leave each node."""
        self._per_amp = np.append(area.base_v, 0)[node] / 1e3
        self.feeds: Bools = np.zeros(self.count, bool)
        """It is the far end of a branch, or a source's: it brings its node what that receives."""
        self.is_line: Bools = self.feeds.copy()
        self.doubtful: Ints = node[:0]
        """(K,) those whose impedance is in doubt: the far ends of branches, and the shunts."""
        self._of_source = np.flatnonzero(np.isin(node, area.sources))
        if own:
            bus = np.append(self.bus, size)[node]
            nearest = np.full(len(own.branches), size)
            np.minimum.at(nearest, own.branch, bus)
            is_far = (bus > nearest[own.branch]) & (node != GROUND)
            is_shunt = ~np.isin(own.branch, own.branch[is_far]) & ~own.is_source & (node != GROUND)
            self._of_source = np.flatnonzero(own.is_source & (node != GROUND))
            self.feeds[: len(node)] = is_far
            self.feeds[self._of_source] = True
            names = np.array(own.branches, str)
            self.is_line[: len(node)] = np.char.startswith(names, "line.")[own.branch]
            self.doubtful = np.flatnonzero((is_far | is_shunt) & doubts_impedances)
        self.feeds[self.edges[: len(area.root)]] = True

    def in_pu(self, by_conductor: sparse.csr_array) -> sparse.csr_array:
        """(C, n) from amperes in the model's own conductors."""
        if self._area.conductors:
            by_conductor = sparse.csr_array(sparse.diags_array(self._per_amp) @ by_conductor)
        edges = sparse.csr_array((len(self.edges), by_conductor.shape[1]))
        return sparse.csr_array(sparse.vstack([by_conductor, edges]))

    def in_amperes(self, amps_pu: Complexes) -> Complexes:
        """For the model's own conductors; 0 in one that is earthed, or a source's."""
        amps = amps_pu[: len(self._per_amp)] / np.where(self._per_amp, self._per_amp, np.inf)
        amps[self._of_source] = 0
        return amps

    def admittance_pu(self, change_siemens: sparse.csr_array | None) -> sparse.csr_array:
        """(C, N). Without `Area.conductors`, the change is that of `Area.y_pu`."""
        area = self._area
        y = area.conductors.y_siemens if area.conductors else area.y_pu
        y = y if change_siemens is None else y + change_siemens
        y = self.in_pu(sparse.csr_array(y * area.base_v) if area.conductors else y)
        behind = np.full(len(self.edges), EDGE_KVA), (self.edges, self.node[self.edges])
        return y + sparse.csr_array(behind, y.shape)

    @cached_property
    def source_amps(self) -> Complexes:
        """(C,) the Norton currents of the sources and the edges."""
        amps, own = np.zeros(self.count, complex), self._of_source
        own = own[np.unique(self.node[own], return_index=True)[1]]
        amps[own] = self._area.source_amps_pu[self.node[own]]
        amps[self.edges] = EDGE_KVA * self._area.no_load_pu[self.node[self.edges]]
        return amps

    @cached_property
    def errors(self) -> tuple[sparse.csr_array, Ints]:
        """(C, n) the currents of each error, and (n,) its bus: those of `doubtful` for a unit of
        current, and then the sources' and the edges' for one standard deviation.

        A wrong impedance acts as a voltage in series with its conductor, which drives a column of
        the branch's admittance.
        """
        columns, own = [], self._area.conductors
        if own and self.doubtful.size:
            at = self.admittance_pu(None).tocsc()[:, self.node[self.doubtful]].tocoo()
            keep = own.branch[at.row] == own.branch[self.doubtful][at.col]
            rows, places, values = at.row[keep], at.col[keep], at.data[keep]
            largest = np.zeros(at.shape[1], complex)
            largest[places[rows == self.doubtful[places]]] = values[rows == self.doubtful[places]]
            values = values / np.where(largest != 0, largest, np.inf)[places]
            columns.append(sparse.csr_array((values, (rows, places)), at.shape))
        fed = np.setdiff1d(np.flatnonzero(self.source_amps), self.edges)
        buses, source = np.unique(self.bus[self.node[fed]], return_inverse=True)
        for amps, rows, places in (
            (-SOURCE_ERROR * self.source_amps[fed], fed, source),
            (np.full(len(self.edges), ANY_KVA), self.edges, np.arange(len(self.edges))),
        ):
            shape = self.count, places.max(initial=-1) + 1
            columns.append(sparse.csr_array((amps, (rows, places)), shape))
        places = [self.bus[self.node[self.doubtful]], buses, self.bus[self.node[self.edges]]]
        return sparse.csr_array(sparse.hstack(columns)), np.concatenate(places)
