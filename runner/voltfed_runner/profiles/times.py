"""Find a profile's time column and turn it into seconds from the run's start."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed_runner.profiles.calendars import in_one_year, moved_into_year
from voltfed_runner.profiles.numbers import is_numeric, read_numbers
from voltfed_runner.profiles.ranges import starts_of
from voltfed_runner.profiles.readings import METERED
from voltfed_runner.profiles.sheet import (
    DATUM,
    HOUR_RANGE,
    TIME_UNITS,
    Column,
    Sheet,
    labels,
    names_time,
)
from voltfed_runner.profiles.stamps import DAY_S, Stamps, read_stamps, span_s
from voltfed_runner.profiles.zones import HOUR_S, ZONE_HINT, may_be_skipped, passes_s, utc_s
from voltfed_runner.scenario.profiles import SeriesFile, TableFile

_DATE_WORDS = {"date", "datum", "fecha", "day", "tag", "jour"}
_DAY_NUMBER = r"(19|20)\d\d[01]\d[0-3]\d|[345]\d{4}"  # 20240613, or a spreadsheet's 45456
_TIME_WORDS = {"time", "timestamp", "datetime", "epoch"}
_END_WORDS = {"end", "ending", "ends", "to", "until", "stop", "he", "bis", "ende", "fin"}
_PERIOD_WORDS = {"period", "interval", "slot", "sp", "hh", "he", "hour", "hora", "periodo"}
_BOOKKEEPING = {"revision", "created", "updated", "modified", "received", "inserted", "exported"}
_USUAL_INTERVALS_S = (3600.0, 1800.0, 900.0, 600.0, 300.0, 60.0)
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_MIDNIGHT = r"[ Tt]0?0:00(:00)?(\.0+)?$"
_EXCEL_1970 = 25569  # the number that spreadsheets give to 1 January 1970


def time_columns(sheet: Sheet, spec: SeriesFile) -> list[Column]:
    """The columns that give the time: one, or a date and a time, or year, month, day and hour."""
    named = [column for column in sheet.columns if names_time(column.heading)]
    stamped = [column for column in sheet.columns if holds_stamps(column)]
    if spec.interval is not None and not (named or stamped or spec.time_column):
        return []
    dates = _likeliest([column for column in sheet.columns if holds_dates(column)])
    if spec.time_column:
        *others, chosen = (sheet.find(name, "time_column") for name in spec.time_columns)
        if others:
            return [*others, chosen]
        clock_only = is_time_of_day(chosen) or re.fullmatch(HOUR_RANGE, chosen.sample()[0])
        return [*dates[:1], chosen] if clock_only or _counts_intervals(chosen) else [chosen]
    by_name = {column.stem: column for column in named}
    is_calendar = by_name.keys() >= {*_CALENDAR[1:4]} or by_name.keys() == {*_CALENDAR[:3]}
    if is_calendar and not stamped:
        return [by_name[name] for name in _CALENDAR if name in by_name]
    others = [column for column in dict.fromkeys(stamped + named) if not holds_dates(column)]
    others = _likeliest([column for column in others if column in stamped] or others)
    if dates and not others:
        others = list(filter(_counts_intervals, sheet.columns))
    if not dates and not others:
        others = [column for column in sheet.columns if column.words & _TIME_WORDS]
    if len(others) > 1 or len(dates) > 1:
        raise sheet.error(
            f"{labels(dates + others)} could each be the time; set time_column to one, or "
            "to a list of its parts"
        )
    if found := dates + others:
        return found
    if spec.time_unit:
        return sheet.columns[:1]
    raise sheet.error(
        f"none of the columns {labels(sheet.columns)} is named as a time; set time_column and "
        'time_unit, or interval = "15min" or the like if the file has no times'
    )


def _likeliest(columns: list[Column]) -> list[Column]:
    """Of several columns of times, not those of the export itself, and a start before an end."""
    columns = [column for column in columns if not column.words & _BOOKKEEPING] or columns
    return [column for column in columns if not names_end(column)] or columns


def names_end(column: Column) -> bool:
    return bool(column.words & _END_WORDS)


def marks_end(clock: list[Column], spec: SeriesFile) -> bool:
    """Whether each time ends its interval. A day's numbered intervals are read as their starts."""
    if spec.time_marks or not clock:
        return spec.time_marks == "end"
    return names_end(clock[-1]) and not (len(clock) > 1 and is_numeric(clock[-1]))


def is_time_of_day(column: Column) -> bool:
    return column.is_text and bool(re.match(r"\d\d?:", column.cells[0].as_py()))


def at_midnight(column: Column) -> bool:
    """Dates, with the time of day that a database or a spreadsheet gives them."""
    return all(re.search(_MIDNIGHT, cell) for cell in column.sample() if cell)


def holds_dates(column: Column) -> bool:
    """Dates without a time of day."""
    if is_numeric(column):
        numbered = all(re.fullmatch(_DAY_NUMBER, cell) for cell in column.sample())
        return numbered and bool(column.words & _DATE_WORDS)
    clock = rf":|\dt\d|\d\s*[ap]m$|^{HOUR_RANGE}$"
    with_clock = any(re.search(clock, cell.lower()) for cell in column.sample())
    return not with_clock and holds_stamps(column) and np.isnan(span_s(column.sample()[0]))


def _counts_intervals(column: Column) -> bool:
    """Numbers of a day's intervals, such as settlement periods 1 to 48."""
    return bool(column.words & _PERIOD_WORDS) and all(map(str.isdecimal, column.sample()))


def interval_of(sheet: Sheet, count: int, spec: SeriesFile) -> float:
    """The length of a day's `count` intervals. The day that clocks go back has an hour more."""
    for length_s in _USUAL_INTERVALS_S:
        if count in (DAY_S / length_s, (DAY_S + 3600) / length_s) and not spec.interval:
            return length_s
    if spec.interval is None:
        raise sheet.error(
            f"{count} numbered intervals do not show their length; "
            'set interval = "30min" or the like'
        )
    return spec.interval


def holds_stamps(column: Column) -> bool:
    if not column.is_text or is_numeric(column):
        return False
    top = column.cells[:50].to_pylist()
    dated = [DATUM.fullmatch(cell) and cell[-1] not in "%wW" for cell in top]
    return 2 * sum(map(bool, dated)) > len(top)


def stamps_of(sheet: Sheet, mark: str, spec: SeriesFile) -> Stamps:
    """What the `time_columns`, which are all of `sheet`, say in each row."""
    columns = [_spelled_out(column, spec) for column in sheet.columns]
    if len(columns) > 2:
        return _from_calendar(sheet, columns, mark, spec)
    column = columns[-1]
    has_unit = spec.time_unit or column.unit or column.stem in TIME_UNITS
    if len(columns) == 2 and column.is_text and not has_unit and column.matches(r"\d{4}").all():
        clocks = pc.replace_substring_regex(column.cells, r"(\d\d)(\d\d)", r"\1:\2")
        columns[-1] = column = replace(column, cells=clocks)
    if not is_numeric(column):
        column, lengths_s = starts_of(column)
        if len(columns) == 2 and is_time_of_day(column):
            sheet.refuse(column.matches(""), column, "the time is missing")
            dates = pc.replace_substring_regex(columns[0].cells.cast(pa.string()), _MIDNIGHT, "")
            column = _joined([replace(columns[0], cells=dates), column], " ")
        return replace(read_stamps(sheet, column, spec), lengths_s=lengths_s)
    numbers = _numbers(sheet, column, mark)
    unit_s = TIME_UNITS.get(spec.time_unit or column.unit or column.stem)
    if len(columns) == 2 and unit_s:  # a date, and the hour of that day
        days = read_stamps(sheet, columns[0], spec)
        return Stamps(
            days.wall_s + _since_midnight_s(numbers, unit_s, spec), yearless=days.yearless
        )
    if len(columns) == 2 and _counts_intervals(column):
        first = min(numbers.min(), 1)
        length_s = interval_of(sheet, int(numbers.max() - first) + 1, spec)
        days = read_stamps(sheet, columns[0], spec)
        midnight_s = passes_s(sheet, columns[0], days, spec.timezone)[0]
        since_s = (numbers - first + (spec.time_marks == "end")) * length_s
        return Stamps(days.wall_s + since_s, days.wall_s - midnight_s if spec.timezone else None)
    if unit_s and numbers.min() * unit_s < 1e9:
        return Stamps(_unrounded(numbers, unit_s), dated=False)
    for per_second in (1, 1e3, 1e6, 1e9):  # Unix time
        if 1e9 <= numbers.min() / per_second <= numbers.max() / per_second < 4e9:
            return Stamps(numbers / per_second, np.zeros(len(numbers)))
    if 19e10 < numbers.min() < 21e12:  # such as 202406010015
        digits = pa.array(numbers).cast(pa.int64(), safe=False).cast(pa.string())
        return read_stamps(sheet, replace(column, cells=digits), spec)
    if 30000 < numbers.min() < 60000 and (np.diff(np.unique(numbers)) < 0.5).any():
        return Stamps(_unrounded(numbers, DAY_S).round() - _EXCEL_1970 * DAY_S)
    raise sheet.error_at(0, column, '{cell} has no unit; set time_unit = "s", "min", "h" or "d"')


def _from_calendar(sheet: Sheet, columns: list[Column], mark: str, spec: SeriesFile) -> Stamps:
    """The year if there is one, the month and the day, and perhaps the hour, minute and second."""
    first = columns[0]
    has_year = first.stem == "year" or (first.stem != "month" and len(first.sample()[0]) > 3)
    leap_year = Column("year", first.number, pa.repeat("2000", len(sheet.rows)))
    columns = columns if has_year else [leap_year, *columns]
    by_year = spec.model_copy(update={"date_order": "ymd"})
    parts = [_whole(column) for column in columns[:3]]
    days = read_stamps(sheet, _joined(parts, "-"), by_year)
    wall_s = days.wall_s if has_year else in_one_year(days.wall_s / DAY_S) * DAY_S
    for column, part in zip(columns[3:], _CALENDAR[3:], strict=False):
        wall_s = wall_s + _since_midnight_s(_numbers(sheet, column, mark), TIME_UNITS[part], spec)
    return Stamps(wall_s, yearless=days.yearless or not has_year)


def _whole(column: Column) -> Column:
    """As "6" for "6.0"."""
    return replace(
        column, cells=pc.replace_substring_regex(column.cells.cast(pa.string()), r"[.,]0+$", "")
    )


def _since_midnight_s(numbers: Floats, unit_s: float, spec: SeriesFile) -> Floats:
    """Hours from 1 to 24 are a day's first to last."""
    is_counted = unit_s == HOUR_S and (numbers.min(), numbers.max()) == (1, 24)
    return (numbers - (is_counted and not spec.time_marks)) * unit_s


def _spelled_out(column: Column, spec: SeriesFile) -> Column:
    """Dates that are written as numbers, as text."""
    if spec.time_unit or not (is_numeric(column) and holds_dates(column)):
        return column
    cells = column.cells.cast(pa.string()).fill_null("").dictionary_encode()
    dates = [
        str(np.datetime64(int(cell) - _EXCEL_1970, "D"))
        if len(cell) == 5 and cell.isdecimal()
        else re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell)
        for cell in cells.dictionary.to_pylist()
    ]
    return replace(column, cells=pa.array(dates).take(cells.indices))


def _numbers(sheet: Sheet, column: Column, mark: str) -> Floats:
    numbers = read_numbers(sheet, column, mark)
    sheet.refuse(np.isnan(numbers), column, "the time is missing")
    sheet.refuse(np.abs(numbers) > 1e19, column, "{cell} is too large for a time")
    return numbers


def _joined(columns: list[Column], separator: str) -> Column:
    parts = [column.cells.cast(pa.string()) for column in columns]
    heading = " + ".join(column.heading for column in columns)
    return Column(heading, columns[0].number, pc.binary_join_element_wise(*parts, separator))


def _unrounded(numbers: Floats, unit_s: float) -> Floats:
    """Seconds. Hours such as 0.0833, 0.1667, 0.25 are put back on the grid they were cut from.

    Otherwise the row for 10 minutes would begin at 600.12 s, and be held a whole step late.
    """
    numbers, row_of = np.unique(numbers, return_inverse=True)
    times_s = numbers * unit_s
    if unit_s <= 1 or len(numbers) < 2:
        return times_s[row_of]
    digits = next((n for n in range(9) if np.array_equal(numbers.round(n), numbers)), 9)
    mean_step_s = (times_s[-1] - times_s[0]) / (len(numbers) - 1)
    slack_s = max(unit_s * 10.0**-digits, 1e-3)
    for tick_s in (60, 1):
        step_s = round(mean_step_s / tick_s) * tick_s
        grid = round(times_s[0] / tick_s) * tick_s + step_s * np.arange(len(numbers), dtype=float)
        if np.abs(grid - times_s).max() <= 0.51 * slack_s < abs(step_s) / 3:
            return grid[row_of]
    return times_s.round(0 if slack_s < 1 else 3)[row_of]


def check_order(sheet: Sheet, times_s: Floats, stamps: Stamps, spec: SeriesFile) -> None:
    column, steps = sheet.columns[-1], np.diff(times_s)
    if (steps < 0).sum() > (steps > 0).sum():  # newest first
        steps = -steps
    zone_unknown = stamps.is_local and not spec.timezone
    if (wrong := steps < 1e-6).any():
        row = int(wrong.argmax()) + 1
        same = np.flatnonzero(np.abs(times_s[:row] - times_s[row]) < 1e-6)
        problem = (
            f"{{cell}} repeats the time of row {sheet.rows[same[0]]}"
            if len(same)
            else f"{{cell}} is out of order after row {sheet.rows[row - 1]}"
        )
        if zone_unknown and steps[row - 1] > -3600:
            problem += ZONE_HINT
        if len(same):
            problem += '; to keep only some rows, set where = { COLUMN = "CELL" }'
            problem += ", or for several meters set meter_column" * (
                getattr(spec, "unit", "") in METERED
            )
        raise sheet.error_at(row, column, problem)
    if zone_unknown and len(steps):
        # Filling the hour that clocks skip on a Sunday night would make the rest an hour late.
        before_s = np.minimum(times_s[:-1], times_s[1:])
        skipped = (steps == np.median(steps) + 3600) & may_be_skipped(before_s)
        problem = f'an hour is missing before {{cell}}{ZONE_HINT}, or else timezone = "UTC"'
        sheet.refuse(np.r_[False, skipped], column, problem)


def start_of_run_s(sheet: Sheet, stamps: Stamps, first_s: float, spec: TableFile) -> float:
    """Where the run starts, on the clock by which the file begins at `first_s`."""
    origin_s = first_s if stamps.dated else 0.0
    if spec.start is None:
        return origin_s
    cell = Column("start", 1, pa.array([spec.start.strip()]))
    try:
        start = read_stamps(sheet, cell, spec)
        start_s = float(utc_s(sheet, cell, start, spec.timezone)[0])
    except InputError:
        raise sheet.error(
            f'start = "{spec.start}" is not a time; write one like "2024-06-01 06:00" or "6h"'
        ) from None
    if not start.dated:
        if stamps.dated and ":" in spec.start:
            raise sheet.error(f'start = "{spec.start}" needs a date, as the rows have')
        return origin_s + start_s
    if not stamps.dated:
        raise sheet.error(
            f'start = "{spec.start}" is a date, but the rows have none; write "6h" or the like'
        )
    if stamps.yearless:
        day = start.wall_s[0] // DAY_S
        start_s += (moved_into_year(day, first_s // DAY_S) - day) * DAY_S
    if spec.timezone or (start.offset_s is None) == (stamps.offset_s is None):
        return start_s
    if stamps.offset_s is None:
        raise sheet.error(
            f'start = "{spec.start}" has a zone, but the rows have none; set timezone'
        )
    return start_s - float(stamps.offset_s[np.abs(stamps.wall_s - start_s).argmin()])
