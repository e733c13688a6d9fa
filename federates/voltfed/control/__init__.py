"""Gradients, methods, device sets and costs. NumPy and SciPy only."""

from voltfed.control.devices import DeviceKind, DeviceState

__all__ = ["DeviceKind", "DeviceState"]
