"""Tell from a file's first rows which layout it has, and what each column is for."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from voltfed.arrays import Floats
from voltfed_runner.profiles.by_columns import counts_rows, has_numbers, series_of
from voltfed_runner.profiles.channels import read_channel, read_direction
from voltfed_runner.profiles.meters import Directory, meter_rank, plain_name
from voltfed_runner.profiles.numbers import is_numeric
from voltfed_runner.profiles.sheet import Column, Sheet, labels, names_time
from voltfed_runner.profiles.stamps import DAY_S, read_stamps
from voltfed_runner.profiles.times import (
    at_midnight,
    holds_dates,
    holds_stamps,
    interval_of,
    marks_end,
    names_end,
    time_columns,
)
from voltfed_runner.profiles.units import Quantity, unit_in
from voltfed_runner.scenario.profiles import Profile

_CLOCK = r"\d\d?[:h]\d\d(?::\d\d)?(?:\s*[ap]m)?|\d\d?\s*[ap]m"
_CLOCK_HEADING = re.compile(rf"(\D*?)({_CLOCK})(\s*(?:-|\u2013|to)\s*(?:{_CLOCK}))?(|\D.*)")
_NUMBERED_HEADING = re.compile(r"(\D*?)(\d+)()(\D*)")
_INTERVAL_WORD = re.compile(r"h|hh|he|hr|hour|hora|p|sp|period|i|int|interval|t|v|value|q|qh|k?wh?")
_CHANNEL_WORDS = {"channel", "register", "suffix", "obis", "direction", "flow", "uom"}
_REMARK_WORDS = {
    "quality",
    "status",
    "flag",
    "note",
    "notes",
    "comment",
    "remark",
    "tariff",
    "name",
}
_VALUE_WORDS = {
    "value",
    "reading",
    "read",
    "quantity",
    "amount",
    "energy",
    "power",
    "demand",
    "load",
    "wert",
    "valeur",
    "valor",
}

Family = dict[Column, re.Match[str]]


@dataclass(frozen=True, eq=False)
class Intervals:
    """The K columns of a day's readings, for each of C channels."""

    columns: list[Column]
    """C times K, one channel after another."""
    since_midnight_s: Floats
    """(K,) the start of each, or its end if `marks_end`."""
    marks_end: bool
    by_clock: bool
    """Whether these are times on the wall clock, and not counted on from midnight."""
    words: list[str]
    """What each channel's headings say besides, such as "kWh"."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A layout in which each row belongs to one meter."""

    meter: Column | None
    channels: list[Column]
    """Those that say what a row's numbers are, such as "import" or "kvarh"."""
    clock: list[Column]
    values: list[Column]
    marks_end: bool
    intervals: Intervals | None = None
    """Given if a row is a whole day."""


def find_rows(head: Sheet, directory: Directory, spec: Profile) -> Rows | None:
    """None if the file has a column for each meter."""
    if spec.layout == "columns":
        return None
    named = [c for c in head.columns if directory.knows(series_of(c, directory, spec).meter)]
    dates = [
        c for c in head.columns if holds_dates(c) or (names_time(c.heading) and at_midnight(c))
    ]
    timed = _interval_headings(head) if spec.layout != "readings" else []
    rest = [column for column in head.columns if not any(column in family for family in timed)]
    meter = _meter_column(replace(head, columns=rest), directory, spec)
    channels = [c for c in rest if c is not meter and _holds_channels(c, spec)]
    if channels and not _repeats_times(head, meter):
        channels = [column for column in channels if not _is_measurement(column, spec)]
    if spec.channel_column:
        channels = list(
            dict.fromkeys([*channels, head.find(spec.channel_column, "channel_column")])
        )
    rest = [column for column in rest if column is not meter and column not in channels]
    if timed and (spec.layout == "days" or _is_days(timed[0], dates, rest, meter, named)):
        intervals = _intervals(head, timed, spec)
        if not rest:
            raise head.error("a row for each meter and day needs a column of dates")
        clock = time_columns(
            replace(head, columns=rest), spec.model_copy(update={"interval": None})
        )
        return Rows(meter, channels, clock, intervals.columns, intervals.marks_end, intervals)
    if spec.layout == "days":
        raise head.error('layout = "days", but no columns are headed as times of day or numbered')
    if not (spec.layout or spec.meter_column or spec.channel_column):
        by_channel = channels and spec.unit != "multiplier"
        if any(map(has_numbers, named)) or not (meter or by_channel):
            return None
    rest = [c for c in head.columns if c is not meter and c not in channels]
    if not (clock := time_columns(replace(head, columns=rest), spec)):
        if spec.layout or spec.meter_column or spec.channel_column:
            raise head.error("a row for each reading needs a column of times; set time_column")
        return None
    values = _value_columns(head, [column for column in rest if column not in clock], spec)
    return Rows(meter, channels, clock, values, marks_end(clock, spec))


def _meter_column(head: Sheet, directory: Directory, spec: Profile) -> Column | None:
    """The column whose cells are the most often known as meters, or else that is headed as one."""
    if spec.meter_column:
        return head.find(spec.meter_column, "meter_column")
    scores = {}
    numeric = [column for column in head.columns if is_numeric(column)]
    for column in head.columns:
        cells, rank = [plain_name(cell) for cell in column.sample()], meter_rank(column)
        known = sum(map(directory.knows, cells))
        if column in numeric:  # it must be told from a column of values
            whole = all(cell.removesuffix(".0").isdecimal() for cell in cells if cell)
            listed = 2 * sum(bool(directory.listed_as(cell)) for cell in cells) > len(cells)
            spare = len(numeric) > 1 or len(head.columns) < 3 or spec.layout == "days" or rank == 2
            labelled = rank == 2 or (rank and not column.words <= {"load"})
            if not (whole and spare and (listed or labelled)) or (
                rank < 2 and not listed and _is_index(column)
            ):
                continue
        if unit_in(column.heading).unit or spec.column in (column.name, column.stem):
            continue
        if names_time(column.heading) or (holds_stamps(column) and rank < 2 and not known):
            continue
        if (known or rank) and any(cells):
            scores[column] = (known, rank)
    best = [column for column in scores if scores[column] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0] and best[0].sample() != best[1].sample():
        raise head.error(f"{labels(best)} could each name the meter; set meter_column")
    return best[0] if best else None


def _is_index(column: Column) -> bool:
    return len(column.cells) > 3 and counts_rows(column)


def _holds_channels(column: Column, spec: Profile) -> bool:
    if column.words & _CHANNEL_WORDS and not column.words & _VALUE_WORDS:
        whole_or_words = not any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in column.sample())
        return whole_or_words and not read_channel(column.heading).to_kilo
    if (
        column.words & _REMARK_WORDS
        or not column.is_text
        or (has_numbers(column) and not column.matches(r".*\.\d+\..*").any())
    ):
        return False
    cells = set(column.sample()) - {""}
    telling = [c for c in cells if c.lower() in spec.channels or read_channel(c).is_power]
    return bool(cells) and 3 * len(telling) >= len(cells)


def _repeats_times(head: Sheet, meter: Column | None) -> bool:
    keys = [c for c in head.columns if c is meter or names_time(c.heading) or holds_stamps(c)]
    table = pa.table({str(column.number): column.cells for column in keys})
    return not keys or len(table.group_by(table.column_names).aggregate([])) < len(head.rows)


def _is_measurement(column: Column, spec: Profile) -> bool:
    """Such as a wind's direction: it changes from row to row, and names no channel."""
    cells = {cell.lower() for cell in column.sample()} - {""}
    telling = (
        c in spec.channels or read_channel(c).is_power or read_direction(c).flow for c in cells
    )
    return len(cells) > 1 and not all(telling)


def _value_columns(head: Sheet, rest: list[Column], spec: Profile) -> list[Column]:
    said = {column: read_channel(column.heading, spec.channels) for column in rest}
    powers = [c for c in rest if said[c].is_power and (has_numbers(c) or not any(c.sample()))]
    real = [column for column in powers if said[column].quantity in (None, Quantity.REAL)]
    beside = [column for column in powers if column not in real]
    if spec.column:
        chosen = head.find(spec.column, "column")
        return [chosen] if spec.match else [chosen, *(c for c in beside if c is not chosen)]
    if real:
        return powers
    numbers = [c for c in rest if has_numbers(c) and c not in powers and not names_time(c.heading)]
    numbers = [
        c for c in numbers if said[c].quantity is None and (c.heading or not counts_rows(c))
    ] or numbers
    numbers = [column for column in numbers if not meter_rank(column)] or numbers
    numbers = [column for column in numbers if column.words & _VALUE_WORDS] or numbers
    if len(numbers) > 1:
        raise head.error(f"{labels(numbers)} could each hold the readings; set column")
    if not numbers + beside:
        raise head.error(f"there is no column of values among {labels(head.columns)}")
    return numbers + beside


def _interval_headings(head: Sheet) -> list[Family]:
    """The largest families of headings that differ only in a time of day, or else in a number.

    There is one for each channel, as with "00:00 kW" and "00:00 kvar".
    """
    for pattern in _CLOCK_HEADING, _NUMBERED_HEADING:
        families: dict[tuple[str, str], Family] = {}
        for column in head.columns:
            if match := pattern.fullmatch(column.name):
                families.setdefault((match[1], match[4]), {})[column] = match
        filled = [f for f in families.values() if len(f) > 1 and any(map(has_numbers, f))]
        if filled := [f for f in filled if read_channel(_words(f)).quantity is not Quantity.OTHER]:
            numbers = [match[2] for match in max(filled, key=len).values()]
            return [f for f in filled if [match[2] for match in f.values()] == numbers]
    return []


def _words(timed: Family) -> str:
    match = next(iter(timed.values()))
    return f"{match[1]} {match[4]}"


def _is_days(
    timed: Family,
    dates: list[Column],
    rest: list[Column],
    meter: Column | None,
    named: list[Column],
) -> bool:
    """Numbered columns may also be meters, in a file with a row for each time."""
    first = next(iter(timed.values()))
    if first.re is _CLOCK_HEADING:
        return True
    numbers = [int(match[2]) for match in timed.values()]
    counted = numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    has_clock = any(holds_stamps(column) and column not in dates for column in rest)
    if not (counted or _as_clock(timed)) or not dates or has_clock:
        return False
    worded = _INTERVAL_WORD.fullmatch(first[1].strip(" _-.#"))
    return bool(meter) or (not named and (bool(worded) or len(numbers) in (24, 48, 96)))


def _as_clock(timed: Family) -> bool:
    """Whether the numbers are times without a colon: 0030, 0100 and so on."""
    digits = [match[2] for match in timed.values()]
    steps = np.diff([int(number) for number in digits])
    return all(re.fullmatch(r"[0-2]\d[0-5]\d", number) for number in digits) and (steps != 1).any()


def _intervals(head: Sheet, families: list[Family], spec: Profile) -> Intervals:
    timed, words = families[0], list(map(_words, families))
    columns, matches = [column for family in families for column in family], list(timed.values())
    if matches[0].re is _NUMBERED_HEADING and not _as_clock(timed):
        since_s: Floats = np.arange(len(timed), dtype=float) * interval_of(head, len(timed), spec)
        return Intervals(columns, since_s, False, False, words)
    clocks = [re.sub(r"^(\d\d?)h?(\d\d)$", r"\1:\2", match[2]) for match in matches]
    headings = Column("the header", 0, pa.array(clocks))
    header = replace(head, rows=np.full(len(clocks), head.rows[0] - 1))
    since_s = read_stamps(header, headings, spec).wall_s
    if (np.diff(since_s) < -DAY_S / 2).sum() == 1 == (np.diff(since_s) < 0).sum():  # 23:30, 0:00
        since_s = since_s + DAY_S * np.r_[0, np.cumsum(np.diff(since_s) < 0)]
    order = np.argsort(since_s)
    columns, since_s = [list(family)[at] for family in families for at in order], since_s[order]
    if (twice := np.diff(since_s) == 0).any():
        raise head.error(
            f"two columns are for the time {columns[twice.argmax()].label}; if the clock changes "
            "for daylight saving, number the day's columns from 1, and set timezone"
        )
    if since_s[-1] % DAY_S == DAY_S - 60 and since_s[1] - since_s[0] > 60:  # 23:59 for 24:00
        since_s[-1] += 60
    closes_day = since_s[-1] == DAY_S and since_s[0] > 0
    ends = closes_day or names_end(Column(words[0], 0, headings.cells))
    ends = spec.time_marks == "end" if spec.time_marks else ends
    return Intervals(columns, since_s, ends and not matches[0][3], True, words)
