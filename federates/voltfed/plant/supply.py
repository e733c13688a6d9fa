"""Which loads and generating units are connected, and how much load goes unserved."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats
from voltfed.network.islands import cut_off, dead_share
from voltfed.opendss.circuit import Circuit
from voltfed.plant.demand import Demand

_WHOLE = 1 - 1e-9


class Supply:
    """An element that has lost its supply trips, as a real inverter does. Left in, constant powers
    on a dead section make the engine's iteration diverge. It comes back when a switch next moves.

    It keeps `demand.online`.
    """

    def __init__(self, circuit: Circuit, demand: Demand) -> None:
        self._circuit, self._demand = circuit, demand
        self._is_load = circuit.kinds == "load"
        self._dropped: Bools = np.zeros(len(circuit.names), bool)
        self.tripped: Bools = self._dropped.copy()
        """(E,)"""
        self._switches: object = None

    def drop(self, elements: Sequence[int], dropped: bool) -> None:
        """Take elements off the feeder by their owners' will, or put them back."""
        self._dropped[elements] = dropped
        self._connect()

    def follow_switches(self) -> bool:
        """Trip what open switches cut off from every source. True if that changes anything."""
        switchgear = self._circuit.switchgear
        if self._switches == switchgear.open_conductors:
            return False
        self._switches, self.tripped = dict(switchgear.open_conductors), self.tripped & False
        if switchgear.open_conductors:
            self.tripped = cut_off(self._circuit.feeder, switchgear.open_conductors)
        return self._connect()

    def follow_voltages(self, v_pu: Complexes) -> bool:
        """The same for a phase that is open alone, which only a power flow shows to be dead. Its
        loads stay on, or it would float up to what the other phases induce in it."""
        if not self._circuit.switchgear.open_conductors:
            return False
        self.tripped = self.tripped | (self.dead(v_pu) & ~self._is_load)
        return self._connect()

    def dead(self, v_pu: Complexes) -> Bools:
        """(E,) those that have no supply at all."""
        is_dark = dead_share(self._circuit.feeder.injections, v_pu) > _WHOLE
        return self.tripped | (is_dark & ~self._dropped)

    def _connect(self) -> bool:
        online = ~(self._dropped | self.tripped)
        differs = online != self._demand.online
        for state in (False, True):
            if (which := np.flatnonzero(differs & (online == state))).size:
                self._circuit.connect(which.tolist(), state)
        self._demand.online[:] = online
        return bool(differs.any())

    @property
    def waiting(self) -> Bools:
        """(E,) the loads that have tripped."""
        return self.tripped & self._is_load & ~self._dropped

    def unserved_kw(self, wanted: Floats, v_pu: Complexes) -> float:
        """`wanted` (E, 2) is what each element would inject if it were supplied."""
        circuit = self._circuit
        share = np.maximum(dead_share(circuit.feeder.injections, v_pu), self.tripped)
        lost_kw = (share * -wanted[:, 0])[self._is_load & ~self._dropped].clip(0).sum()
        stranded_kw = circuit.stranded.kw() if circuit.stranded else 0.0
        return float(lost_kw + stranded_kw * self._demand.load_scale)
