"""Each device's preferred point and bounds: what its element can do, and the scenario allows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from voltfed.arrays import Bools, Floats
from voltfed.network.devices import DeviceState
from voltfed.opendss.elements.group import Ratings

_SLIGHT = 1e-5
"""Of a store's rating: about what the optimiser's barrier leaves of a power that should be 0."""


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
    """Storage prefers the power that would restore its first charge in this time."""
    kind: str = ""
    price: float = 0.0
    final_charge: float | None = None
    wear: float = 0.0
    """The cost of a kWh that a store discharges."""
    voltage_dependent: bool = False
    """A load keeps its own model, and its set-point is its power at rated voltage."""


class Envelope:
    """D devices. Powers are (D, 2) kW and kvar injected."""

    def __init__(
        self,
        names: Sequence[str],
        ratings: Ratings,
        allowed: Sequence[Flexibility],
        fleet_of: Callable[[DeviceState, tuple[str, ...]], Fleet],
    ) -> None:
        self.ratings, self.allowed = ratings, allowed
        kinds = np.array([name.partition(".")[0] for name in names], str)
        self._is_load, self._is_pv = kinds == "load", kinds == "pvsystem"
        self._is_storage = kinds == "storage"
        self._stores = np.flatnonzero(self._is_storage)
        self._fraction = np.array([a.min_fraction for a in allowed])
        self._final_charge = np.array([a.final_charge or 0.0 for a in allowed])
        self.wear_price = np.array([a.wear for a in allowed], float)
        self._max_kw = np.array([a.max_kw or 0.0 for a in allowed])
        self._recovery_h = np.array([a.recovery_s or np.nan for a in allowed]) / 3600
        self._recovers = np.isfinite(self._recovery_h)
        self.energy_kwh: Floats = np.full(len(names), np.nan)
        """(D,) in storage and vehicles at the last step's end; NaN for the others."""
        self.capacity_kwh: Floats = ratings.capacity_kwh.copy()
        self.first_kwh: Floats = self.energy_kwh.copy()
        factors = np.array([a.power_factor or np.nan for a in allowed])
        none = np.zeros((len(names), 2))
        state = DeviceState(
            preferred=none,
            low=none,
            high=none,
            weight=np.array([(a.weight_p, a.weight_q) for a in allowed]).reshape(-1, 2),
            kva=ratings.kva,
            q_per_p=np.fmin(np.tan(np.arccos(factors)), ratings.q_per_p),
            price=np.array([a.price for a in allowed]),
        )
        own_kinds = tuple(a.kind for a in allowed)
        self._fleet = fleet_of(state, own_kinds if any(own_kinds) else ())

    def bounds(self, nominal: Floats) -> tuple[Floats, Floats, Floats]:
        """The preferred, least and greatest power by nameplate alone, for planning ahead."""
        ratings, free = self.ratings, np.where(self._is_load, np.inf, 0)
        p_kw = np.where(self._is_storage, ratings.kw, np.where(self._is_pv, nominal[:, 0], np.inf))
        low = np.column_stack([-p_kw, ratings.kvar_low - free])
        high = np.column_stack([p_kw, ratings.kvar_high + free])
        return nominal, *self._allowed(nominal, low, high)

    def _allowed(self, nominal: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The part that the scenario allows of what the elements can do, from `low` to `high`."""
        full = nominal.copy()
        full[self._is_pv, 0] = high[self._is_pv, 0]
        least = full * self._fraction[:, None]
        lower, upper = np.minimum(full, least), np.maximum(full, least)
        upper[:, 0] = np.where(self._max_kw > 0, np.maximum(upper[:, 0], self._max_kw), upper[:, 0])
        lower[~self._is_load, 1], upper[~self._is_load, 1] = -np.inf, np.inf
        lower[self._is_storage], upper[self._is_storage] = -np.inf, np.inf
        return np.clip(lower, low, high), np.clip(upper, low, high)

    def at(
        self, preferred: Floats, low: Floats, high: Floats, online: Bools, off: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """The same three from what the elements say. One that is `off` (D,) needs a max_kw."""
        low, high = self._allowed(preferred, low, high)
        if self._recovers.any():
            recovery_kw = (self.energy_kwh - self.first_kwh) / self._recovery_h
            preferred = preferred.copy()
            preferred[self._recovers, 0] = (recovery_kw - self.ratings.idling_kw)[self._recovers]
        still = ~online | (off & (self._max_kw == 0))
        low[still] = high[still] = 0
        return preferred, low, high

    def keep_final_charge(self, low: Floats, high: Floats, hours: float, later_h: float) -> None:
        """Lower `high` for a step of `hours`, so that storage can still reach its final charge at
        full power in the `later_h` that the run has left. This serves runs without a plan."""
        if (own := np.flatnonzero(self._final_charge)).size:
            unit = self.ratings[own]
            refill_kwh = later_h * (unit.kw - unit.idling_kw) * unit.charge_efficiency
            least_kwh = self._final_charge[own] * unit.capacity_kwh - refill_kwh
            spare_kw = (self.energy_kwh[own] - least_kwh) / hours
            gain = np.where(spare_kw > 0, unit.discharge_efficiency, 1 / unit.charge_efficiency)
            high[own, 0] = np.clip(spare_kw * gain - unit.idling_kw, low[own, 0], high[own, 0])

    def nearest(self, fleet: Fleet, asked: Floats) -> Floats:
        """The nearest powers that `fleet` allows. A store that is asked for next to nothing gives
        nothing: when full, the engine takes the slightest charging as an order to idle."""
        powers, own = fleet.project(asked), self._stores
        if own.size:
            p_kw, slight_kw = powers[own, 0], _SLIGHT * self.ratings.kw[own]
            none = (p_kw < 0) & (p_kw > -slight_kw) & (fleet.state.high[own, 0] >= 0)
            powers[own[none], 0] = 0
        return powers

    def fleet(self, preferred: Floats, low: Floats, high: Floats) -> Fleet:
        """The devices within these bounds, each preferring the nearest that it can do."""
        fleet = self._fleet.with_bounds(preferred, low, high)
        return fleet.with_bounds(fleet.project(preferred), low, high)


def tightened(
    state: DeviceState, asked: Floats, delivered: Floats, missed: Bools, dead_band_kw: Floats
) -> tuple[Floats, Floats]:
    """Bounds that leave out the `asked` powers that were `missed` (D, 2).

    A bound moves to what was delivered. But storage that idles inside its dead band can still give
    more, so there the other bound moves past the band, if the unit has the room.
    """
    low, high = state.low.copy(), state.high.copy()
    got = np.clip(delivered, low, high)
    more, less = missed & (asked > delivered), missed & (asked < delivered)
    meant = (abs(asked[:, 0]) < dead_band_kw) & (abs(asked - delivered)[:, 0] > dead_band_kw / 100)
    up = meant & more[:, 0] & (dead_band_kw <= high[:, 0])
    down = meant & less[:, 0] & (-dead_band_kw >= low[:, 0])
    more[up | down] = less[up | down] = False
    high[more], low[less] = got[more], got[less]
    low[up, 0], high[down, 0] = dead_band_kw[up], -dead_band_kw[down]
    return low, high
