"""Which column of a table of charging sessions is what, and in which unit."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import pyarrow.compute as pc

from voltfed.plant.vehicles import Session
from voltfed_runner.profiles.numbers import is_numeric
from voltfed_runner.profiles.sheet import TIME_UNITS, Column, Sheet, labels
from voltfed_runner.profiles.times import at_midnight, holds_dates, holds_stamps, is_time_of_day
from voltfed_runner.profiles.units import NO_POWER, Channel, Quantity, stated_unit, unit_in
from voltfed_runner.scenario.vehicles import Vehicles

AMOUNTS = Session._fields[2:]
NAMES = ("vehicle", "bus", "load")

_ARRIVAL = r"arriv\w*|start\w*|begin|plug ?in|plugged in|connect(ion|ed)?"
_DEPARTURE = r"depart\w*|end|ends|ended|end(time|date)\w*|stop\w*|leaves?|unplug\w*|plug ?out"
_DEPARTURE += r"|disconnect\w*"
_ENERGY = r"[km]? ?wh|energy|need(ed)?"
_POWER = r"k ?w|power|rating|rate"
_ROLES = {  # a column has the first role whose patterns are all among its words
    "arrival_kwh": (r"arriv\w*|initial", _ENERGY),
    "discharge_kw": (r"discharg\w*|v2g",),
    "other": (r"capacity|battery|cost|price|fee|soc|duration|zone|type|model|make",),
    "register": (r"meter", r"start|stop|end"),
    "kwh": (_ENERGY,),
    "kw": (_POWER,),
    "arrival": (_ARRIVAL,),
    "departure": (_DEPARTURE,),
    "bus": (r"bus|node",),
    "load": (r"load|element",),
    "vehicle": (r"vehicle|ev|car|name",),
    "date": (r"date|day",),
}


def roles_of(sheet: Sheet, table: Vehicles, usual: Mapping[str, str]) -> dict[str, Column]:
    """The table's `columns` win, and then the publisher's `usual` ones. Otherwise a role goes to
    the one column whose heading and cells fit it."""
    names: dict[str, str] = {**usual, **{str(role): own for role, own in table.columns.items()}}
    stated = {role: own and sheet.find(own, f"columns.{role}") for role, own in names.items()}
    found = defaultdict(list)
    for column in sheet.columns:
        if column not in stated.values():
            found[_role(column)].append(column)

    def only(role: str, columns: list[Column]) -> Column | None:
        if role in stated:
            return stated[role] or None
        columns = [column for column in columns if column.name == role] or columns
        if len(columns) > 1:
            raise sheet.error(
                f"{labels(columns)} could each be the {role}; name it, as in "
                f'columns = {{ {role} = "{columns[0].heading}" }}'
            )
        return columns[0] if columns else None

    roles: dict[str, Column | None] = {}
    for role in "arrival", "departure":
        dates, times = _dates_and_times(found[role])
        if not (time := only(role, times or dates)):
            raise sheet.error(
                f"no column of {labels(sheet.columns)} is the {role}; name it with "
                f'columns = {{ {role} = "HEADING" }}'
            )
        roles[role], key = time, f"{role}_date"
        if is_time_of_day(_filled(time)) or key in stated:
            shared = _dates_and_times(found["date"])[0] * (role == "arrival")
            roles[key] = only(key, (dates or shared)[:1])
    _check_alike(sheet, roles)
    roles |= {role: only(role, found[role]) for role in (*AMOUNTS, *NAMES)}
    return {role: column for role, column in roles.items() if column}


def unit_of(sheet: Sheet, column: Column, role: str, table: Vehicles) -> Channel:
    """The table's `column_units` win over the heading's, which must then fit the role."""
    wanted, key = "kWh" if role.endswith("kwh") else "kW", f"column_units.{role}"
    text = {str(own): unit for own, unit in table.column_units.items()}.get(role)
    unit = stated_unit(key, text) if text else unit_in(column.heading, Quantity.REAL)
    if not unit.unit:
        return Channel(unit=wanted)
    is_power = unit.quantity in (Quantity.REAL, Quantity.APPARENT)  # A charger's kVA are its kW.
    if not is_power or unit.is_energy != (wanted == "kWh"):
        raise sheet.error(
            f"column {column.label} is in {unit.unit}, but is taken for the {role}; name another "
            f'with columns = {{ {role} = "HEADING" }}, or none with "", or set {key}'
        )
    return unit


def _role(column: Column) -> str:
    if column.unit == "%" or unit_in(column.heading, Quantity.REAL).quantity in NO_POWER:
        return "other"
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=Wh)(?=[A-Z])", " ", column.heading).lower()
    words = " ".join(re.findall(r"[^\W_]+", spaced))
    for role, patterns in _ROLES.items():
        if all(re.search(rf"\b({pattern})\b", words) for pattern in patterns):
            return role
    return "vehicle" if words == "id" else "other"


def _filled(column: Column) -> Column:
    """Without its empty cells, unless all are."""
    cells = column.cells.filter(pc.not_equal(column.cells, "")) if column.is_text else []
    return replace(column, cells=cells) if len(cells) else column


def _dates_and_times(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Those that hold dates alone, and the likeliest times: whole stamps, times of day, or else
    numbers. A length or a card's number is no time beside one of the others."""
    filled = {column: _filled(column) for column in columns}
    clocks = [column for column in columns if is_time_of_day(filled[column])]
    dates = [c for c in columns if holds_dates(filled[c]) or (clocks and at_midnight(filled[c]))]
    dates = [column for column in dates if any(column.sample())]
    stamps = [c for c in columns if holds_stamps(filled[c]) and c not in dates + clocks]
    numbers = [c for c in columns if is_numeric(filled[c]) and c not in dates]
    return dates, stamps or clocks or numbers or [c for c in columns if c not in dates]


def _check_alike(sheet: Sheet, roles: Mapping[str, Column | None]) -> None:
    arrival, departure = (_filled(roles[role]) for role in ("arrival", "departure"))  # type: ignore[arg-type]
    arrival_s = TIME_UNITS.get(arrival.unit, 1.0)
    kinds = [
        (is_numeric(own) and (TIME_UNITS.get(own.unit) or arrival_s), is_time_of_day(own))
        for own in (arrival, departure)
    ]
    has_dates = [bool(roles.get(f"{role}_date")) for role in ("arrival", "departure")]
    if kinds[0][0] != kinds[1][0] or (
        any(has_dates) and (kinds[0] != kinds[1] or not has_dates[0])
    ):
        raise sheet.error(
            f"the arrivals in {arrival.label} and the departures in {departure.label} must be "
            'written in the same way; name them with columns = { arrival = "HEADING", '
            'departure = "HEADING" }'
        )
