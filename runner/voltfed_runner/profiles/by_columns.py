"""The layout with a row for each time, and a column for each meter or each of its channels."""

import unicodedata
from dataclasses import replace

import numpy as np

from voltfed.errors import InputError
from voltfed_runner.profiles.channels import Channel, Flow, Quantity, read_channel, splits
from voltfed_runner.profiles.matching import Matching, match_meters
from voltfed_runner.profiles.meters import Directory, plain_name
from voltfed_runner.profiles.numbers import decimal_mark, is_numeric
from voltfed_runner.profiles.readings import PLAIN, Export, Readings, Series, read_values
from voltfed_runner.profiles.sheet import DATUM, Column, Sheet, Source, labels, names_time, stack
from voltfed_runner.profiles.times import holds_stamps, names_end, read_times, time_columns
from voltfed_runner.scenario.profiles import Profile


def read_by_columns(source: Source, directory: Directory, spec: Profile) -> tuple[Export, Matching]:
    head = source.head
    clock = time_columns(head, spec)
    if clock and spec.interval is not None and spec.unit != "kwh" and len(clock) == 1:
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
    # A power's time has always been its start, whatever the heading.
    ends = spec.unit == "kwh" and bool(clock) and names_end(clock[-1])
    ends = spec.time_marks == "end" if spec.time_marks else ends
    stamps, times_s = read_times(sheet, mark or ".", spec, ends)
    order = slice(None, None, 1 if times_s[0] <= times_s[-1] else -1)

    def error_at(at: int, one: Series | None, problem: str) -> InputError:
        row = np.arange(len(times_s))[order][at]
        if clock and not one:
            return sheet.error_at(row, sheet.columns[-1], problem)
        place = f"{head.path}, row {sheet.rows[row]}, {(one or series[-1]).label}"
        return InputError(f"{place}: {problem.replace('{cell}', 'this row')}")

    readings = Readings(series, times_s[order], values[:, order], error_at)
    return Export([readings], stamps, ends), matching


def series_of(column: Column, directory: Directory, spec: Profile) -> Series:
    """A heading as a meter and a channel: "mill export (kWh)" is the export of the meter "mill"."""
    name = plain_name(column.heading)
    if spec.unit == PLAIN:
        return Series(name, Channel(), f"column {column.label}", column.number)
    ways = [
        (name, ""),
        (column.stem, f"({column.unit})"),
        *splits(unicodedata.normalize("NFKC", name)),
    ]
    meter, words = next((way for way in ways if directory.knows(way[0])), ways[-1])
    bare = words.strip(" ()")
    channel = read_channel(spec.channels.get(bare, words))
    if name in spec.channels:
        channel = channel.then(read_channel(name, spec.channels))
    has_unit = channel.to_kilo and (
        channel.to_kilo == 1 or column.unit or not meter
    )  # not "site_w"
    if spec.unit == "multiplier" and not has_unit and name not in spec.channels:
        meter, channel = meter if directory.knows(meter) else column.stem, Channel()
    is_power = spec.unit != "multiplier" and channel.quantity not in (
        Quantity.FACTOR,
        Quantity.OTHER,
    )
    if is_power and column.unit in ("%", "pu", "p.u."):
        channel = Channel(Quantity.SHARE)
    return Series(meter, channel, f"column {column.label}", column.number)


def _offered(
    head: Sheet, clock: list[Column], directory: Directory, spec: Profile
) -> dict[Series, Column]:
    """The columns that may be values."""
    rest = [c for c in head.columns if c not in clock and not names_time(c.heading)]
    series = {column: series_of(column, directory, spec) for column in rest}
    if spec.column:
        columns = [column for column in rest if series[column].meter == spec.column]
        if len(columns) < 2 or any(column.name == spec.column for column in rest):
            columns = [head.find(spec.column, "column")]
        if columns[0] in clock:
            raise head.error(f'column = "{spec.column}" is the time, not a column of values')
    else:
        columns = [c for c in rest if directory.knows(series[c].meter) or has_numbers(c)] or rest
        columns = [c for c in columns if c.heading or not counts_rows(c)] or columns
        columns = [c for c in columns if not (_is_optional(series[c]) and _is_empty(c))] or columns
    if not columns:
        raise head.error(f"there is no column of values beside {labels(head.columns)}")
    offered = {series.get(c) or series_of(c, directory, spec): c for c in columns}
    if len(offered) == 1 and (one := next(iter(offered))).channel.to_kilo is None:
        # A lone column is what the scenario says it is, whatever words its heading has.
        keeps = one.quantity is Quantity.SHARE or columns[0].name in spec.channels
        if not keeps and one.quantity is not Quantity.FACTOR:
            return {replace(one, channel=replace(one.channel, quantity=None)): columns[0]}
    return offered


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
