"""The controlled devices as arrays: where each prefers to be, and how far it can move."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from voltfed.arrays import Floats, Ints


@dataclass(frozen=True)
class DeviceState:
    """D devices at one moment. Pairs are kW and kvar, injected."""

    preferred: Floats
    """(D, 2)"""
    low: Floats
    """(D, 2)"""
    high: Floats
    """(D, 2)"""
    weight: Floats
    """(D, 2) the cost of a squared kW and kvar away from `preferred`."""
    kva: Floats
    """(D,) infinite where there is no inverter."""
    q_per_p: Floats
    """(D,) the largest |q| / p; infinite where the power factor is free."""
    price: Floats = field(default_factory=lambda: np.zeros(0))
    """(D,) the cost of a kWh away from the preferred power, in either direction; 0 if not given."""

    def __post_init__(self) -> None:
        if not self.price.size:
            object.__setattr__(self, "price", np.zeros(len(self.kva)))

    @cached_property
    def curved(self) -> Ints:
        """The devices whose set is more than a box."""
        return np.flatnonzero(np.isfinite(self.kva) | np.isfinite(self.q_per_p))

    def select(self, which: Ints) -> "DeviceState":
        return DeviceState(*(getattr(self, part.name)[which] for part in fields(self)))
