"""What an outside grid measures, in the terms of our model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Ints
from voltfed.estimation.inputs import NO_FLOWS, FlowMeters, VoltageMeters

NOTHING = complex(np.nan, np.nan)


class Reading(NamedTuple):
    """What the grid has published of one power flow. NaN stands for each part that it has not."""

    v_pu: Complexes
    """(S,) a magnitude alone is real."""
    flows_kva: Complexes
    """(F,) as `FlowMeters` has them."""
    powers_kva: Complexes
    """What each of `Sensors.elements` injects."""


@dataclass(frozen=True)
class Sensors(VoltageMeters):
    """S voltages, F flows and currents, and the powers of some loads and generating units."""

    nodes: int
    """N, of the whole feeder."""
    flows: FlowMeters = NO_FLOWS
    flow_names: tuple[str, ...] = ()
    elements: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.across(self.nodes)

    def unread(self) -> Reading:
        parts = self.names, self.flow_names, self.elements
        return Reading(*(np.full(len(part), NOTHING) for part in parts))

    def aligned(self, measured_pu: Complexes, v_pu: Complexes) -> Complexes:
        """`measured_pu` (S,) turned to the angle reference of the model's voltages `v_pu` (N,).

        The two agree at the measured angle nearest the source.
        """
        known = np.flatnonzero(self.has_angle & (abs(measured_pu) > 0))
        if not known.size:
            return measured_pu
        first = known[self.node[known].argmin()]
        turn = np.angle((self.matrix @ v_pu)[first] / measured_pu[first])
        return np.where(self.has_angle, measured_pu * np.exp(1j * turn), measured_pu)
