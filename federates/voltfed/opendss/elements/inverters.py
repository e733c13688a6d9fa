"""PV and storage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.opendss import edits
from voltfed.opendss.elements.group import Group, Ratings

_INSIDE = 1 - 1e-12
"""Keeps a command on the kVA circle from rounding to beyond it, where priorities apply."""
_TRACE = 1e-9
"""A power, as a share of the kVA, that is not zero to the engine and has no effect on a feeder."""
_AC_POWER = 13
"""PV's state variable for its panel's power after the inverter's losses."""
_EXTERNAL, _IDLING = 3, 0


class Inverters(Group):
    def __init__(self, dss: Any, names: Sequence[str], elements: Ints) -> None:
        super().__init__(dss, names, elements)
        self._kva, self._pf = self.get("kVA"), self.get("PF")
        self._kvar_low = -np.minimum(abs(self.get("kvarMaxAbs")), self._kva)
        self._kvar_high = np.minimum(abs(self.get("kvarMax")), self._kva)
        given = (unit.to_json() for unit in self.batch(self.every))
        self._by_kvar = np.array(['"kvar"' in properties for properties in given])
        self._kvar, self._ramp_percent = self._asked_kvar(), self.get("pctPMinkvarMax")
        self.flickering: Bools = self.get("pctCutIn") < self.get("pctCutOut")
        """Between the two levels, the engine turns these on or off each time that it looks."""
        self.governed: Bools = ~self.every
        """Those that one of the model's controls gives orders to."""

    def _asked_kvar(self) -> Floats:
        """The engine tells only the kvar that a unit gives, so nothing may hold that back."""
        keys = ("VarFollowInverter", "WattPriority", "PFPriority")
        own: dict[str, Any] = {key: self.get(key).astype(np.int32) for key in keys}
        own |= {key: self.get(key) for key in ("pctPMinNoVars", "pctPMinkvarMax")}
        limits = {key: self.get(key) for key in ("kvarMax", "kvarMaxAbs")}
        which = self._by_kvar & np.any(list(own.values()), axis=0)
        self.edit(which, **dict.fromkeys(own, 0), kvarMax=self._kva, kvarMaxAbs=self._kva)
        q_kvar = self.get("kvar")
        self.edit(which, **own, **limits)
        return q_kvar

    def rate(self, ratings: Ratings) -> None:
        own = self.elements
        ratings.kva[own] = self._kva
        ratings.kvar_low[own], ratings.kvar_high[own] = self._kvar_low, self._kvar_high

    def _forget_kvar(self, which: Bools) -> None:
        """With %PminkvarMax, a unit below its cut-out level would keep its last kvar."""
        if (ramped := which & (self._ramp_percent > 0)).any():
            self.edit(ramped, pctPMinkvarMax=0, kvar=0)
            self.edit(ramped, pctPMinkvarMax=self._ramp_percent)

    def _put_back(self, which: Bools, **own: Any) -> None:
        self.edit(which & self._by_kvar, **own, kvar=self._kvar)
        self.edit(which & ~self._by_kvar, **own, PF=self._pf)
        self.commanded = self.commanded & ~which

    def take_over(self, which: Bools) -> None:
        super().take_over(which)
        self.governed, self.commanded = self.governed & ~which, self.commanded | which
        self.edit(which & self.flickering, pctCutIn=self.get("pctCutOut"))
        self.flickering = self.flickering & ~which
        if (forming := which & (self.get("ControlMode") > 0)).any():
            self.batch(forming).edit(ControlMode=0)

    def overruled(self, which: Bools) -> dict[str, Bools]:
        return {
            "ControlMode=GFM": which & (self.get("ControlMode") > 0),
            "a %CutIn below %CutOut": which & self.flickering,
        }


class PVSystems(Inverters):
    CLASS = "PVSystem"

    def __init__(self, dss: Any, names: Sequence[str], elements: Ints) -> None:
        super().__init__(dss, names, elements)
        self._pmpp_kw, self._percent = self.get("Pmpp"), self.get("pctPmpp")
        self._own_sun = self._sun = self.get("Irradiance")
        self._unshaped = ~self.every
        self._may_lose_kvar = (self.get("VarFollowInverter") > 0) | (self.get("pctPMinNoVars") > 0)
        self.remembers = bool((self.get("pctCutIn") != self.get("pctCutOut")).any())
        """Whether an inverter can be either on or off in the same sun."""
        self.can_rewind = not (self.remembers or self.get("ControlMode").any())

    def rate(self, ratings: Ratings) -> None:
        super().rate(ratings)
        own = self.elements
        ratings.kw[own], ratings.pmpp_kw[own] = self._pmpp_kw * self._own_sun, self._pmpp_kw
        ratings.most_kw[own] = np.minimum(self._kva, self._pmpp_kw * self._percent / 100)
        full_kvar_from_kw = self._ramp_percent / 100 * self._pmpp_kw
        most_kvar = np.maximum(self._kvar_high, -self._kvar_low)
        ramped = (full_kvar_from_kw > 0) & (most_kvar > 0)
        ratings.q_per_p[own[ramped]] = most_kvar[ramped] / full_kvar_from_kw[ramped]

    def shine(self, panel: Floats, scale: Floats) -> bool:
        """Give units a `panel` (n, 2) kW in place of their shapes, and a kvar in place of their
        power factor, where those are not NaN. `scale` (n,) multiplies the sun.

        True if that is new.
        """
        given, has_kvar = ~np.isnan(panel).T
        sun = np.where(given, panel[:, 0] / np.maximum(self._pmpp_kw, 1e-12), self._own_sun) * scale
        self.can_rewind &= not (given.any() or has_kvar.any())
        if (fresh := given & ~self._unshaped).any():
            flat = edits.flat_shape(self._dss)
            self.edit(fresh, Irradiance=sun, Daily=flat, Yearly=flat, Duty=flat)
            self._unshaped = self._unshaped | fresh
        if new := bool((sun != self._sun).any() or fresh.any()):
            self.edit(self.every, Irradiance=sun)
            self._sun = sun
        if has_kvar.any():
            self._by_kvar = self._by_kvar | has_kvar
            self._kvar = np.where(has_kvar, panel[:, 1] * scale, self._kvar)
            self.commanded = self.commanded | (has_kvar & ~self.governed)
        return new or bool(has_kvar.any())

    def release(self, which: Bools) -> None:
        self._put_back(which & self.commanded, pctPmpp=self._percent)

    def rewind(self) -> None:
        super().rewind()
        self.edit(self._sun != self._own_sun, Irradiance=self._own_sun)
        self._sun = self._own_sun

    def command(self, which: Bools, power: Floats) -> None:
        self._forget_kvar(which)
        p_kw, q_kvar = _INSIDE * power.T
        self.edit(which, pctPmpp=100 * p_kw / np.maximum(self._pmpp_kw, 1e-12), kvar=q_kvar)
        self.commanded = self.commanded | which

    def accepted(self, which: Bools) -> Floats:
        return self._outputs("PVSystems", which)

    def own_power(self) -> Floats:
        return self.accepted(self.every)

    def reach(self, which: Bools, own: Floats) -> tuple[Floats, Floats, Floats]:
        """The preferred, least and greatest power of units that now give their `own` power.

        Only the rows in `which` are worked out with care.
        """
        most_kw, preferred = own[:, 0].copy(), own.copy()
        may_be_held_back = which & ((own[:, 1] != 0) | self.governed) & (most_kw > 0)
        for k in np.flatnonzero(may_be_held_back):
            self._dss.PVsystems.Idx(self._index[k] + 1)
            ac_kw = self._dss.CktElement.AllVariableValues()[_AC_POWER - 1]
            most_kw[k] = min(ac_kw, self._kva[k], self._pmpp_kw[k] * self._percent[k] / 100)
        preferred[self.governed, 0], preferred[self.governed, 1] = most_kw[self.governed], 0
        gives_kvar = self.every.copy()
        if (asked := which & self._may_lose_kvar & ~self.governed).any():
            trace = _TRACE * np.where(self._kvar_high > 0, self._kva, -self._kva)
            self.edit(asked, kvar=trace)
            gives_kvar[asked] = np.isclose(self.get("kvar"), trace, atol=0)[asked]
            self._put_back(asked)
        low = np.column_stack([0 * most_kw, self._kvar_low * gives_kvar])
        return preferred, low, np.column_stack([most_kw, self._kvar_high * gives_kvar])


class Storages(Inverters):
    """A unit that is a device still keeps the state that its own dispatch would give it."""

    CLASS = "Storage"

    def __init__(self, dss: Any, names: Sequence[str], elements: Ints) -> None:
        super().__init__(dss, names, elements)
        self._dispatch, self._state = (self.get(k).astype(np.int32) for k in ("DispMode", "State"))
        self._rates = {key: self.get(key) for key in ("pctCharge", "pctDischarge")}
        self._most_kw = np.minimum(self.get("kWRated") * self.get("pctkWRated") / 100, self._kva)
        self._capacity_kwh = self.get("kWhRated")
        self._reserve_kwh = self._capacity_kwh * self.get("pctReserve") / 100
        self._charging = np.maximum(self.get("pctEffCharge") / 100, 1e-9)
        self._discharging = self.get("pctEffDischarge") / 100
        self._idling_kw = self.get("kWRated") * self.get("pctIdlingkW") / 100
        self._latches = self.get("pctCutIn") > self.get("pctCutOut")
        self._curves = self.words("EffCurve")
        self._idle_kw = -self._idling_kw / self._efficiency(self._idling_kw)

    def _efficiency(self, dc_kw: Floats) -> Floats:
        """(n,) of each inverter, from its curve."""
        result = np.ones(len(dc_kw))
        for k, curve in enumerate(self._curves):
            if curve:
                result[k] = edits.curve_at(self._dss, curve, abs(dc_kw[k]) / self._kva[k])
        return np.maximum(result, 1e-9)

    def rate(self, ratings: Ratings) -> None:
        super().rate(ratings)
        own, inverter = self.elements, self._efficiency(self._most_kw)
        ratings.kw[own], ratings.idling_kw[own] = self._most_kw, -self._idle_kw
        ratings.capacity_kwh[own], ratings.reserve_kwh[own] = self._capacity_kwh, self._reserve_kwh
        ratings.charge_efficiency[own] = self._charging * inverter
        ratings.discharge_efficiency[own] = self._discharging * inverter

    @property
    def energy_kwh(self) -> Floats:
        return self.get("kWhStored")

    def take_over(self, which: Bools) -> None:
        """One that a StorageController ran now prefers to idle."""
        state = np.where(self.governed, _IDLING, self.get("State")).astype(np.int32)
        self._state = np.where(which, state, self._state)
        self._dispatch = np.where(which & self.governed, _EXTERNAL, self._dispatch)
        super().take_over(which)

    def release(self, which: Bools) -> None:
        own = {"DispMode": self._dispatch, "State": self._state}
        self._put_back(which & self.commanded, **own, **self._rates)

    def command(self, which: Bools, power: Floats) -> None:
        """To the engine 0 kW means idling, in which a unit draws its idling losses."""
        self._forget_kvar(which)
        p_kw, q_kvar = _INSIDE * power.T
        trace = _TRACE * self._kva
        idles = abs(p_kw - self._idle_kw) < trace
        p_kw = np.where(idles, 0, np.where(p_kw == 0, trace, p_kw))
        # An earlier round's command must not leave an inverter on below its cut-in level.
        self.edit(which & self._latches, DispMode=_EXTERNAL, kW=0)
        self.edit(which, DispMode=_EXTERNAL, kW=p_kw, kvar=q_kvar)
        self.commanded = self.commanded | which

    def accepted(self, which: Bools) -> Floats:
        return np.column_stack([self.get("kW"), self.get("kvar")])[which]

    def own_power(self) -> Floats:
        if self.taken.any():
            self._state = np.where(self.commanded, self._state, self.get("State").astype(np.int32))
        return self.accepted(self.every)

    def reach(self, hours: float) -> tuple[Floats, Floats]:
        """The least and greatest power that each could keep up for `hours`.

        The engine gives any power for a whole step, and then clips the energy E, which goes as
        ``dE/dt = -(dc + idling) / discharging`` or ``-(dc + idling) * charging`` by its sign.
        """
        out_kw, in_kw = self._most_kw, self._most_kw
        energy = self.energy_kwh
        left = np.maximum(energy - self._reserve_kwh, 0)
        room = np.maximum(self._capacity_kwh - energy, 0)
        hours = max(hours, 1e-12)
        dc_out = np.minimum(left * self._discharging / hours - self._idling_kw, 2 * self._kva)
        dc_in = np.minimum(room / self._charging / hours + self._idling_kw, 2 * self._kva)
        gain = self._efficiency(np.minimum(dc_out, self._kva))
        out_kw = np.minimum(out_kw, np.where(dc_out > 0, dc_out * gain, dc_out / gain))
        in_kw = np.minimum(in_kw, dc_in / self._efficiency(np.minimum(dc_in, self._kva)))
        low = np.column_stack([np.minimum(-in_kw, self._idle_kw), self._kvar_low])
        return low, np.column_stack([np.maximum(out_kw, self._idle_kw), self._kvar_high])

    def dead_band_kw(self) -> Floats:
        """(n,) a power a little above the least at which each inverter is sure to run."""
        dc_kw = np.maximum(self.get("pctCutIn"), self.get("pctCutOut")) / 100 * self._kva
        gain = self._efficiency(dc_kw)
        return 1.001 * dc_kw * np.maximum(gain, 1 / gain) + 1e3 * _TRACE * self._kva

    def add_energy(self, more_kwh: Floats) -> None:
        energy_kwh = (self.energy_kwh + more_kwh).clip(0, self._capacity_kwh)
        self.edit(more_kwh != 0, kWhStored=energy_kwh)

    def state(self) -> Floats:
        """(n, 2) the energy, and the state that its own dispatch has given each unit."""
        own = np.where(self.taken, self._state, self.get("State"))
        return np.column_stack([self.energy_kwh, own])

    def restore(self, state: Floats) -> None:
        energy_kwh, self._state = state[:, 0].copy(), state[:, 1].astype(np.int32)
        differs = (energy_kwh != self.energy_kwh) | (self._state != self.get("State"))
        self.edit(differs, kWhStored=energy_kwh, State=self._state)
        self.commanded = self.commanded | self.taken
