"""Gradients, methods, device sets and costs. NumPy and SciPy only."""

from voltfed.network.devices import DeviceState
from voltfed.problem.decisions.devices import DeviceKind

__all__ = ["DeviceKind", "DeviceState"]
