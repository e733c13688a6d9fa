"""The controllers' set-points, as the values that an outside grid takes."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Checkpoint, Complexes, Floats
from voltfed.bridges.signals.signal import Payload, Signal

MOVED = 1e-4
"""Of a PV unit's rating: a set-point any nearer its preferred point is the solver's rounding."""


class Commands:
    """Sends a command only when its value has changed. `pmpp_kw` is (D,), for the PV units.

    A `kw_limit` leaves a unit free until the controllers first move it, since the grid may have
    more sun than the model. It then holds until dark: each release would be a jump that nobody
    had foreseen.
    """

    def __init__(self, signals: Sequence[Signal], pmpp_kw: Floats) -> None:
        self._signals, self._pmpp_kw = signals, pmpp_kw
        self._limited = np.zeros(len(pmpp_kw), bool)
        self._sent: dict[Signal, Payload] = {}
        self.batches = 0
        """How many times there has been something to send."""

    def changes(
        self, setpoints: Floats, preferred: Floats, positions: Floats
    ) -> list[tuple[Signal, Payload]]:
        """For (D, 2) kW and kvar injected, and each regulator's tap or capacitor's steps."""
        multipliers = np.divide(setpoints, preferred, np.ones_like(setpoints), where=preferred != 0)
        moved = abs(setpoints - preferred).max(axis=1) > MOVED * self._pmpp_kw
        self._limited = (self._limited | moved) & (preferred[:, 0] > 0)
        limits = np.where(self._limited[:, None], setpoints, self._pmpp_kw[:, None])
        changed = []
        for signal in self._signals:
            powers = multipliers if signal.unit == "multiplier" else setpoints
            powers = limits if signal.quantity == "kw_limit" else powers
            payload = signal.encode(_values(signal, powers, positions))
            if self._sent.get(signal) != payload:
                self._sent[signal] = payload
                changed.append((signal, payload))
        self.batches += bool(changed)
        return changed

    def state(self) -> Checkpoint:
        return {"bridge_limited": self._limited}

    def restore(self, state: Checkpoint) -> None:
        self._limited = state["bridge_limited"]


def _values(signal: Signal, powers: Floats, positions: Floats) -> Complexes:
    if signal.quantity in ("tap", "capacitor"):
        from_neutral = signal.quantity == "tap" and signal.unit == "steps"
        return (positions[signal.targets] - from_neutral).astype(complex)
    weights = {"kw": (1, 0), "kw_limit": (1, 0), "kvar": (0, 1), "power": (1, 1j)}[signal.quantity]
    return powers[signal.targets] @ np.array(weights, complex)
