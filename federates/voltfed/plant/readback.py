"""What the engine has made of its commands, and of the generation that it runs by itself."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.injections import Injections
from voltfed.opendss.circuit import Circuit

_RELATIVE, _ABSOLUTE_KW = 1e-5, 1e-4
"""By this much a device may miss its set-point through the power flow's own error."""


class Reading(NamedTuple):
    """kW and kvar injected, by E elements of which D are devices."""

    injections: Floats
    """(E, 2) at rated voltage: nominal powers, but generation as the engine has run it."""
    delivered: Floats
    """(D, 2) what the devices have made of their set-points, or do without any."""
    measured: Floats
    """(D, 2) at the devices' terminals."""
    uncapped: Floats
    """(E, 2) as `injections`, but PV on a volt-watt curve has its available kW."""
    missed: Bools | None = None
    """(D, 2) where a device has not taken its set-point; None if all have."""


class ReadBack:
    def __init__(self, circuit: Circuit, devices: Ints) -> None:
        self._circuit, self._devices = circuit, devices
        self._is_device = np.isin(np.arange(len(circuit.names)), devices)
        self._generates = circuit.kinds != "load"
        self.uncapped_kw: Floats = np.zeros(len(circuit.names))
        """(E,) the available power of PV on a volt-watt curve, which stands in `uncapped`."""

    @cached_property
    def _generation(self) -> Injections:
        feeder = self._circuit.feeder
        buses, nodes = np.arange(len(feeder.buses)), np.arange(len(feeder.nodes))
        return feeder.injections.select(self._generates, buses, nodes)

    def read(
        self, v_pu: Complexes, nominal: Floats, asked: Floats, controlled: bool, online: Bools
    ) -> Reading:
        """After a power flow. Until they are `controlled`, devices are `asked` what they prefer."""
        circuit, devices = self._circuit, self._devices
        free = self._generates & ~(self._is_device & controlled)
        wanted = free | (self._is_device & ~circuit.elements.held)
        if not wanted.any():
            return Reading(nominal, asked, asked, nominal)
        powers, injections, uncapped = circuit.elements.measured(wanted), nominal, nominal
        if free.any():
            law = self._generation.factors(v_pu)[free[self._generates]]
            injections = nominal.copy()
            injections[free] = powers[free] / np.maximum(law, 1e-9)
            uncapped = injections.copy()
            uncapped[free & circuit.capped, 0] = self.uncapped_kw[free & circuit.capped]
        slack = _RELATIVE * abs(asked).sum(axis=1, keepdims=True) + _ABSOLUTE_KW
        differs = (abs(powers[devices] - asked) > slack) & wanted[devices, None]
        measured = np.where(differs, powers[devices], asked)
        if not controlled:
            at_rated = circuit.feeder.injections.keeps_law[devices, None]
            delivered = np.where(at_rated, injections[devices], measured)
            return Reading(injections, delivered, measured, uncapped)
        # The terminals also show how an element follows voltage, so the element itself is asked.
        doubtful = differs.any(axis=1) & self._generates[devices]
        if not doubtful.any():
            return Reading(injections, asked, measured, uncapped)
        chosen = np.zeros_like(wanted)
        chosen[devices[doubtful]] = online[devices[doubtful]]
        accepted = circuit.elements.accepted(chosen)[devices]
        missed = (abs(accepted - asked) > slack) & doubtful[:, None]
        delivered = np.where(missed, accepted, asked)
        return Reading(injections, delivered, measured, uncapped, missed if missed.any() else None)
