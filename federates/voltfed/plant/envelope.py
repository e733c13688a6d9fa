"""Each device's preferred point and bounds at a load step, and the energy in storage."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Protocol, Self

import numpy as np

from voltfed.arrays import Bools, Floats
from voltfed.network.devices import DeviceState
from voltfed.opendss.ratings import Rating


class Fleet(Protocol):
    """The devices' feasible sets and costs, as the problem defines them."""

    @property
    def state(self) -> DeviceState: ...

    def with_bounds(self, preferred: Floats, low: Floats, high: Floats) -> Self: ...

    def project(self, point: Floats) -> Floats: ...

    def cost(self, setpoints: Floats) -> Floats: ...


@dataclass(frozen=True)
class Flexibility:
    """What a scenario allows one device."""

    min_fraction: float = 0.0
    """Of its nominal or available power."""
    weight_p: float = 1.0
    weight_q: float = 1.0
    power_factor: float | None = None
    max_kw: float | None = None
    """A generator may rise to this; without it, to its nominal power."""
    recovery_s: float | None = None
    """Storage prefers the power that would restore its first charge in this time; else to idle."""
    kind: str = ""
    price: float = 0.0
    final_charge: float | None = None


class Envelope:
    """D devices."""

    def __init__(
        self,
        names: Sequence[str],
        ratings: Sequence[Rating],
        allowed: Sequence[Flexibility],
        fleet_of: Callable[[DeviceState, tuple[str, ...]], Fleet],
    ) -> None:
        self._is_load = np.array([name.startswith("load.") for name in names], bool)
        self._fraction = np.array([a.min_fraction for a in allowed])
        self._max_kw = np.array([a.max_kw or 0.0 for a in allowed])
        self._kvar_max = np.array([min(r.kvar_max, r.kva) for r in ratings])
        self._rated_kw = np.array([r.kw for r in ratings])
        self._stores = np.array([k for k, r in enumerate(ratings) if r.battery], np.int64)
        batteries = np.array([astuple(r.battery) for r in ratings if r.battery]).reshape(-1, 5).T
        self._capacity, self._reserve, self._first, self._charging, self._discharging = batteries
        self._recovery_h = np.array([allowed[k].recovery_s or np.inf for k in self._stores]) / 3600
        self.energy_kwh: Floats = np.full(len(names), np.nan)
        self.energy_kwh[self._stores] = self._first
        factors = np.array([a.power_factor or np.nan for a in allowed])
        none = np.zeros((len(names), 2))
        state = DeviceState(
            preferred=none,
            low=none,
            high=none,
            weight=np.array([(a.weight_p, a.weight_q) for a in allowed]).reshape(-1, 2),
            kva=np.array([r.kva for r in ratings]),
            q_per_p=np.where(np.isnan(factors), np.inf, np.tan(np.arccos(factors))),
            price=np.array([a.price for a in allowed]),
        )
        kinds = tuple(a.kind for a in allowed)
        self._fleet = fleet_of(state, kinds if any(kinds) else ())
        span = np.array([(r.kw, max(abs(r.kvar), min(r.kvar_max, r.kva))) for r in ratings])
        self.cost_scale = max(float((state.weight * span.reshape(-1, 2) ** 2).sum()), 1e-6)

    def at(self, nominal: Floats, online: Bools, hold_s: float) -> Fleet:
        """The devices, given their `nominal` (D, 2) power. Storage can keep any power within its
        bounds for `hold_s` without leaving its range of charge."""
        least = nominal * self._fraction[:, None]
        low, high = np.minimum(nominal, least), np.maximum(nominal, least)
        preferred, inverter = nominal.copy(), ~self._is_load
        high[inverter, 0] = np.maximum(high[:, 0], self._max_kw)[inverter]
        low[inverter, 1], high[inverter, 1] = -self._kvar_max[inverter], self._kvar_max[inverter]
        if (stores := self._stores).size:
            energy, hours = self.energy_kwh[stores], max(hold_s, 1e-9) / 3600
            out = np.maximum(energy - self._reserve, 0) * self._discharging / hours
            into = np.maximum(self._capacity - energy, 0) / self._charging / hours
            low[stores, 0] = -np.minimum(into, self._rated_kw[stores])
            high[stores, 0] = np.minimum(out, self._rated_kw[stores])
            preferred[stores, 0] = (energy - self._first) / self._recovery_h
        low[~online] = high[~online] = 0
        fleet = self._fleet.with_bounds(preferred, low, high)
        return fleet.with_bounds(fleet.project(preferred), low, high)

    def run(self, setpoints: Floats, duration_s: float) -> None:
        """Charge or discharge storage at `setpoints` (D, 2) for a time."""
        if self._stores.size:
            p_kw = setpoints[self._stores, 0]
            drawn = np.where(p_kw > 0, p_kw / self._discharging, p_kw * self._charging)
            self.energy_kwh[self._stores] -= drawn * duration_s / 3600
