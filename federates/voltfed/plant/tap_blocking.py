"""Keeps regulators from working against the controllers."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.network.feeder import GROUND
from voltfed.network.monitors import Monitors
from voltfed.opendss.circuit import Circuit


class TapBlocking:
    """A regulator may not raise while an upper limit binds on its phase below it, nor lower while
    a lower one does. Where both do, the larger sum of duals decides. A block lasts to the end of
    the load step, so that no tap can go back and forth within one.

    Otherwise the two chase each other: inverters absorb vars, line-drop compensation reads that as
    load and raises the tap, and inverters absorb more, until both are at their ends.
    """

    def __init__(self, circuit: Circuit, monitors: Monitors) -> None:
        feeder, self._switchgear = circuit.feeder, circuit.switchgear
        with_ground = np.append(feeder.no_load_pu, 0)
        phasors = with_ground[monitors.node] - with_ground[monitors.other]
        monitor_bus = feeder.node_bus[monitors.node]
        self._regulators = []
        self._step = 0
        self._blocks: set[tuple[int, bool]] = set()
        """Each a regulator's number, and whether it is the tap's way up that is blocked."""
        self.held_back: list[str] = []
        """The regulators that a block has kept from moving at the end of some load step."""
        for regulator, branch in self._switchgear.regulators():
            windings = branch.nodes.reshape(branch.terminals, -1)
            buses = [feeder.node_bus[nodes.max()] for nodes in windings]
            fed = windings[np.argmax(buses)]
            below = (monitor_bus >= max(buses)) & (monitor_bus < circuit.tree.end[max(buses)])
            if len(fed) == 2 and GROUND in fed:
                turn = np.angle(phasors / (with_ground[fed.max()] + 1e-30))
                below &= abs(np.cos(turn)) > np.cos(np.pi / 4)
            raises = buses[regulator.winding - 1] == max(buses)
            self._regulators.append((regulator, np.flatnonzero(below), raises))

    def follow(self, duals: Floats, step: int) -> None:
        """`duals` is (2, M): of the lower limits, then of the upper."""
        if step != self._step:
            self._step, self._blocks = step, set()
        for k, (regulator, below, raises) in enumerate(self._regulators):
            lower, upper = (float(side[below].sum()) for side in duals)
            if lower != upper:
                self._blocks.add((k, (upper > lower) == raises))
            self._switchgear.block(regulator, (k, True) in self._blocks, (k, False) in self._blocks)

    def review(self) -> None:
        """Call it at a load step's last power flow."""
        blocked = (self._regulators[k][0] for k in sorted({k for k, _ in self._blocks}))
        if doubtful := [own for own in blocked if own.control not in self.held_back]:
            self.held_back += [own.control for own in self._switchgear.held_back(doubtful)]
