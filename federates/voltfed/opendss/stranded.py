"""The loads that the model leaves with no path to any source."""

from collections.abc import Collection
from typing import Any

import numpy as np
from dss.enums import YMatrixModes

from voltfed.network.feeder import GROUND, Feeder
from voltfed.network.islands import cut_off
from voltfed.network.tree import part_of
from voltfed.opendss import edits
from voltfed.opendss.diagnosis import floating_nodes
from voltfed.opendss.elements.loads import Loads
from voltfed.opendss.solver import Solver


def ground_loose_elements(dss: Any, whole: Feeder, unsupplied_buses: Collection[str]) -> None:
    """A delta load or unit that nothing joins to ground would make the whole matrix singular. With
    no supply it draws nothing, so a resistor to ground there changes no result."""
    legs = whole.injections
    loose = {whole.nodes[k] for k in np.append(legs.leg_from, legs.leg_to) if k != GROUND}
    loose = {node for node in loose if node.rpartition(".")[0] in unsupplied_buses}
    if nodes := loose and sorted(loose.intersection(floating_nodes(dss))):
        for k, node in enumerate(nodes):
            edits.command(dss, "new", f"reactor.voltfed_loose_{k}", phases=1, bus1=node, r=1e6, x=0)
        dss.Solution.BuildYMatrix(YMatrixModes.WholeMatrix, True)


class StrandedLoads:
    """`whole` is the feeder with its dead parts, and `solver` that of the part that is supplied."""

    def __init__(self, dss: Any, whole: Feeder, solver: Solver) -> None:
        legs = whole.injections
        is_load = np.array([name.startswith("load.") for name in legs.names], bool)
        self._dss, self._main = dss, solver
        self._part = part_of(whole, np.unique(legs.bus[cut_off(whole, {}) & is_load]))
        names = self._part.injections.names
        own = np.flatnonzero([name.startswith("load.") for name in names])
        self._loads = Loads(dss, names, own) if own.size else None
        self._solver: tuple[int, Solver] | None = None
        self._kw: float | None = None

    def kw(self) -> float:
        """What they would draw now at their rated voltage. The engine tells that only at a voltage,
        so their buses are lent one."""
        if not (loads := self._loads):
            return 0.0
        if self._kw is None or loads.shaped.any():
            if not self._solver or self._solver[0] != self._main.numbering:
                self._solver = self._main.numbering, Solver(self._dss, self._part)
            solver, number = self._solver[1], self._part.node_number
            solver.flickers = self._main.flickers
            v_pu = (number <= 3) * np.exp(-2j * np.pi / 3 * (number - 1))
            law = self._part.injections.factors(v_pu)[loads.elements, 0]
            with solver.evaluated_at(v_pu):
                drawn_kw = -loads.measured(loads.every)[:, 0]
            self._kw = float((drawn_kw / np.where(law > 1e-9, law, np.inf)).clip(0).sum())
        return self._kw
