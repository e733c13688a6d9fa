"""What the scenario puts in place of the model's own shapes: profiles, signals and scales."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.opendss.elements.group import Ratings


class Profile(Protocol):
    """Values over time for some elements, in place of their own shapes."""

    @property
    def elements(self) -> tuple[str, ...]: ...

    @property
    def unit(self) -> str:
        """``multiplier`` or ``kw``."""
        ...

    def at(self, time_s: float) -> Floats: ...

    def kvar_at(self, time_s: float) -> Floats | None:
        """NaN for an element that keeps its power factor; None if all do."""
        ...


class Demand:
    """For E elements. Powers here are a load's consumption, a generator's output or PV's panel."""

    def __init__(
        self,
        names: Sequence[str],
        ratings: Ratings,
        load_scale: float,
        profiles: Sequence[Profile] = (),
    ) -> None:
        kinds = np.array([name.partition(".")[0] for name in names], str)
        self._ratings, self._is_pv = ratings, kinds == "pvsystem"
        self._by_power = np.isin(kinds, ("load", "generator"))
        self._sign = np.where(kinds == "load", -1.0, 1.0)[:, None]
        self.load_scale = load_scale
        self._load_scale = np.where(kinds == "load", load_scale, 1.0)
        self._q_per_p = ratings.kvar / np.where(ratings.kw, ratings.kw, np.inf)
        self._q_per_p[self._is_pv] = np.nan  # Its inverter decides.
        index = {name: k for k, name in enumerate(names)}
        self._profiles: list[tuple[Profile, Ints]] = [
            (profile, np.array([index[name] for name in profile.elements])) for profile in profiles
        ]
        self.scale: Floats = np.ones(len(names))
        """(E,) set by events."""
        self.online = np.ones(len(names), bool)
        self.outside: Floats = np.full((len(names), 2), np.nan)
        """(E, 2) kW and kvar from outside signals. NaN for none; with no kvar, the power factor
        stays."""

    def given(self, time_s: float) -> Floats:
        """(E, 2) from signals and profiles, before events; NaN where an element has neither."""
        ratings, power = self._ratings, np.full_like(self.outside, np.nan)
        for profile, which in self._profiles:
            values, rated_kvar = profile.at(time_s), ratings.kvar[which]
            if profile.unit == "kw":
                p_kw, q_kvar = values, values * self._q_per_p[which]
            else:
                p_kw = values * ratings.kw[which]
                q_kvar = np.where(self._is_pv[which], np.nan, values * rated_kvar)
            q_kvar = np.where(ratings.fixed_kvar[which], rated_kvar, q_kvar)
            if (own_kvar := profile.kvar_at(time_s)) is not None:
                q_kvar = np.where(np.isnan(own_kvar), q_kvar, own_kvar)
            power[which, 0], power[which, 1] = p_kw, q_kvar
        power *= self._load_scale[:, None]
        if (heard := ~np.isnan(self.outside[:, 0])).any():
            p_kw, q_kvar = self.outside[heard].T
            power[heard, 0] = p_kw
            power[heard, 1] = np.where(np.isnan(q_kvar), p_kw * self._q_per_p[heard], q_kvar)
        return power

    def nominal(self, own: Floats, given: Floats) -> tuple[Floats, Bools]:
        """(E, 2) injections while online, from the elements' `own` and what is `given`, and the
        loads and generators (E,) that have to be told. PV's own power has its panel's in it."""
        replaced = self._by_power & ~np.isnan(given[:, 0])
        scale = np.where(self._by_power, self.scale, 1.0)
        power = np.where(replaced[:, None], given * self._sign, own * self._load_scale[:, None])
        told = replaced | (scale * self._load_scale != 1)
        return power * scale[:, None], told
