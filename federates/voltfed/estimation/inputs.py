"""What an estimator is told: how far to trust the model, its meters, and one power flow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.feeder import GROUND

# How wrong a utility's model usually is, as standard deviations.
USUAL_LOAD_ERROR = 0.2
USUAL_IMPEDANCE_ERROR = 0.15
SOURCE_ERROR = 0.02
"""Of a source's voltage and of its angle, on all phases together. Signals may move it."""
LEAST_POWER_ERROR = 1e-3
"""Of a power that is known, such as a device's. It leaves room for the engine's rounding."""
LEAST_NOISE = 1e-5
"""Of a meter: power flows are seldom solved any closer."""
UNREAD_PU, UNREAD_KVA = 1e3, 1e4
"""The standard deviations of a voltage and of a power that do not count. Such a row only says how
far it is from the estimate."""


@dataclass(frozen=True)
class Doubts:
    """Standard deviations, each as a share."""

    noise: float = 0.0
    """Of a reading."""
    impedance: float = 0.0
    """Of each conductor's."""


@dataclass(frozen=True)
class VoltageMeters:
    """S voltages, each from a node to ground or between two phases."""

    names: tuple[str, ...]
    node: Ints
    other: Ints
    """(S,) GROUND, or the second node."""
    has_angle: Bools

    def across(self, nodes: int) -> sparse.csr_array:
        """(S, N) from node voltages to the measured phasors, both in per unit."""
        between = self.other != GROUND
        scale, rows = np.where(between, 3**-0.5, 1.0), np.arange(len(self.node))
        places = np.append(rows, rows[between]), np.append(self.node, self.other[between])
        values = np.append(scale, -scale[between]).astype(complex)
        return sparse.csr_array((values, places), (len(rows), nodes))


@dataclass(frozen=True)
class FlowMeters:
    """F readings, each of the power into some conductors, or of the current in one."""

    meter: Ints
    """(T,) with `conductor` and `sign`: the terms of each reading's sum."""
    conductor: Ints
    sign: Floats
    is_current: Bools
    """(F,) its magnitude, times the base voltage of its node, in kVA."""
    beside: Ints
    """(F,) the voltage meter that it is a part of, and is set aside with; -1 for none."""


_NONE = np.zeros(0, np.int64)
NO_VOLTAGES = VoltageMeters((), _NONE, _NONE, _NONE > 0)
NO_FLOWS = FlowMeters(_NONE, _NONE, np.zeros(0), _NONE > 0, _NONE)


class Believed(NamedTuple):
    """The rows that count."""

    spare_kva: Floats
    """(N,) the standard deviation of a current at each node that the model does not know of."""
    voltages: Bools
    flows: Bools


class Precisions(NamedTuple):
    """Of each row's gap from what all other rows imply: one over its variance."""

    rows: Floats
    """(R, 2) of the real and the imaginary parts."""
    between: Floats
    """(S,) the terms between each voltage's magnitude and the later ones at its bus, summed."""


class Scene(NamedTuple):
    """One power flow, as the model and the meters have it. NaN stands for what was not read."""

    change_siemens: sparse.csr_array | None
    """(C, N) of the conductors' admittance, by taps and switches; one object until it changes."""
    powers: Floats
    """(E, 2) that each element injects at its rated voltage, or at any if it `is_set`."""
    is_set: Bools
    """(E,) it follows a set-point."""
    doubt_kva: Floats
    """(E,) the standard deviation of each one's power."""
    v_pu: Complexes
    """(S,) a magnitude alone is real."""
    flows_kva: Complexes
    """(F,) with NaN as its imaginary part, where that was not read."""
    other_amps: Complexes | float = 0.0
    """(N,) what is injected besides, in per unit."""
    step_amps: sparse.csr_array | None = None
    """(C, X) the conductors' currents for one standard deviation of each doubtful position."""
    has_moved: bool = False
    """Something has changed since the last scene that every meter should show."""
    model_pu: Complexes | None = None
    """(N,) the model's own power flow, where that is known."""
