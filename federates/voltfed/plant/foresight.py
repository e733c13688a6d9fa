"""What the controllers are told of the coming load steps.

The truth about them comes from a twin of the plant: a second copy of the model, whose engine is
asked what each element would do at a later step. It solves no power flow, and nothing of it
reaches the simulated grid.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Checkpoint, Floats, Ints
from voltfed.errors import RunError
from voltfed.network.outlook import Outlook
from voltfed.plant.forecasts import Heard, Method, Perfect, Persistence, Truth
from voltfed.plant.plant import Plant
from voltfed.plant.vehicles import Vehicles
from voltfed.units import NS_PER_S

KINDS = {"load": "load", "sun": "pvsystem"}
"""The class of element that each forecast of power is for."""


class _Step(NamedTuple):
    """As the fields of `Outlook`: of one load step, or with a first axis of steps."""

    nominal: Floats
    preferred: Floats
    low: Floats
    high: Floats
    v_limits_pu: Floats
    online: Floats

    @classmethod
    def of(cls, plant: Plant) -> "_Step":
        state, online = plant.fleet.state, plant.demand.online[plant.devices]
        parts = plant.nominal, state.preferred, state.low, state.high, plant.limits, online
        return cls(*(np.array(part, float) for part in parts))


class Foresight:
    """`methods` forecast "load", "sun" and "price". Where one has nothing to say, persistence
    stands in or, if that `may_fall_back` not, the run fails."""

    def __init__(
        self,
        plant: Plant,
        twin: Callable[[], Plant],
        methods: Mapping[str, Method],
        horizon_steps: int,
        run_steps: int,
        may_fall_back: bool = True,
    ) -> None:
        self._plant, self._make_twin, vehicles = plant, twin, plant.vehicles
        self._methods, self._may_fall_back = methods, may_fall_back
        self._horizon_steps, self._run_steps = horizon_steps, run_steps
        self._persistence = Persistence(plant.step_ns / NS_PER_S)
        self._known: dict[int, _Step] = {}
        self._twin_step = -1
        self._fell_back: set[str] = set()
        self._batteries = np.flatnonzero(plant.circuit.kinds[plant.devices] == "storage")
        index = {plant.circuit.names[element]: k for k, element in enumerate(plant.devices)}
        self._cars = np.array([index[name] for name in vehicles.elements] if vehicles else [], int)

    @property
    def words(self) -> dict[str, str]:
        """Which forecast each quantity has, for the results."""
        return {what: method.words for what, method in self._methods.items()}

    def hear(self, what: str, values: Floats) -> None:
        """Take a signal's forecast, which has a value for each load step from the present on."""
        method = self._methods.get(what)
        if isinstance(method, Heard):
            step = self._plant.step
            # The last one, sent again one value shorter, changes no plan.
            rest = method.values[step - method.first_step :]
            self._plant.changed |= not np.array_equal(rest, values)
            method.first_step, method.values = step, np.array(values, float)

    def outlook(self) -> Outlook:
        plant, now = self._plant, self._plant.step
        steps = np.arange(now, min(now + self._horizon_steps, self._run_steps))
        ahead = self._truth(steps)
        self._forecast_powers(steps, ahead)
        for part, measured in zip(ahead, _Step.of(plant), strict=True):
            part[0] = measured
        orders = np.array([plant.schedule.at(step) for step in steps.tolist()])
        orders[1:, 0] = self._forecast("price", steps, self._true_prices)[1:]
        stores = [self._battery_stores(ahead)]
        if plant.vehicles:
            stores.append(self._vehicle_stores(plant.vehicles, ahead))
        joined = {key: np.concatenate([part[key] for part in stores], axis=-1) for key in stores[0]}
        order = np.argsort(joined["stores"])
        joined = {key: values[..., order] for key, values in joined.items()}
        joined["efficiency"] = joined["efficiency"].T
        looked_back = now - self._persistence.day_steps
        if all(isinstance(method, Perfect) for method in self._methods.values()):
            looked_back = now
        self._known = {step: known for step, known in self._known.items() if step >= looked_back}
        return Outlook(
            now,
            orders,
            ahead.v_limits_pu,
            ahead.preferred,
            ahead.low,
            ahead.high,
            ahead.nominal,
            **joined,
        )

    @cached_property
    def _twin(self) -> Plant:
        return self._make_twin()

    def _truth(self, steps: Ints) -> _Step:
        """The twin goes through every step in order, as its storage and fuel have a memory."""
        twin, oldest = self._twin, self._plant.step - self._persistence.day_steps
        for step in range(self._twin_step + 1, int(steps.max()) + 1):
            if step:
                twin.end_step()
            twin.enter(step, step * twin.step_ns)
            if step >= oldest:
                self._known[step] = _Step.of(twin)
            self._twin_step = step
        return _Step(
            *map(np.array, zip(*(self._known[step] for step in steps.tolist()), strict=True))
        )

    def _true_prices(self, steps: Ints) -> Floats:
        return np.array([self._plant.schedule.at(step).energy_price for step in steps.tolist()])

    def _forecast(self, what: str, steps: Ints, truth: Truth) -> Floats:
        if not (method := self._methods.get(what)):
            return truth(steps)
        values = method(steps, truth)
        if not (missing := np.isnan(values))[1:].any():
            return values
        if isinstance(method, Heard):
            have = max(len(method.values) - int(steps[0]) + method.first_step, 0)
            lack = f"the signal has {have} values where load step {steps[0]} needs {len(steps)}"
            if not self._may_fall_back:
                raise RunError(
                    f'forecast.{what}: {lack}; send more, or set fallback = "persistence"'
                )
            if what not in self._fell_back:
                self._fell_back.add(what)
                self._plant.notices.append(f"forecast.{what}: {lack}; persistence stands in.")
        return np.where(missing, self._persistence(steps, truth), values)

    def _forecast_powers(self, steps: Ints, ahead: _Step) -> None:
        """Put the forecasts in place of the truth in `ahead`, with the bounds that follow."""
        plant, true = self._plant, ahead.nominal.copy()
        # What another federate dictates is unknown to the twin, so its present value holds.
        dictated = ~np.isnan(plant.demand.outside[:, 0])

        def truth(at: Ints) -> Floats:
            nominal = np.array([self._known[step].nominal for step in at.tolist()])
            nominal[:, dictated] = plant.nominal[dictated]
            return nominal

        ahead.nominal[:, dictated] = plant.nominal[dictated]
        for what, kind in KINDS.items():
            if isinstance(self._methods.get(what), Perfect | None):
                continue
            own = plant.circuit.kinds == kind
            values = self._forecast(what, steps, lambda at, own=own: truth(at)[:, own])  # type: ignore[misc]
            if kind == "pvsystem":
                values[..., 0] = np.clip(values[..., 0], 0, plant.circuit.ratings.most_kw[own])
            ahead.nominal[1:, own] = values[1:] * plant.demand.online[own, None]
        differs = (ahead.nominal != true).any(axis=2)[:, plant.devices]
        for k in np.flatnonzero(differs.any(axis=1)):
            bounds = plant.envelope.bounds(ahead.nominal[k, plant.devices])
            for part, forecast in zip(
                (ahead.preferred, ahead.low, ahead.high), bounds, strict=True
            ):
                part[k, differs[k]] = forecast[differs[k]]

    def _battery_stores(self, ahead: _Step) -> dict[str, np.ndarray]:
        """The fields of `Outlook` for stores, with the stores on the last axis.

        OpenDSS takes the idling losses from the terminals' power before the efficiencies apply.
        The drain here is what they cost while discharging, which is the most.
        """
        envelope, own, count = self._plant.envelope, self._batteries, len(ahead.low)
        ratings, energy_kwh = envelope.ratings[own], envelope.energy_kwh[own]
        ahead.high[:, own, 0] = ratings.kw * ahead.online[:, own]
        ahead.low[:, own, 0] = -ahead.high[:, own, 0]
        least_kwh = np.tile(np.minimum(ratings.reserve_kwh, energy_kwh), (count, 1))
        final = np.array([envelope.allowed[k].final_charge or 0.0 for k in own.tolist()])
        least_kwh[-1] = np.maximum(least_kwh[-1], final * ratings.capacity_kwh)
        return {
            "stores": own,
            "energy_kwh": energy_kwh,
            "efficiency": np.array([ratings.charge_efficiency, ratings.discharge_efficiency]),
            "wear_price": envelope.wear_price[own],
            "drain_kw": ratings.idling_kw / ratings.discharge_efficiency * ahead.online[:, own],
            "least_kwh": least_kwh,
            "most_kwh": np.tile(ratings.capacity_kwh, (count, 1)),
        }

    def _vehicle_stores(self, vehicles: Vehicles, ahead: _Step) -> dict[str, np.ndarray]:
        """Likewise. A vehicle that charges on arrival is only a load that is known ahead."""
        plant, rows, managed = self._plant, self._cars, vehicles.managed
        own = vehicles.ahead(plant.step, len(ahead.low))
        for part, p_kw in zip((ahead.preferred, ahead.low, ahead.high), own[:3], strict=True):
            part[:, rows, 0], part[:, rows, 1] = p_kw * ahead.online[:, rows], 0
        ahead.nominal[:, plant.devices[rows]] = ahead.preferred[:, rows]
        fields = {
            "stores": rows,
            "energy_kwh": vehicles.start_kwh(plant.step),
            "efficiency": np.array([vehicles.efficiency] * 2),
            "wear_price": plant.envelope.wear_price[rows],
            "drain_kw": own.drain_kw,
            "least_kwh": own.least_kwh,
            "most_kwh": own.most_kwh,
        }
        return {key: values[..., managed] for key, values in fields.items()}

    def state(self) -> Checkpoint:
        """Only what was heard: all else follows from the scenario and the step."""
        return {
            f"forecast_{what}": np.append(method.values, method.first_step)
            for what, method in self._methods.items()
            if isinstance(method, Heard)
        }

    def restore(self, state: Checkpoint, /) -> None:
        for what, method in self._methods.items():
            if isinstance(method, Heard):
                stored = state[f"forecast_{what}"]
                method.values, method.first_step = stored[:-1], int(stored[-1])
