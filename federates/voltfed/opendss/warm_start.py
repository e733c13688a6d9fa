"""Where to start a power flow's iteration, from the last few power flows."""

from collections import deque

import numpy as np

from voltfed.arrays import Floats

HISTORY = 3
_PARALLEL = 0.99
"""The least cosine between one change of power and the next, for them to count as a trend."""


class WarmStart:
    """Where powers go on as they last went, so will voltages.

    Primal-dual moves smoothly, and this saves about half of its power flows' iterations. A step
    that turns back is not followed: it could land a load whose model jumps on its other branch.
    """

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._power_steps: deque[Floats] = deque(maxlen=HISTORY)
        self._voltage_steps: deque[Floats] = deque(maxlen=HISTORY)

    def remember(self, power: Floats, voltages: Floats) -> None:
        """Keep a power flow that converged. The arrays must not change afterwards."""
        if self._last is not None:
            self._power_steps.append(power - self._last[0])
            self._voltage_steps.append(voltages - self._last[1])
        self._last = power, voltages

    def improve(self, power: Floats, voltages: Floats) -> None:
        """Move `voltages`, which are the last power flow's, towards those of `power`."""
        if self._last is None or not self._power_steps:
            return
        change, latest = power - self._last[0], self._power_steps[-1]
        along, length = change @ latest, latest @ latest
        if not _PARALLEL * np.sqrt(length * (change @ change)) < along < 1.4 * length:
            self._power_steps.clear()
            self._voltage_steps.clear()
            return
        steps = np.array(self._power_steps)
        ridge = 1e-8 * length * np.eye(len(steps))
        try:
            shares = np.linalg.solve(steps @ steps.T + ridge, steps @ change)
        except np.linalg.LinAlgError:  # The older steps dwarf the last: there is no trend.
            return
        for share, step in zip(shares.tolist(), self._voltage_steps, strict=True):
            voltages += share * step
