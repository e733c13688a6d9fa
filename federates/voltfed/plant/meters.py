"""What the controllers are shown of a power flow: the meters' readings, and the loads' records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Complexes, Floats, Ints

_NOTHING = complex(np.nan, np.nan)


@dataclass(frozen=True)
class MeterFault:
    """What the meters at `nodes` do for a time, to their voltage and their flow alike."""

    nodes: Ints
    gain: float = 1.0
    stuck: bool = False
    silent: bool = False
    from_ns: int = 0
    until_ns: float = math.inf


class Meters:
    """`metered` (N,) marks the nodes that have a meter. Noise is on each reading's magnitude.

    `turn` (N,) takes a phasor to the phase that the controllers believe its node to be on, and
    `recorded` (E,) is each element's power as they know it, over the true one.
    """

    def __init__(
        self, metered: Bools, noise_pu: float = 0.0, seed: int = 0,
        faults: Sequence[MeterFault] = (), turn: Complexes | None = None,
        recorded: Floats | None = None,
    ) -> None:  # fmt: skip
        self.metered, self._unmetered = metered, np.flatnonzero(~metered)
        self._noise_pu, self._seed, self._faults, self._turn = noise_pu, seed, faults, turn
        self.recorded = recorded
        self._stuck_at = np.full((2, len(metered) * any(f.stuck for f in faults)), _NOTHING)
        self.last_volts: Complexes | None = None

    def distort(
        self, volts: Complexes, flows: Complexes, round: int, now_ns: int, solved: bool
    ) -> None:
        """Turn true voltages and flows (N,) into the readings of `round`, in place."""
        if self._turn is not None:
            volts *= self._turn
        if self._noise_pu:
            random = np.random.default_rng([self._seed, round])
            volts *= 1 + self._noise_pu * random.standard_normal(len(volts))
            flows *= 1 + self._noise_pu * random.standard_normal(len(volts))
        for fault in self._faults if solved else ():
            if fault.from_ns <= now_ns < fault.until_ns:
                self._spoil(fault, volts, flows)
            elif fault.stuck and fault.until_ns <= now_ns:
                self._stuck_at[:, fault.nodes] = _NOTHING
        missing = self._unmetered if solved else slice(None)
        volts[missing] = flows[missing] = _NOTHING
        self.last_volts = volts

    def next_change_ns(self, after_ns: int) -> int | None:
        """When a fault next begins or ends."""
        times = (time for fault in self._faults for time in (fault.from_ns, fault.until_ns))
        return min((int(time) for time in times if after_ns < time < math.inf), default=None)

    def _spoil(self, fault: MeterFault, volts: Complexes, flows: Complexes) -> None:
        """One that is stuck repeats its first reading of the fault."""
        own = np.array([volts[fault.nodes], flows[fault.nodes]]) * fault.gain
        if fault.stuck:
            earlier = self._stuck_at[:, fault.nodes]
            own = self._stuck_at[:, fault.nodes] = np.where(np.isnan(earlier), own, earlier)
        volts[fault.nodes], flows[fault.nodes] = own * (_NOTHING if fault.silent else 1)

    def state(self) -> Checkpoint:
        return {"stuck_at": self._stuck_at.copy()} if self._stuck_at.size else {}

    def restore(self, state: Checkpoint) -> None:
        self._stuck_at = state.get("stuck_at", self._stuck_at).copy()
