"""Read a table of charging sessions, with a row for each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from voltfed.arrays import Bools, Floats
from voltfed.plant.vehicles import Session
from voltfed_runner.profiles.account import moment, name_of
from voltfed_runner.profiles.meters import plain_name
from voltfed_runner.profiles.numbers import MISSING, decimal_mark, is_numeric, read_numbers
from voltfed_runner.profiles.publishers import publisher_of
from voltfed_runner.profiles.session_roles import AMOUNTS, NAMES, roles_of, unit_of
from voltfed_runner.profiles.sheet import Column, Sheet, check_size, labels, stack
from voltfed_runner.profiles.sources import open_source
from voltfed_runner.profiles.stamps import DAY_S, Stamps
from voltfed_runner.profiles.times import stamps_of, start_of_run_s
from voltfed_runner.profiles.zones import on_its_clock, passes_s
from voltfed_runner.results.wording import count, number
from voltfed_runner.scenario.profiles import Dialect, SeriesFile
from voltfed_runner.scenario.vehicles import Vehicles

_SKIP = 'set bad_rows = "skip"'


class Row(NamedTuple):
    place: str
    """The file and the row, for messages."""
    vehicle: str
    """This and the next two are empty where the file does not say."""
    bus: str
    load: str
    session: Session


class _Rows:
    """Refuses a sheet's bad rows, or notes them to be left out."""

    def __init__(self, sheet: Sheet, table: Vehicles) -> None:
        self.sheet, self._skips = sheet, table.bad_rows == "skip"
        self.good = np.ones(len(sheet.rows), bool)

    def check(self, bad: Bools, column: Column, problem: str) -> None:
        if not self._skips:
            self.sheet.refuse(bad, column, problem + _SKIP)
        self.good &= ~bad
        check_size(self.sheet.path, int(self.good.sum()), 1)


def read_sessions(
    table: Vehicles, file: Path, say: Callable[[str], None] = lambda _: None
) -> list[Row]:
    """Times are from the start of the run, which is the midnight before the first arrival unless
    the table says otherwise. They may be negative. `say` gets an account of the file."""
    keys = {key: getattr(table, key) for key in Dialect.model_fields}
    spec = SeriesFile(file=file, time_unit=table.time_unit, **keys)
    sheet = open_source(spec).whole()
    publisher = publisher_of(sheet)
    sheet = replace(sheet, format=publisher.name)
    roles, rows = roles_of(sheet, table, publisher.columns), _Rows(sheet, table)
    clock = [roles[role] for role in ("arrival", "departure") if is_numeric(roles[role])]
    mark = decimal_mark(sheet, [roles[key] for key in AMOUNTS if key in roles], clock, spec) or "."
    amounts = [_amounts(rows, roles.get(key), key, mark, table) for key in AMOUNTS]
    times_s, stamps, zone = _times(rows, roles, mark, spec)

    zone = spec.timezone or (_zone_in(sheet) if stamps.offset_s is not None else None) or zone
    good = np.flatnonzero(rows.good)
    first_s, last_s = times_s[0, good].min(), times_s[1, good].max()
    midnight_s = _midnight_s(first_s, stamps, zone)
    origin_s = start_of_run_s(sheet, stamps, midnight_s, spec.model_copy(update={"timezone": zone}))
    sessions = np.column_stack([*(times_s - origin_s), *amounts])[good]
    names = [_names(sheet, roles.get(role))[good].tolist() for role in NAMES]

    columns = ", ".join(
        f"{role} from {column.label}"
        + (f" in {unit_of(sheet, column, role, table).unit}" if role in AMOUNTS else "")
        for role, column in roles.items()
    )
    first, last, start = (moment(at_s, stamps, zone) for at_s in (first_s, last_s, origin_s))
    skipped = len(sheet.rows) - len(good)
    say(
        f"{name_of(sheet)} gives {columns}. It has {count(len(good), 'session')} of "
        f"{number(sessions[:, 2].sum(), 'kWh')} in all, from {first} to {last}"
        + f" in {zone}" * bool(zone and stamps.dated)
        + f", and {count(skipped, 'bad row')} that it skips" * bool(skipped)
        + f". The run starts at {start}."
    )
    return [
        Row(f"{file}, row {row}", *own, Session(*session))  # type: ignore[call-arg]
        for row, *own, session in zip(sheet.rows[good], *names, sessions.tolist(), strict=True)
    ]


def _names(sheet: Sheet, column: Column | None) -> np.ndarray:
    cells = _as_text(column).cells.to_pylist() if column else [""] * len(sheet.rows)
    return np.array(list(map(plain_name, cells)), object)


def _amounts(rows: _Rows, column: Column | None, key: str, mark: str, table: Vehicles) -> Floats:
    """A column's numbers in kW or kWh, with the table's key of that name for what is missing."""
    sheet, default = rows.sheet, getattr(table, key)
    if not column:
        if default is None:
            raise sheet.error(
                f'no column of {labels(sheet.columns)} is the {key}; head one "{key}", or set '
                f'{key}, or name its column with columns = {{ {key} = "HEADING" }}'
            )
        return np.full(len(sheet.rows), default * (table.scale if key == "kwh" else 1))
    numbers = read_numbers(sheet, column, mark) * (unit_of(sheet, column, key, table).to_kilo or 1)
    if default is not None:
        numbers = np.where(np.isnan(numbers), default, numbers)
    rows.check(np.isnan(numbers), column, f"a number is missing; fill it in, set {key}, or ")
    rows.check(numbers < 0, column, "{cell} is negative; correct it, or ")
    if key == "kw":
        rows.check(numbers == 0, column, "a charger's rating must be above zero; correct it, or ")
    return numbers * (table.scale if key == "kwh" else 1)


def _times(
    rows: _Rows, roles: dict[str, Column], mark: str, spec: SeriesFile
) -> tuple[Floats, Stamps, str | None]:
    """(2, N) the arrivals and the departures, their stamps, and the zone that those are in. They
    are read as one column, so that they agree on the order of dates."""
    sheet, clocks = rows.sheet, []
    for role in "arrival", "departure":
        date = roles.get(f"{role}_date") or roles.get("arrival_date")
        clocks.append([_as_text(column) for column in (date, roles[role]) if column])
        for column in clocks[-1]:
            rows.check(column.matches(MISSING), column, "the time is missing; fill it in, or ")
    good = np.flatnonzero(rows.good)
    both = stack([replace(sheet, columns=own).only(own, good) for own in clocks])
    named = " or ".join(own[-1].heading for own in clocks)
    both.columns[-1] = replace(both.columns[-1], heading=named)
    unit = spec.time_unit or clocks[0][-1].unit or None
    spec = on_its_clock(spec, sheet, clocks[0]).model_copy(update={"time_unit": unit})
    stamps = stamps_of(both, mark, spec)
    times_s = np.zeros((2, len(sheet.rows)))
    times_s[:, good] = passes_s(both, both.columns[-1], stamps, spec.timezone)[0].reshape(2, -1)
    arrival_s, departure_s = times_s
    if "departure_date" not in roles and (not stamps.dated or len(both.columns) > 1):
        overnight = (departure_s < arrival_s) & (arrival_s - departure_s < DAY_S)  # 18:00 to 07:00
        departure_s += DAY_S * (overnight & (stamps.dated | (arrival_s < DAY_S)))
    problem = "{cell} is before the arrival; correct it, or "
    rows.check(departure_s < arrival_s, roles["departure"], problem)
    return times_s, stamps, spec.timezone


def _zone_in(sheet: Sheet) -> str | None:
    """The site's, where a column gives the same one for all sessions."""
    for column in (c for c in sheet.columns if c.words & {"timezone", "zone", "tz"} and c.is_text):
        with suppress(KeyError, ValueError, OSError):
            (name,) = column.cells.unique().to_pylist()
            return ZoneInfo(name).key if "/" in name else None
    return None


def _midnight_s(time_s: float, stamps: Stamps, zone: str | None) -> float:
    """The last one up to `time_s`: in `zone`, or else on the file's own clock."""
    if zone and stamps.dated and time_s > 0:
        local = datetime.fromtimestamp(time_s, ZoneInfo(zone))
        return local.replace(hour=0, minute=0, second=0, microsecond=0, fold=0).timestamp()
    offsets_s = np.zeros(len(stamps.wall_s)) if stamps.offset_s is None else stamps.offset_s
    offset_s = offsets_s[abs(stamps.wall_s - offsets_s - time_s).argmin()]
    return float(time_s - (time_s + offset_s) % DAY_S)


def _as_text(column: Column) -> Column:
    return replace(column, cells=column.cells.cast(pa.string()).fill_null(""))
