"""All of a circuit's loads, generators, PV and storage, as one array of E elements."""

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Complexes, Floats, Ints
from voltfed.network.feeder import Feeder
from voltfed.network.injections import Law
from voltfed.opendss.elements.generators import Generators
from voltfed.opendss.elements.group import Group, Ratings
from voltfed.opendss.elements.inverters import PVSystems, Storages
from voltfed.opendss.elements.loads import Loads
from voltfed.opendss.solver import Solver

_AnyGroup = TypeVar("_AnyGroup", bound=Group)
_DEAD_PU = 0.05
"""A leg with less voltage than this on the unloaded feeder is cut off."""


class Elements:
    """Powers are (E, 2) kW and kvar injected at rated voltage, and masks are (E,)."""

    def __init__(self, dss: Any, feeder: Feeder, solver: Solver) -> None:
        self._dss, self._solver, self._legs = dss, solver, feeder.injections
        self.names = self._legs.names
        self.kinds = np.array([name.partition(".")[0] for name in self.names], str)
        self._groups: list[Group] = []
        self._loads = self._group(Loads, "load")
        self._generators = self._group(Generators, "generator", "vehicle")
        self._pv = self._group(PVSystems, "pvsystem")
        self._storage = self._group(Storages, "storage")
        self._working_pu, self._rated_pu = _working_voltages(feeder)
        self._law_at_rated = self._legs.factors(self._rated_pu)
        self._own: Floats = np.zeros((len(self.names), 2))
        self._set: Floats = np.full_like(self._own, np.nan)
        self.held: Bools = np.zeros(len(self.names), bool)
        """The loads that have been made constant power."""
        self.left_alone = True
        """No element has been or will be given anything. As impedances, they then stand still."""
        self._asked_once = False
        self._keep_law: Bools = self.held | solver.by_admittance
        self._find_flicker()
        if loads := self._loads:
            if dss.Solution.Year():
                loads.command(loads.every, -loads.growth)
                with solver.evaluated_at(self._rated_pu):
                    growth = -self._nominal_loads(loads, loads.every)
                loads.growth = np.where(growth != 0, growth, 1.0)
                loads.release(loads.every)
            with solver.evaluated_at(self._rated_pu):
                self._own[loads.elements] = self._nominal_loads(loads, loads.every)
        self.ratings = Ratings.blank(len(self.names))
        for group in self._groups:
            group.rate(self.ratings)
        if solver.by_admittance:
            self._legs.law[:] = Law(impedance=(1, 1), power=(0, 0)).row()
            self._legs.keeps_law[:] = True
        self.burn_fuel = bool(self._generators and self._generators.burns_fuel.any())
        self.keep_energy = self.burn_fuel or bool(self._storage)
        self.remember = bool(self._pv and self._pv.remembers)
        self._cvr_curves = bool(loads and loads.has("CVRCurve").any())
        self._as_read = self._own.copy(), self._law_at_rated.copy()

    @property
    def can_rewind(self) -> bool:
        return all(group.can_rewind for group in self._groups)

    def rewind(self) -> None:
        """Undo every command, and give the devices back to the model."""
        for group in self._groups:
            group.rewind()
        self._own, self._law_at_rated = (part.copy() for part in self._as_read)
        self._set[:], self.left_alone, self._asked_once = np.nan, True, False
        self.held[:] = self._keep_law[:] = self._legs.keeps_law[:] = False

    def _group(self, kind: type[_AnyGroup], *classes: str) -> _AnyGroup | None:
        elements = np.flatnonzero(np.isin(self.kinds, classes))
        if not elements.size:
            return None
        self._groups.append(group := kind(self._dss, self.names, elements))
        return group

    def _find_flicker(self) -> None:
        self._solver.flickers = any(g and g.flickering.any() for g in (self._pv, self._storage))

    def _nominal_loads(self, loads: Loads, which: Bools) -> Floats:
        """The engine tells a load's power only at a voltage, so its law there is divided out."""
        law = self._law_at_rated[loads.elements[which]]
        return loads.measured(which) / np.where(abs(law) > 1e-9, law, np.inf)

    @property
    def follow_clock(self) -> bool:
        """Whether time can change the power flow in a way that `own_power` does not show."""
        own_storage = bool(self._storage and not self._storage.taken.all())
        solver = self._solver
        return self._cvr_curves or own_storage or solver.flickers or solver.by_admittance

    def set_governed(self, names: Collection[str]) -> None:
        for group in (self._pv, self._storage):
            if group:
                group.governed = np.array([name in names for name in group.names])

    def keep_law(self, loads: Ints) -> None:
        """These loads will follow voltage as the model has them, even as devices."""
        self._keep_law[loads] = self._legs.keeps_law[loads] = True

    def shine(self, panel: Floats, scale: Floats) -> None:
        """See `PVSystems.shine`; here the arrays have a row for every element."""
        if (pv := self._pv) and pv.shine(panel[pv.elements], scale[pv.elements]):
            self._tell_matrix()

    def _tell_matrix(self) -> None:
        """Where every element is an impedance, an edit acts only through the matrix."""
        if self._solver.by_admittance:
            self._dss.YMatrix.SystemYChanged(True)
            self.left_alone = False

    def own_power(self, wanted: Bools) -> Floats:
        """What each element would do now, if left alone. Rows that are not `wanted` may be old."""
        loads, asked = self._loads, []
        for group in self._groups:
            which = (
                wanted[group.elements] & group.shaped if isinstance(group, Loads) else group.every
            )
            if which.any():
                self._set[group.elements[which & group.commanded]] = np.nan
                group.release(which)
                asked.append((group, which))
        if asked and not (self.left_alone and self._solver.by_admittance and self._asked_once):
            self._asked_once = True
            if not self.left_alone:
                self._tell_matrix()
            with self._solver.evaluated_at(self._rated_pu):
                for group, which in asked:
                    if loads and group is loads:
                        self._own[loads.elements[which]] = self._nominal_loads(loads, which)
                    elif isinstance(group, Generators | PVSystems | Storages):
                        self._own[group.elements] = group.own_power()
        return self._own.copy()

    @property
    def shaped_loads(self) -> Bools:
        shaped = np.zeros(len(self.names), bool)
        if self._loads:
            shaped[self._loads.elements] = self._loads.shaped
        return shaped

    def reach(self, devices: Bools, nominal: Floats, hours: float) -> tuple[Floats, Floats, Floats]:
        """Straight after `own_power`: the power that each of `devices` prefers, and the least and
        greatest that it could keep up for `hours`. They are infinite where it sets no bound."""
        preferred = nominal.copy()
        low, high = np.full_like(nominal, -np.inf), np.full_like(nominal, np.inf)
        if (pv := self._pv) and (which := devices[own := pv.elements]).any():
            preferred[own], low[own], high[own] = pv.reach(which, nominal[own])
        if (storage := self._storage) and devices[own := storage.elements].any():
            low[own], high[own] = storage.reach(hours)
        if generators := self._generators:
            own, ratings = generators.elements, self.ratings
            low[own, 1] = np.minimum(ratings.kvar_low[own], nominal[own, 1])
            high[own, 1] = np.maximum(ratings.kvar_high[own], nominal[own, 1])
            low[own[generators.dry]] = high[own[generators.dry]] = 0
        return preferred, low, high

    def switched_off(self) -> Bools:
        """The generators that their own dispatch has off."""
        off = np.zeros(len(self.names), bool)
        if self._generators:
            off[self._generators.elements] = self._generators.off
        return off

    def command(self, which: Bools, power: Floats) -> None:
        differs = power != self._set
        new = which & (differs[:, 0] | differs[:, 1])
        for group in self._groups:
            if new[group.elements].any():
                group.command(which[group.elements], power.take(group.elements, axis=0))
                self._tell_matrix()
        np.copyto(self._set, power, where=which[:, None])

    def take_over(self, devices: Ints) -> None:
        chosen = np.isin(np.arange(len(self.names)), devices)
        for group in self._groups:
            group.take_over(chosen[group.elements])
        self._find_flicker()
        if loads := self._loads:
            self.held = chosen & ~self._keep_law & (self.kinds == "load")
            loads.hold(self.held[loads.elements], self._working_pu[loads.elements])
            self._law_at_rated[self.held] = 1

    def overruled(self, devices: Ints) -> dict[str, list[str]]:
        """For each property that set-points override, the `devices` that have it."""
        found: dict[str, list[str]] = {}
        for group in self._groups:
            for what, which in group.overruled(np.isin(group.elements, devices)).items():
                found.setdefault(what, []).extend(group.names[k] for k in np.flatnonzero(which))
        return {what: names for what, names in found.items() if names}

    def measured(self, which: Bools) -> Floats:
        """After a power flow, the power at the terminals of those in `which`; 0 for the others."""
        return self._gather("measured", which)

    def accepted(self, which: Bools) -> Floats:
        """What the generators, PV and storage in `which` have made of their commands."""
        return self._gather("accepted", which)

    def _gather(self, method: str, which: Bools) -> Floats:
        result = np.zeros((len(self.names), 2))
        for group in self._groups:
            if (own := which[group.elements]).any():
                result[group.elements[own]] = getattr(group, method)(own)
        return result

    def energy_kwh(self) -> Floats:
        """(E,) NaN for all but storage."""
        result = np.full(len(self.names), np.nan)
        if self._storage:
            result[self._storage.elements] = self._storage.energy_kwh
        return result

    def add_energy(self, more_kwh: Floats) -> None:
        """(E,) to each storage unit, as far as it has room."""
        if self._storage:
            self._storage.add_energy(more_kwh[self._storage.elements])

    def dead_band_kw(self) -> Floats:
        """(E,) storage may idle when it is asked for less than this, either way; 0 for the rest."""
        result = np.zeros(len(self.names))
        if self._storage:
            result[self._storage.elements] = self._storage.dead_band_kw()
        return result

    def state(self) -> Checkpoint:
        groups = {"storage": self._storage, "generators": self._generators}
        return {key: group.state() for key, group in groups.items() if group}

    def restore(self, state: Checkpoint) -> bool:
        """True if a generator has run out of fuel."""
        self._set[:] = np.nan
        if self._storage:
            self._storage.restore(state["storage"])
        if self._generators and "generators" in state:
            self._generators.restore(state["generators"])
        return bool(self._generators and self._generators.dry.any())


def _working_voltages(feeder: Feeder) -> tuple[Floats, Complexes]:
    """Each element's (E,) voltage over its rating on the unloaded feeder, and those node voltages
    (N,) scaled so that the elements of each bus have about their rating."""
    legs = feeder.injections
    leg_pu = abs(legs.leg_voltages(feeder.no_load_pu)) / np.maximum(legs.leg_base_pu, 1e-12)
    working_pu = np.ones(len(legs.names))
    working_pu[legs.leg_element] = np.maximum(leg_pu, 1e-3)
    live = leg_pu > _DEAD_PU
    bus_pu = np.ones(len(feeder.buses))
    bus_pu[legs.bus[legs.leg_element[live]]] = leg_pu[live]
    return working_pu, feeder.no_load_pu / bus_pu[feeder.node_bus]
