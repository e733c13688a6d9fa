"""What meters show of a power flow."""

import numpy as np

from voltfed.arrays import Bools, Complexes


class Meters:
    """`metered` (N,) marks the nodes that have a meter. Noise is on each reading's magnitude."""

    def __init__(self, metered: Bools, noise_pu: float = 0.0, seed: int = 0) -> None:
        self._unmetered = np.flatnonzero(~metered)
        self._noise_pu, self._seed = noise_pu, seed

    def distort(self, volts: Complexes, flows: Complexes, round: int, solved: bool) -> None:
        """Turn true voltages and flows (N,) into the readings of `round`, in place."""
        if self._noise_pu:
            random = np.random.default_rng([self._seed, round])
            volts *= 1 + self._noise_pu * random.standard_normal(len(volts))
            flows *= 1 + self._noise_pu * random.standard_normal(len(volts))
        missing = self._unmetered if solved else slice(None)
        volts[missing] = flows[missing] = complex(np.nan, np.nan)
