"""What an outside grid measures, as functions of our model's node voltages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.feeder import GROUND


@dataclass(frozen=True)
class Sensors:
    """S measured voltages, each from a node to ground or between two phases."""

    names: tuple[str, ...]
    node: Ints
    other: Ints
    """(S,) GROUND, or the second node."""
    has_angle: Bools
    nodes: int
    """N, of the whole feeder."""

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """(S, N) from node voltages to the measured phasors, both in per unit."""
        between = self.other != GROUND
        scale, rows = np.where(between, 3**-0.5, 1.0), np.arange(len(self.node))
        places = np.append(rows, rows[between]), np.append(self.node, self.other[between])
        values = np.append(scale, -scale[between]).astype(complex)
        return sparse.csr_array((values, places), (len(rows), self.nodes))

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


@dataclass(frozen=True)
class Reading:
    """What the grid has published of one power flow. NaN stands for what it has not."""

    v_pu: Complexes
    """(S,) a magnitude alone is real."""
    head: Floats
    """(2,) kW and kvar drawn from the source."""
