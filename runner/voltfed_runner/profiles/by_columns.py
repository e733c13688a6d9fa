"""The layout with a row for each time, and a column for each meter or each of its channels."""

import unicodedata
from dataclasses import replace

import numpy as np

from voltfed.errors import InputError
from voltfed_runner.profiles.channels import read_channel, splits
from voltfed_runner.profiles.matching import Matching, match_meters
from voltfed_runner.profiles.meters import Directory, plain_name
from voltfed_runner.profiles.numbers import decimal_mark, is_numeric
from voltfed_runner.profiles.readings import (
    METERED,
    Export,
    Readings,
    Series,
    read_values,
    with_unit,
)
from voltfed_runner.profiles.sheet import (
    DATUM,
    Column,
    Sheet,
    Source,
    check_size,
    labels,
    names_time,
    stack,
)
from voltfed_runner.profiles.stamps import Stamps
from voltfed_runner.profiles.times import (
    check_order,
    holds_stamps,
    marks_end,
    stamps_of,
    time_columns,
)
from voltfed_runner.profiles.units import NO_POWER, WANTED, Channel, Flow, Quantity, unit_in
from voltfed_runner.profiles.zones import ZONE_HINT, is_skipped, may_be_skipped, on_its_clock, utc_s
from voltfed_runner.scenario.profiles import Profile


def read_by_columns(source: Source, directory: Directory, spec: Profile) -> tuple[Export, Matching]:
    head = source.head
    clock = time_columns(head, spec)
    spec = on_its_clock(spec, head, clock)
    if spec.interval and spec.unit != "kwh" and len(clock) == 1 and len(head.rows) > 1:
        raise head.error(f"column {clock[0].label} gives the times, so leave interval out")
    offered = _offered(head, clock, directory, spec)
    matching = match_meters(head, list(offered), directory, spec, by_rows=False)
    series = [one for one in offered if one in matching.used]
    columns = [offered[one] for one in series]
    mark = decimal_mark(head, columns, list(filter(is_numeric, clock)), spec)
    blocks = source.map(lambda block: (block.only(clock), read_values(block, columns, mark, spec)))
    sheet = stack([times for times, _ in blocks])
    values = np.concatenate([numbers for _, numbers in blocks], axis=1)
    if len(head.columns) == 1 and not clock:
        _refuse_blank_rows(sheet)
    # A power's time is its start, whatever the heading.
    ends = marks_end(clock if spec.unit in ("kwh", "price") else [], spec)
    if clock:
        stamps = stamps_of(sheet, mark or ".", spec)
        ends &= stamps.lengths_s is None
        if (void := np.isnan(values).all(axis=0)).any():
            kept = np.flatnonzero(~(void & is_skipped(stamps, spec.timezone, ends)))
            check_size(head.path, len(kept), 1)
            sheet, values = sheet.only(sheet.columns, kept), values[:, kept]
            stamps = stamps_of(sheet, mark or ".", spec)
        times_s = utc_s(sheet, sheet.columns[-1], stamps, spec.timezone, ends)
        if stamps.offset_s is not None and (np.diff(times_s) < 0).any():  # zones leave no doubt
            kept = np.argsort(times_s, kind="stable")
            sheet, values, times_s = sheet.only(sheet.columns, kept), values[:, kept], times_s[kept]
            stamps = stamps_of(sheet, mark or ".", spec)
        check_order(sheet, times_s, stamps, spec)
    else:
        times_s = (np.arange(len(sheet.rows), dtype=float) + ends) * (spec.interval or 0.0)
        stamps = Stamps(times_s, dated=False)
    order = slice(None, None, 1 if times_s[0] <= times_s[-1] else -1)

    def error_at(at: int, one: Series | None, problem: str) -> InputError:
        row = np.arange(len(times_s))[order][at]
        if clock and not one:
            return sheet.error_at(row, sheet.columns[-1], problem)
        if stamps.is_local and not spec.timezone and may_be_skipped(times_s[[row]])[0]:
            problem += ZONE_HINT
        place = f"{head.path}, row {sheet.rows[row]}, {(one or series[-1]).label}"
        return InputError(f"{place}: {problem.replace('{cell}', 'this row')}")

    lengths_s = None if stamps.lengths_s is None else stamps.lengths_s[order]
    readings = Readings(series, times_s[order], values[:, order], error_at, lengths_s)
    return Export([readings], stamps, ends, clock, spec.timezone), matching


def series_of(column: Column, directory: Directory, spec: Profile, is_only: bool = False) -> Series:
    """A heading as a meter and a channel: "mill export (kWh)" is the export of the meter "mill"."""
    meter, channel = plain_name(column.heading), Channel()
    if spec.unit in METERED:
        meter, channel = _meter_and_channel(column, directory, spec)
    elif spec.unit in WANTED:
        channel = unit_in(column.heading, WANTED[spec.unit])
    if spec.unit in (*METERED, *WANTED):
        is_share = column.unit in ("%", "pu", "p.u.") and spec.unit != "multiplier"
        if is_share and channel.quantity not in (Quantity.FACTOR, Quantity.OTHER):
            channel = Channel(Quantity.SHARE, unit=column.unit)
        channel = with_unit(channel, column, spec, is_only)
    return Series(meter, channel, f"column {column.label}", column.number)


def _meter_and_channel(column: Column, directory: Directory, spec: Profile) -> tuple[str, Channel]:
    """The longest part of the heading that is a known meter, or else the shortest that is no
    channel's words; and what the rest says, or the scenario's `channels`."""
    name = plain_name(column.heading)
    ways = [
        (name, ""),
        (column.stem, f"({column.unit})"),
        *splits(unicodedata.normalize("NFKC", name)),
    ]
    meter, words = next((way for way in ways if directory.knows(way[0])), ways[-1])
    channel = read_channel(spec.channels.get(words.strip(" ()"), words))
    unit = Channel() if directory.knows(meter) else unit_in(column.heading)
    if unit.unit and (unit.quantity in NO_POWER or not channel.unit):  # as in "Load [MW] - North"
        channel = replace(unit, flow=channel.flow)
    if name in spec.channels:
        return meter, channel.then(read_channel(name, spec.channels))
    is_name = channel.unit in ("W", "VA", "var") and meter and not (column.unit or unit.unit)
    if spec.unit == "multiplier" and (is_name or not channel.unit):  # as "site_w" is
        return meter if directory.knows(meter) else column.stem, Channel()
    return meter, channel


def _offered(
    head: Sheet, clock: list[Column], directory: Directory, spec: Profile
) -> dict[Series, Column]:
    """The columns that may be values: the one that is named, with its meter's other channels; or
    else those that hold numbers."""
    rest = [c for c in head.columns if c not in clock and not names_time(c.heading)]
    if spec.unit in WANTED and (unit := _unit_column(head)):
        rest = [c if unit_in(c.heading).unit else replace(c, known_unit=unit) for c in rest]
    series = {column: series_of(column, directory, spec) for column in rest}
    if spec.column:
        columns = [column for column in rest if series[column].meter == spec.column]
        if len(columns) < 2 or any(column.name == spec.column for column in rest):
            named = head.find(spec.column, "column")
            columns = [next((c for c in rest if c.number == named.number), named)]
        if columns[0] in clock:
            raise head.error(f'column = "{spec.column}" is the time, not a column of values')
    else:
        columns = [c for c in rest if directory.knows(series[c].meter) or has_numbers(c)] or rest
        columns = [c for c in columns if c.heading or not counts_rows(c)] or columns
        columns = [c for c in columns if not (_is_optional(series[c]) and _is_empty(c))] or columns
    if not columns:
        raise head.error(f"there is no column of values beside {labels(head.columns)}")
    offered = {series_of(c, directory, spec, len(columns) == 1): c for c in columns}
    possible = [one for one in offered if one.channel.fits or not one.channel.unit]
    is_the_one = len(possible) == 1 and possible[0].channel.fits
    if is_the_one and not any(directory.knows(one.meter) for one in offered):
        offered = {possible[0]: offered[possible[0]]}
    if len(offered) == 1 and (one := next(iter(offered))).channel.to_kilo is None:
        # A lone column is what the scenario says it is, whatever words its heading has.
        keeps = one.quantity is Quantity.SHARE or columns[0].name in spec.channels
        if not keeps and one.quantity is not Quantity.FACTOR:
            return {replace(one, channel=replace(one.channel, quantity=None)): columns[0]}
    return offered


def _unit_column(head: Sheet) -> str:
    """The unit that such a column gives every row."""
    for column in (c for c in head.columns if c.name in ("unit", "units", "uom") and c.is_text):
        units = sorted(set(column.cells.unique().to_pylist()) - {""})
        if len(units) > 1:
            raise head.error(f"column {column.label} has several units; keep one with where")
        if units and unit_in(units[0], Quantity.REAL).unit:
            return str(units[0])
    return ""


def _is_optional(one: Series) -> bool:
    """An export may have an empty column for each channel that a meter lacks."""
    return one.quantity is not Quantity.REAL or one.channel.flow is Flow.EXPORT


def _is_empty(column: Column) -> bool:
    return not any(column.cells.cast("string").to_pylist())


def has_numbers(column: Column) -> bool:
    """False for a column of remarks, a column of times, or an empty one."""
    if not column.is_text:
        return True
    numbers = (DATUM.fullmatch(cell) and ":" not in cell for cell in column.sample())
    return any(numbers) and not holds_stamps(column)


def counts_rows(column: Column) -> bool:
    """True for the index that pandas and R write."""
    top = [str(cell).removesuffix(".0") for cell in column.cells[:50].to_pylist()]
    return any(top == [str(first + at) for at in range(len(top))] for first in (0, 1))


def _refuse_blank_rows(sheet: Sheet) -> None:
    spacing = np.diff(sheet.rows)
    if len(spacing) and (blank := spacing > spacing.min()).any():
        raise InputError(
            f"{sheet.path}, row {sheet.rows[blank.argmax()] + 1}, column 1: without a time "
            "column, a blank row could be a missing value; delete it, or write NaN in it"
        )
