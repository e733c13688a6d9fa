"""Read a table of charging sessions, with a row for each."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from voltfed.arrays import Floats
from voltfed.plant.vehicles import Session
from voltfed_runner.profiles.channels import read_channel
from voltfed_runner.profiles.meters import plain_name
from voltfed_runner.profiles.numbers import decimal_mark, is_numeric, read_numbers
from voltfed_runner.profiles.sheet import Column, Sheet, labels, stack
from voltfed_runner.profiles.sources import open_source
from voltfed_runner.profiles.stamps import DAY_S, passes_s
from voltfed_runner.profiles.times import holds_dates, stamps_of, start_of_run_s
from voltfed_runner.scenario.profiles import Dialect, SeriesFile
from voltfed_runner.scenario.vehicles import Vehicles

_ARRIVAL = r"arriv\w*|start\w*|begin|plug ?in|plugged in|connect(ion|ed)?"
_DEPARTURE = r"depart\w*|end\w*|stop|leaves?|unplug\w*|plug ?out|disconnect\w*"
_ENERGY = r"k ?wh|wh|energy|need(ed)?"
_POWER = r"k ?w|power|rating|rate"
_ROLES = {  # a column has the first role whose patterns are all among its words
    "arrival_kwh": (r"arriv\w*|initial", _ENERGY),
    "discharge_kw": (r"discharg\w*|v2g",),
    "other": (r"capacity|battery|cost|price|fee|soc|duration|zone|type|model|make|total",),
    "kwh": (_ENERGY,),
    "kw": (_POWER,),
    "arrival": (_ARRIVAL,),
    "departure": (_DEPARTURE,),
    "bus": (r"bus|node",),
    "load": (r"load|element",),
    "vehicle": (r"vehicle|ev|car|name",),
    "date": (r"date|day",),
}


class Row(NamedTuple):
    place: str
    """The file and the row, for messages."""
    vehicle: str
    """This and the next two are empty where the file does not say."""
    bus: str
    load: str
    session: Session


def read_sessions(table: Vehicles, file: Path) -> list[Row]:
    """Times are from the start of the run, which is the midnight before the first arrival unless
    the table says otherwise. They may be negative."""
    keys = {key: getattr(table, key) for key in Dialect.model_fields}
    spec = SeriesFile(file=file, time_unit=table.time_unit, **keys)
    sheet = open_source(spec).whole()
    found: dict[str, list[Column]] = {role: [] for role in _ROLES}
    for column in sheet.columns:
        found[_role(column)].append(column)
    amounts = {key: _only(sheet, found[key], key) for key in Session._fields[2:]}
    stated = [column for column in amounts.values() if column]
    clock = list(filter(is_numeric, found["arrival"] + found["departure"]))
    mark = decimal_mark(sheet, stated, clock, spec) or "."
    numbers = [_amounts(sheet, column, key, mark, table) for key, column in amounts.items()]
    sessions = np.column_stack([*_times(sheet, found, mark, spec), *numbers]).tolist()
    names = [_names(sheet, _only(sheet, found[role], role)) for role in ("vehicle", "bus", "load")]
    return [
        Row(f"{file}, row {row}", vehicle, bus, load, Session(*session))
        for row, vehicle, bus, load, session in zip(sheet.rows, *names, sessions, strict=True)
    ]


def _role(column: Column) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=Wh)(?=[A-Z])", " ", column.heading).lower()
    words = " ".join(re.findall(r"[^\W_]+", spaced))
    for role, patterns in _ROLES.items():
        if all(re.search(rf"\b({pattern})\b", words) for pattern in patterns):
            is_energy = role == "other" and re.search(r"total (k ?wh|energy)", words)
            return "kwh" if is_energy else role
    return "vehicle" if words == "id" else "other"


def _only(sheet: Sheet, columns: list[Column], role: str) -> Column | None:
    columns = [column for column in columns if column.name == role] or columns
    if len(columns) > 1:
        raise sheet.error(
            f'{labels(columns)} could each be the {role}; head the right one "{role}"'
        )
    return columns[0] if columns else None


def _names(sheet: Sheet, column: Column | None) -> list[str]:
    if not column:
        return [""] * len(sheet.rows)
    return [plain_name(cell or "") for cell in column.cells.cast(pa.string()).to_pylist()]


def _amounts(sheet: Sheet, column: Column | None, key: str, mark: str, table: Vehicles) -> Floats:
    """A column's numbers in kW or kWh, with the table's key of that name for what is missing."""
    default = getattr(table, key)
    if not column:
        if default is None:
            raise sheet.error(
                f'no column of {labels(sheet.columns)} is the {key}; head one "{key}", or set {key}'
            )
        return np.full(len(sheet.rows), default)
    numbers = read_numbers(sheet, column, mark) * (read_channel(column.heading).to_kilo or 1.0)
    if default is not None:
        numbers = np.where(np.isnan(numbers), default, numbers)
    sheet.refuse(np.isnan(numbers), column, f"a number is missing; fill it in, or set {key}")
    sheet.refuse(numbers < 0, column, "{cell} is negative")
    sheet.refuse((numbers == 0) & (key == "kw"), column, "a charger's rating must be above zero")
    return numbers


def _times(
    sheet: Sheet, found: dict[str, list[Column]], mark: str, spec: SeriesFile
) -> tuple[Floats, Floats]:
    """Arrivals and departures are read as one column, so that they agree on the order of dates."""
    halves, shares_date = list[Sheet](), False
    for role in "arrival", "departure":
        dates = list(filter(holds_dates, found[role]))
        if not (column := _only(sheet, [c for c in found[role] if c not in dates] or dates, role)):
            raise sheet.error(
                f'no column of {labels(sheet.columns)} is the {role}; head one "{role}"'
            )
        shares_date = not dates
        dates = dates or (found["date"] if role == "arrival" else halves[0].columns[:-1])
        needs_date = column.is_text and column.matches(r"\d\d?:.*")[0]
        halves.append(sheet.only([*dates[:1], column] if needs_date else [column]))
    if len(halves[0].columns) != len(halves[1].columns):
        raise sheet.error("the arrivals and the departures must be written in the same way")
    both = stack([replace(half, columns=[_as_text(c) for c in half.columns]) for half in halves])
    named = " or ".join(half.columns[-1].heading for half in halves)
    both.columns[-1] = replace(both.columns[-1], heading=named)
    unit = spec.time_unit or halves[0].columns[-1].unit or None
    spec = spec.model_copy(update={"time_unit": unit})
    stamps = stamps_of(both, mark, spec)
    times_s = passes_s(both, both.columns[-1], stamps, spec.timezone)[0]
    arrival_s, departure_s = times_s.reshape(2, -1)
    if shares_date and (not stamps.dated or len(both.columns) > 1):  # 18:00 to 07:00
        overnight = (departure_s < arrival_s) & (arrival_s - departure_s < DAY_S)
        departure_s = departure_s + DAY_S * (overnight & (stamps.dated | (arrival_s < DAY_S)))
    sheet.refuse(departure_s < arrival_s, halves[1].columns[-1], "{cell} is before the arrival")
    first = int(arrival_s.argmin())
    midnight_s = float(arrival_s[first] - stamps.wall_s[first] % DAY_S)
    origin_s = start_of_run_s(both, stamps, midnight_s, spec)
    return arrival_s - origin_s, departure_s - origin_s


def _as_text(column: Column) -> Column:
    return replace(column, cells=column.cells.cast(pa.string()).fill_null(""))
