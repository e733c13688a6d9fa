"""A tap changer or a capacitor whose position is a decision."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.network.feeder import GROUND


@dataclass(frozen=True)
class Stepped:
    """One decision with K whole positions. Regulators in parallel move as one, so it may have
    several branches, with n conductors in all."""

    elements: tuple[str, ...]
    """The branches, such as ``transformer.reg1`` or ``capacitor.c83``. The first names it."""
    values: Floats
    """(K,) rising: the regulated winding's tap in pu, or the number of steps closed."""
    nodes: Ints
    """(n,) the branches' `Branch.nodes`, one after the other."""
    y_siemens: Complexes
    """(K, n, n) their primitive admittances at each position, as blocks on the diagonal."""
    move_cost: float
    """Of one step."""
    bus: int = 0
    """Its first bus in the feeder's tree order: those nearer the source are settled first."""

    @property
    def name(self) -> str:
        return self.elements[0]

    @property
    def is_tap(self) -> bool:
        return not self.name.startswith("capacitor.")

    def nearest(self, value: float) -> int:
        """The position, from 0, that is nearest a tap ratio or a number of steps."""
        return int(abs(self.values - value).argmin())

    def amps_per_step(
        self, position: float, volts: Complexes, amps: Complexes | None = None
    ) -> Complexes:
        """(n,) the slope of its conductors' currents, at node `volts` (N,).

        Predicted voltages are off by a little, which a regulator turns into a huge current. Give
        the `amps` (n,) that it really carries, and its voltages are first made to fit them.
        """
        (y, slope), own = self.at(position), np.append(volts, 0)[self.nodes]
        if amps is not None and self.is_tap:
            live = self.nodes != GROUND
            own[live] += np.linalg.lstsq(y[:, live], amps - y @ own, rcond=1e-6)[0]
        return slope @ own

    def at(self, position: float) -> tuple[Complexes, Complexes]:
        """The admittance (n, n) at a `position` that need not be whole, and its slope by position.

        A transformer's admittance is a quadratic in x = 1 / tap, which three positions give
        exactly. It must be exact: a regulator is so stiff that a slope 0.01% off is kVA of error.
        """
        last = len(self.values) - 1
        if not self.is_tap or last < 2:
            below = min(int(position), last - 1)
            slope = self.y_siemens[below + 1] - self.y_siemens[below]
            return self.y_siemens[below] + (position - below) * slope, slope
        tap = float(np.interp(position, np.arange(last + 1), self.values))
        a, b, c = 1 / self.values[[0, last // 2, last]]
        y_a, y_b, y_c = self.y_siemens[[0, last // 2, last]]
        first = (y_b - y_a) / (b - a)
        second = ((y_c - y_b) / (c - b) - first) / (c - a)
        x, tap_step = 1 / tap, (self.values[-1] - self.values[0]) / last
        by_x = first + second * (2 * x - a - b)
        return y_a + (x - a) * (first + second * (x - b)), -by_x * x**2 * tap_step
