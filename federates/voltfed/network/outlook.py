"""What the operator asks of a load step, and what is expected of the steps to come."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints

UNLIMITED = 1e30
"""Stands for no limit, since a message cannot hold infinity."""


class Orders(NamedTuple):
    """The prices and the range at the source in one load step."""

    energy_price: float = 0.0
    """Of a kWh imported at the source."""
    loss_price: float = 0.0
    head_kw_min: float = -UNLIMITED
    head_kw_max: float = UNLIMITED
    head_kvar_min: float = -UNLIMITED
    head_kvar_max: float = UNLIMITED
    demand_price: float = 0.0
    """Of a kW by which the import raises the run's peak."""
    peak_kw: float = 0.0
    """The highest import of the load steps before this one."""


@dataclass(frozen=True)
class Outlook:
    """T load steps, from the present one on, for D devices of which S store energy.

    A store is a battery or a vehicle. Over a step of h hours at p kW injected, its energy gains
    ``h * (max(-p, 0) * efficiency[0] - max(p, 0) / efficiency[1] - drain_kw)``.
    """

    step: int
    """The present load step's number."""
    orders: Floats
    """(T, 8) rows of `Orders`."""
    v_limits_pu: Floats
    """(T, 2)"""
    preferred: Floats
    """(T, D, 2) as in `DeviceState`."""
    low: Floats
    """(T, D, 2); for a store, whatever its energy, and 0 while a vehicle is away."""
    high: Floats
    nominal: Floats
    """(T, E, 2) as the plant's nominal injections."""
    stores: Ints
    """(S,) which of the devices they are, in rising order."""
    energy_kwh: Floats
    """(S,) at the start of the present step."""
    efficiency: Floats
    """(S, 2) of charging, and of discharging."""
    wear_price: Floats
    """(S,) of a kWh discharged."""
    drain_kw: Floats
    """(T, S) idling losses, and what a vehicle uses on the road."""
    least_kwh: Floats
    """(T, S) at the end of each step: the reserve, a departure's need, the final charge. A plan
    that cannot reach it comes as near as the network's limits allow."""
    most_kwh: Floats
    """(T, S) at the end of each step."""

    def coarsened(self, starts: Ints, hours: float) -> "Outlook":
        """With a mean of the load steps, each `hours` long, from each of `starts` to the next."""
        if len(starts) == len(self.orders):
            return self
        lengths = np.diff(starts, append=len(self.orders))
        means: dict[str, Any] = {
            name: (np.add.reduceat(getattr(self, name), starts).T / lengths).T
            for name in ("orders", "v_limits_pu", "preferred", "low", "high", "nominal", "drain_kw")
        }
        # A need inside a period counts at its end, less what is drained after it.
        drained, ends = hours * self.drain_kw.cumsum(axis=0), starts + lengths - 1
        least = np.maximum.reduceat(self.least_kwh + drained, starts) - drained[ends]
        return replace(self, **means, least_kwh=least, most_kwh=self.most_kwh[ends])

    def select(self, devices: Ints, injections: Ints) -> "Outlook":
        """One area's share. `devices` rise."""
        own = np.isin(self.stores, devices)
        return Outlook(
            step=self.step,
            orders=self.orders,
            v_limits_pu=self.v_limits_pu,
            preferred=self.preferred[:, devices],
            low=self.low[:, devices],
            high=self.high[:, devices],
            nominal=self.nominal[:, injections],
            stores=np.searchsorted(devices, self.stores[own]),
            energy_kwh=self.energy_kwh[own],
            efficiency=self.efficiency[own],
            wear_price=self.wear_price[own],
            drain_kw=self.drain_kw[:, own],
            least_kwh=self.least_kwh[:, own],
            most_kwh=self.most_kwh[:, own],
        )
