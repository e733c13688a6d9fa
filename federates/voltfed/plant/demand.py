"""What each load, generator and PV unit would do at a load step, if left alone."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.opendss.ratings import Rating, Shape


class Profile(Protocol):
    """Values over time for some elements, in place of their own shapes."""

    @property
    def elements(self) -> tuple[str, ...]: ...

    @property
    def unit(self) -> str:
        """``multiplier`` or ``kw``."""
        ...

    def at(self, time_s: float) -> Floats: ...


class Demand:
    """E elements' nominal power: rating, then shape or profile, then scale and outside signals."""

    def __init__(
        self,
        names: Sequence[str],
        ratings: Sequence[Rating],
        load_scale: float,
        profiles: Sequence[Profile] = (),
    ) -> None:
        self._ratings = ratings
        kinds = np.array([name.partition(".")[0] for name in names], str)
        self._is_load, self._pv = kinds == "load", np.flatnonzero(kinds == "pvsystem")
        base = np.array([(0.0, 0.0) if r.battery else (r.kw, r.kvar) for r in ratings])
        self._base = base.reshape(-1, 2)
        self._q_per_p = self._base[:, 1] / np.where(self._base[:, 0], self._base[:, 0], np.inf)
        self._q_fixed = np.array([not r.q_follows for r in ratings], bool)
        self._by_factor = np.array([r.keeps_power_factor for r in ratings], bool)
        self._actual = np.array([bool(r.shape and r.shape.actual) for r in ratings], bool)
        self._actual[self._pv] = False
        shapes = {r.shape: None for r in ratings if r.shape}
        self._shapes: list[Shape] = list(shapes)
        place: dict[Shape | None, int] = {shape: k for k, shape in enumerate(shapes)}
        self._shape_of = np.array([place.get(r.shape, -1) for r in ratings], np.int64)
        index = {name: k for k, name in enumerate(names)}
        self._profiles: list[tuple[Profile, Ints]] = [
            (profile, np.array([index[name] for name in profile.elements])) for profile in profiles
        ]
        self._cut_out_kw, self._kw_max = (
            np.array([(ratings[k].cut_out_kw, ratings[k].kw_max) for k in self._pv.tolist()])
            .reshape(-1, 2)
            .T
        )
        self._with_curves = [
            k
            for k in self._pv.tolist()
            if ratings[k].temperature_curve or ratings[k].efficiency_curve
        ]
        self._load_scale = np.where(self._is_load, load_scale, 1.0)
        self.scale: Floats = np.ones(len(names))
        """(E,) set by events."""
        self.online = np.ones(len(names), bool)
        self.outside: Floats = np.full((len(names), 2), np.nan)
        """(E, 2) kW and kvar from outside signals, in place of the rest: a load's consumption, a
        generator's output, or PV's panel power. NaN for none; with no kvar, the power factor
        stays."""

    def at(self, time_s: float, hour: float) -> tuple[Floats, Floats]:
        """(E, 2) nominal injections, and (E,) panel power. `hour` is the clock that shapes read."""
        factors = np.array([*(shape.at(hour) for shape in self._shapes), (1.0, 1.0)])[
            self._shape_of
        ]
        power = np.where(self._actual[:, None], factors, self._base * factors)
        keeps = self._actual & self._by_factor & (factors[:, 1] == 0)
        power[keeps, 1] = (power[:, 0] * self._q_per_p)[keeps]
        for profile, which in self._profiles:
            values = profile.at(time_s)[:, None]
            if profile.unit == "kw":
                power[which] = values * np.column_stack([np.ones(len(which)), self._q_per_p[which]])
            else:
                power[which] = values * self._base[which]
        power[self._q_fixed, 1] = self._base[self._q_fixed, 1]
        power *= self._load_scale[:, None]
        outside = self.outside.copy()
        outside[:, 1] = np.where(
            np.isnan(outside[:, 1]), outside[:, 0] * self._q_per_p, outside[:, 1]
        )
        power = np.where(np.isnan(outside), power, outside) * (self.scale * self.online)[:, None]
        panel_kw = power[:, 0].copy()
        power[self._pv, 0] = self._available_kw(panel_kw, hour)
        power[self._is_load] *= -1
        return power, panel_kw

    def _available_kw(self, panel_kw: Floats, hour: float) -> Floats:
        """What each PV unit's inverter can deliver."""
        direct, efficiency = panel_kw.copy(), np.ones(len(panel_kw))
        for k in self._with_curves:
            unit = self._ratings[k]
            if unit.temperature_curve:
                heat = unit.temperature
                direct[k] *= unit.temperature_curve.at(
                    heat.at(hour)[0] if isinstance(heat, Shape) else heat
                )
            if unit.efficiency_curve:
                efficiency[k] = unit.efficiency_curve.at(direct[k] / unit.kva)
        available = np.clip((direct * efficiency)[self._pv], 0, self._kw_max)
        return np.where(direct[self._pv] < self._cut_out_kw, 0, available)
