"""Adds a scenario's ``[[feeder.vehicles]]`` to the model, and gathers each one's sessions."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed.opendss import edits
from voltfed.plant.forecasts import DAY_S
from voltfed.plant.vehicles import CHARGED_KWH, Session, Vehicle
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.scenario.time import Time
from voltfed_runner.scenario.vehicles import Vehicles

_MOST_NAMED = 5
MOST_SESSIONS = 2_000_000
"""Of one table. Each takes some hundreds of bytes."""


class _Site(NamedTuple):
    name: str
    connection: dict


class _Stay(NamedTuple):
    place: str
    """For messages."""
    vehicle: str
    """Empty if it has no name."""
    site: _Site
    session: Session


@dataclass
class _Plug:
    """One element of the model, which serves one session at a time."""

    name: str
    site: _Site
    sessions: list[Session] = field(default_factory=list)


def add_vehicles(
    dss: Any, scenario: Scenario, problems: Problems, notes: list[str]
) -> list[Vehicle]:
    """Those that are plugged in at some time of the run. `notes` gets an account of each file."""
    time, control = scenario.time, scenario.control
    if scenario.feeder.vehicles and not time:
        problems.add("feeder.vehicles", "these need a [time] table")
    vehicles, taken = [], set[str]()
    for k, table in enumerate(scenario.feeder.vehicles if time else ()):
        assert time
        managed = bool(table.managed and control.horizon and control.has_controllers)
        with problems.at(f"feeder.vehicles[{k}]"):
            say = partial(lambda k, text: notes.append(f"feeder.vehicles[{k}]: {text}"), k)
            stays = _from_file(dss, table, say) if table.file else _inline(dss, table)
            for plug in _plugs(list(_within_run(stays, table, time)), time):
                name = _free_name(plug.name, taken)
                most_kw = max(max(session.kw, session.discharge_kw) for session in plug.sessions)
                edits.add_unit(
                    dss, edits.engine_name(name), set(), **plug.site.connection,
                    kw=0, kvar=0, kva=most_kw, maxkvar=0, minkvar=0, model=1, status="fixed",
                )  # fmt: skip
                vehicles.append(Vehicle(name, plug.sessions, table.efficiency, table.wear, managed))
    return vehicles


def vehicle_notes(vehicles: list[Vehicle], scenario: Scenario) -> list[str]:
    """How they will charge, and which cannot get their energy whatever the feeder does."""
    if not vehicles:
        return []
    sessions = [(vehicle, session) for vehicle in vehicles for session in vehicle.sessions]
    managed = sum(vehicle.managed for vehicle in vehicles)
    notes = [
        f"Vehicles: {managed:,} following the plan, and {len(vehicles) - managed:,} charging on "
        f"arrival; their sessions need {sum(s.kwh for _, s in sessions):,.0f} kWh."
    ]
    short = []
    for vehicle, session in sessions:
        hours = (session.departure_s - session.arrival_s) / 3600
        if (lacking_kwh := session.kwh - session.kw * hours * vehicle.efficiency) > CHARGED_KWH:
            short.append(
                f"{vehicle.name} lacks {lacking_kwh:.3g} kWh at {session.departure_s / 3600:g} h"
            )
    if short:
        more = f"; and {len(short) - _MOST_NAMED} more" * (len(short) > _MOST_NAMED)
        notes.append(f"Even at the charger's full rating, {'; '.join(short[:_MOST_NAMED])}{more}.")
    end_s = scenario.time.duration if scenario.time else 0
    if late := sum(session.departure_s > end_s for _, session in sessions):
        notes.append(f"Sessions that end after the run does, and so are not judged: {late:,}.")
    return notes


def _sites(dss: Any, bus: str | None, at_loads: str | None) -> list[_Site]:
    return [_Site(name.lower(), place) for name, place, _ in edits.sites(dss, bus, at_loads)]


def _spread(sites: list[_Site], number: int, count: int) -> _Site:
    """The site of the `number`-th of `count` vehicles, so that they lie evenly over `sites`."""
    return sites[number * len(sites) // count]


def _inline(dss: Any, table: Vehicles) -> Iterator[_Stay]:
    arrival_s, departure_s = table.arrival or 0.0, table.departure or 0.0
    if departure_s < arrival_s < DAY_S:
        departure_s += DAY_S
    if departure_s <= arrival_s:
        raise InputError("the departure must be after the arrival")
    session = Session(
        arrival_s,
        departure_s,
        table.kwh or 0.0,
        table.kw or 0.0,
        table.discharge_kw,
        table.arrival_kwh,
    )
    sites = _sites(dss, table.bus, table.at_loads)
    count = table.count or len(sites)
    for number in range(count):
        site = _spread(sites, number, count)
        name = table.name or site.name
        if count > len(sites) or (table.name and count > 1):
            name += f"_{number + 1}"
        yield _Stay("daily = true", name, site, session)


def _from_file(dss: Any, table: Vehicles, say: Callable[[str], None]) -> Iterator[_Stay]:
    from voltfed_runner.profiles.sessions import read_sessions  # It imports pandas.

    assert table.file
    rows = read_sessions(table, table.file, say)
    at_bus = cache(partial(_sites, dss, at_loads=None))
    loads = {}
    if any(row.load for row in rows):
        loads = {site.name: site for site in _sites(dss, None, "load.*")}
    unplaced = dict.fromkeys(
        row.vehicle or row.place for row in rows if not row.bus and not row.load
    )
    numbers = {vehicle: number for number, vehicle in enumerate(unplaced)}
    sites = _sites(dss, table.bus, table.at_loads) if table.bus or table.at_loads else []
    for row in rows:
        try:
            if row.load:
                if not (site := loads.get(name := row.load.removeprefix("load."))):
                    raise InputError(f"the model has no load {name!r}{suggestion(name, loads)}")
            elif row.bus:
                (site,) = at_bus(row.bus)
            elif sites:
                site = _spread(sites, numbers[row.vehicle or row.place], len(numbers))
            else:
                raise InputError('it has no "bus" or "load"; give one, or set bus or at_loads')
        except InputError as error:
            raise InputError(f"{row.place}: {error}") from None
        yield _Stay(row.place, row.vehicle, site, row.session)


def _within_run(stays: Iterator[_Stay], table: Vehicles, time: Time) -> Iterator[_Stay]:
    """A session that began before the run still needs the share that it has left of its stay."""
    hour_s = time.start % DAY_S if table.daily else 0.0  # Daily times are those of the clock.
    days, listed = math.ceil((hour_s + time.duration) / DAY_S) if table.daily else 1, list(stays)
    if (sessions := days * len(listed)) > MOST_SESSIONS:
        raise InputError(f"{sessions:,} sessions are more than the limit of {MOST_SESSIONS:,}")
    for stay in listed:
        for day in range(days):
            arrival_s, departure_s = (at_s + day * DAY_S - hour_s for at_s in stay.session[:2])
            if max(arrival_s, 0) < min(departure_s, time.duration):
                kwh = stay.session.kwh * min(departure_s / (departure_s - arrival_s), 1)
                session = Session(max(arrival_s, 0), departure_s, kwh, *stay.session[3:])
                yield stay._replace(session=session)


def _plugs(stays: list[_Stay], time: Time) -> list[_Plug]:
    """A vehicle gets a further element where it comes to another site, or twice in a load step.

    Sessions without a vehicle's name share as few elements at their site as they can.
    """
    if not stays:
        raise InputError("no session falls within the run; see time.duration and start")
    stays.sort(key=lambda stay: stay.session.arrival_s)
    for before, stay in pairwise(sorted(stays, key=lambda stay: stay.vehicle)):
        is_same = stay.vehicle and stay.vehicle == before.vehicle
        if is_same and stay.session.arrival_s < before.session.departure_s:
            other = f" ({before.place})" * (before.place != stay.place)
            hint = '; if that is no one vehicle, set columns = { vehicle = "" }' * bool(other)
            raise InputError(
                f"{stay.place}: {stay.vehicle!r} arrives before it has left{other}{hint}"
            )
    plugs: dict[tuple[str, str], list[_Plug]] = {}
    for stay in stays:
        own = plugs.setdefault((stay.vehicle, stay.site.name), [])
        first_step = stay.session.steps(time.step)[0]
        free = (plug for plug in own if plug.sessions[-1].steps(time.step)[1] < first_step)
        if not (plug := next(free, None)):
            own.append(plug := _Plug(stay.vehicle or stay.site.name, stay.site))
        plug.sessions.append(stay.session)
    return [plug for own in plugs.values() for plug in own]


def _free_name(name: str, taken: set[str]) -> str:
    """A name that OpenDSS takes, and that no other vehicle has."""
    stem = "vehicle." + re.sub(r"[^\w-]", "_", name.removeprefix("vehicle."))
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name)
    return name
