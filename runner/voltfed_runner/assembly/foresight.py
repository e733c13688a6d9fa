"""Sets up the forecasts that a scenario with a horizon plans by."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.opendss.notices import some_of
from voltfed.plant.demand import Demand, Profile
from voltfed.plant.envelope import Envelope
from voltfed.plant.forecasts import Heard, Listed, Method, Noisy, Perfect, Persistence
from voltfed.plant.foresight import KINDS, Foresight
from voltfed.plant.plant import Event, Plant
from voltfed.problem.decisions.devices import Fleet
from voltfed_runner.assembly.model import open_circuit
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario import profiles as tables
from voltfed_runner.scenario.forecast import Forecast
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.scenario.time import Time

MOST_STEPS_AHEAD = 50_000
"""A month of minutes. The model is asked about each before the first plan."""


def foresight_of(
    scenario: Scenario,
    plant: Plant,
    profiles: Sequence[Profile],
    events: Sequence[Event],
) -> tuple[Foresight | None, list[str]]:
    """None for a run that does not plan ahead; and notes for the user."""
    time, control, forecast = scenario.time, scenario.control, scenario.forecast
    if not (time and control.horizon and control.has_controllers):
        unused = ["[forecast] is not used, as the run does not plan ahead (see control.horizon)."]
        return None, unused * (forecast != Forecast())
    horizon_steps = max(math.ceil(control.horizon / time.step - 1e-9), 1)
    if (ahead := min(horizon_steps, time.steps)) > MOST_STEPS_AHEAD:
        raise InputError(
            f"control.horizon: {ahead:,} load steps ahead are more than the limit of "
            f"{MOST_STEPS_AHEAD:,}; shorten it, or lengthen time.step"
        )
    signals = {signal.quantity for signal in scenario.signals}
    present = {what: kind in plant.circuit.kinds for what, kind in KINDS.items()}
    present["price"] = scenario.cost.energy_price != 0 or "energy_price" in signals
    problems, notes, methods = Problems(), list[str](), {}
    for stream, what in enumerate(present):
        with problems.at(f"forecast.{what}"):
            choice, quantity = getattr(forecast, what), f"{what}_forecast"
            if (choice == "signal") != (quantity in signals):
                raise InputError(
                    f'{what} = "signal" and a [[signals]] table with quantity = "{quantity}" go '
                    "together, but the scenario has only one of them"
                )
            if present[what]:
                methods[what] = _method(what, stream, scenario, time, plant, notes)
    problems.check()
    if "energy_price" in signals and forecast.price in ("true", "noisy", "persistence"):
        methods["price"] = Persistence(time.step)
        notes.append("The energy price comes from a signal, so plans expect it to stay as it is.")
    twin = partial(_twin, scenario, plant, profiles, events)
    falls_back = forecast.fallback == "persistence"
    return Foresight(plant, twin, methods, horizon_steps, time.steps, falls_back), notes


def _twin(
    scenario: Scenario, plant: Plant, profiles: Sequence[Profile], events: Sequence[Event]
) -> Plant:
    circuit = open_circuit(scenario, Problems()).circuit
    demand = Demand(circuit.names, circuit.ratings, scenario.feeder.load_scale, profiles)
    names = [circuit.names[k] for k in plant.devices]
    envelope = Envelope(names, plant.envelope.ratings, plant.envelope.allowed, Fleet)
    limits = (scenario.limits.v_min, scenario.limits.v_max)
    return Plant(circuit, demand, plant.devices, envelope, limits, plant.step_ns, events)


def _method(
    what: str, stream: int, scenario: Scenario, time: Time, plant: Plant, notes: list[str]
) -> Method:
    forecast = scenario.forecast
    match choice := getattr(forecast, what):
        case "true":
            return Perfect()
        case "noisy":
            return Noisy(forecast.error or 0.0, forecast.seed, stream, time.steps, time.step)
        case "persistence":
            return Persistence(time.step)
        case "signal":
            return Heard(np.array(1.0) if what == "price" else _rated(what, scenario, plant))
    from voltfed_runner.profiles import read_series  # It imports pandas.

    def say(account: str) -> None:
        notes.append(f"forecast.{what}: {account}")

    words = f"file {choice.file.name}"
    if what == "price":
        return Listed(words, read_series(choice, time.duration, time.step, what, say).__getitem__)
    at, lacking = _read_powers(what, choice, scenario, time, plant, say)
    if lacking:
        lack = f"{choice.file.name} has no forecast for {some_of(lacking)}"
        if forecast.fallback == "error":
            raise InputError(f'{lack}; add one, or set fallback = "persistence"')
        notes.append(f"forecast.{what}: {lack}; persistence stands in.")
        words += f", and persistence for {len(lacking)} of the elements"
    return Listed(words, at)


def _rated(what: str, scenario: Scenario, plant: Plant) -> Floats:
    """(n, 2) what the forecast's elements inject at a multiplier of 1."""
    ratings = plant.circuit.ratings[plant.circuit.kinds == KINDS[what]]
    scale = -scenario.feeder.load_scale if what == "load" else 1.0
    return scale * np.column_stack([ratings.kw, ratings.kvar])


def _read_powers(
    what: str,
    table: tables.Profile,
    scenario: Scenario,
    time: Time,
    plant: Plant,
    say: Callable[[str], None],
) -> tuple[Callable[[int], Floats], list[str]]:
    """The injections (n, 2) that a file gives at a load step, and the elements that it lacks."""
    from voltfed_runner.profiles import read_profile

    circuit = plant.circuit
    own = np.flatnonzero(circuit.kinds == KINDS[what])
    names, ratings = [circuit.names[k] for k in own], circuit.ratings[own]
    q_per_p = ratings.kvar / np.where(ratings.kw, ratings.kw, np.inf)
    if table.unit == "multiplier":  # one shape then serves all
        table = table.model_copy(update={"match": table.match or "*"})
    ratios = dict(zip(names, q_per_p.tolist(), strict=True))
    profile = read_profile(table, names, time.duration, time.step, ratios)
    say(profile.account)
    demand = Demand(names, ratings, scenario.feeder.load_scale, [profile])

    def at(step: int) -> Floats:
        given = demand.given(step * time.step)
        given[:, 1] = np.where(np.isnan(given[:, 1]), given[:, 0] * q_per_p, given[:, 1])
        return -given if what == "load" else given

    return at, sorted(set(names) - set(profile.elements))
