"""The controllers' set-points, as the values that an outside grid takes."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.bridges.signals.signal import Payload, Signal


class Commands:
    """Sends a command only when its value has changed."""

    def __init__(self, signals: Sequence[Signal]) -> None:
        self.signals = signals
        self._sent: dict[Signal, Payload] = {}

    def changes(
        self, setpoints: Floats, preferred: Floats, positions: Floats
    ) -> list[tuple[Signal, Payload]]:
        """For (D, 2) kW and kvar injected, and each regulator's tap or capacitor's steps."""
        multipliers = np.divide(setpoints, preferred, np.ones_like(setpoints), where=preferred != 0)
        changed = []
        for signal in self.signals:
            powers = multipliers if signal.unit == "multiplier" else setpoints
            payload = signal.encode(_values(signal, powers, positions))
            if self._sent.get(signal) != payload:
                self._sent[signal] = payload
                changed.append((signal, payload))
        return changed


def _values(signal: Signal, powers: Floats, positions: Floats) -> Complexes:
    if signal.quantity in ("tap", "capacitor"):
        from_neutral = signal.quantity == "tap" and signal.unit == "steps"
        return (positions[signal.targets] - from_neutral).astype(complex)
    weights = {"kw": (1, 0), "kvar": (0, 1), "power": (1, 1j)}[signal.quantity]
    return powers[signal.targets] @ np.array(weights, complex)
