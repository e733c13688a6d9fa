"""The layouts with a row for each meter and time, or for each meter and day, in any order.

Each distinct time and each distinct meter is parsed once, and rows carry only their codes: a year
of 1,000 meters has 17 million rows, but only 17,520 times.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from voltfed.arrays import Bools, Floats, Ints
from voltfed.errors import InputError
from voltfed_runner.profiles.channels import read_channel, read_direction
from voltfed_runner.profiles.layout import Intervals, Rows
from voltfed_runner.profiles.matching import Matching, match_meters
from voltfed_runner.profiles.meters import Directory, plain_name
from voltfed_runner.profiles.numbers import decimal_mark, is_numeric
from voltfed_runner.profiles.readings import Export, Readings, Series, read_values, with_unit
from voltfed_runner.profiles.sheet import Column, Sheet, Source, check_size, stack
from voltfed_runner.profiles.stamps import DAY_S, Stamps
from voltfed_runner.profiles.times import check_order, stamps_of
from voltfed_runner.profiles.units import Channel, Flow, Quantity, unit_in
from voltfed_runner.profiles.zones import ZONE_HINT, is_skipped, localised_s, on_its_clock, passes_s
from voltfed_runner.scenario.profiles import Profile

_NEAR_CHANGE_S = 3 * 3600  # rows this near to a change of the clock show the order of a file
_REAL = (None, Quantity.REAL)
_SLOW_S = 300  # a meter that is read this seldom is due on the minute, and late by seconds


@dataclass(eq=False)
class _Block:
    """N rows of the file."""

    rows: Ints
    stream: Ints
    """(N,) each row's meter and channel, as a code."""
    time: Ints
    values: Floats
    """(V, N)"""


@dataclass(frozen=True, eq=False)
class _Place:
    """Finds the cell of a reading, for a message."""

    blocks: list[_Block]
    clock: Sheet
    """A row for each time."""

    def error(self, stream: int, time: int, column: Column, problem: str) -> InputError:
        """At the last row of that stream and time. `{first}` stands for the first's number."""
        rows = np.concatenate(
            [b.rows[(b.stream == stream) & (b.time == time)] for b in self.blocks]
        )
        cell = " ".join(str(c.cells[int(time)].as_py()) for c in self.clock.columns)
        problem = problem.replace("{cell}", f'"{cell}"').replace("{first}", str(rows[0]))
        return InputError(f"{self.clock.path}, row {rows[-1]}, column {column.label}: {problem}")


def read_by_rows(
    source: Source, layout: Rows, directory: Directory, spec: Profile
) -> tuple[Export, Matching]:
    head = source.head
    spec = on_its_clock(spec, head, layout.clock)
    mark = decimal_mark(head, layout.values, list(filter(is_numeric, layout.clock)), spec)
    blocks, keys, clock = _read_blocks(source, layout, mark, spec)
    streams = _streams(blocks, keys, layout)
    stamps = stamps_of(clock, mark or ".", spec)
    if stamps.lengths_s is not None:
        layout = replace(layout, marks_end=False)
    if (skipped := is_skipped(stamps, spec.timezone, layout.marks_end)).any():
        clock = _without_void_rows(blocks, clock, skipped & (not layout.intervals))
        stamps = stamps_of(clock, mark or ".", spec)
    times_s, clock = _time_axis(blocks, clock, stamps, layout, spec)
    place = _Place(blocks, clock)
    values, present = _scatter(place, streams, layout, stamps, spec)

    # From here on a row of `values` is a series, and `cell_of` leads back to its stream and column.
    per_row = len(layout.intervals.since_midnight_s) if layout.intervals else 1
    cell_of = {
        _series(names, at, layout, spec): (stream, at)
        for at in range(len(layout.values) // per_row)
        for stream, names in enumerate(streams)
    }
    slots = np.arange(len(times_s))
    if layout.intervals:
        by_day = values.reshape(-1, per_row, *present.shape).transpose(0, 2, 3, 1)
        values = by_day.reshape(*by_day.shape[:2], -1)
        times_s, slots = _day_slots(clock, times_s, layout.intervals, values, spec)
        values, present = values[:, :, slots], present[:, slots // per_row]
    has_values = ~np.isnan(np.fmax.reduce(values, axis=2))
    offered = [one for one, (stream, at) in cell_of.items() if has_values[at, stream]]
    matching = match_meters(head, offered or list(cell_of), directory, spec, by_rows=True)

    def error_at(own: Ints, first: Series, at: int, one: Series | None, problem: str) -> InputError:
        stream, column = cell_of[one or first]
        time, interval = divmod(slots[own[at]], per_row)
        is_value = one or layout.intervals
        where = layout.values[column * per_row + interval] if is_value else layout.clock[-1]
        return place.error(stream, time, where, f"for {(one or first).label}, {problem}")

    alike = defaultdict(list)
    patterns = [np.packbits(row).tobytes() for row in present]
    for one in cell_of:
        if one in matching.used:
            alike[patterns[cell_of[one][0]]].append(one)
    groups = []
    for series in alike.values():
        stream_of, column_of = np.array([cell_of[one] for one in series]).T
        own = np.flatnonzero(present[stream_of[0]])
        is_all = len(series) == values.shape[0] * values.shape[1]
        numbers = values.reshape(len(series), -1) if is_all else values[column_of, stream_of]
        numbers = numbers if len(own) == len(times_s) else numbers[:, own]
        groups.append(Readings(series, times_s[own], numbers, partial(error_at, own, series[0])))
    return Export(groups, stamps, layout.marks_end, layout.clock, spec.timezone), matching


def _read_blocks(
    source: Source, layout: Rows, mark: str | None, spec: Profile
) -> tuple[list[_Block], Sheet, Sheet]:
    """The blocks, and the distinct cells of streams and of times that their codes point to."""
    key_columns = [*filter(None, [layout.meter]), *layout.channels]

    def read(sheet: Sheet) -> tuple[_Block, Sheet, Sheet]:
        (keys, stream), (clock, time) = (
            _distinct(sheet, key_columns),
            _distinct(sheet, layout.clock),
        )
        values = read_values(sheet, layout.values, mark, spec)
        return _Block(sheet.rows.astype(np.uint32), stream, time, values), keys, clock

    blocks, *parts = zip(*source.map(read), strict=True)
    merged = []
    for name, sheets in zip(("stream", "time"), parts, strict=True):
        whole = stack(sheets)
        distinct, codes = _distinct(whole, whole.columns)
        ends = np.cumsum([len(sheet.rows) for sheet in sheets])
        for block, own in zip(blocks, np.split(codes, ends[:-1]), strict=True):
            setattr(block, name, own.take(getattr(block, name)))
        merged.append(distinct)
    return list(blocks), merged[0], merged[1]


def _distinct(sheet: Sheet, columns: list[Column]) -> tuple[Sheet, Ints]:
    """The first row with each combination of cells in `columns`, and each row's among those."""
    codes, count = np.zeros(len(sheet.rows), np.int32), 1
    for column in sheet.only(columns).columns:
        coded = column.cells.dictionary_encode(null_encoding="encode")
        if count > 1:
            pairs = codes.astype(np.int64) * len(coded.dictionary) + coded.indices.to_numpy()
            coded = pa.array(pairs).dictionary_encode()
        codes, count = coded.indices.to_numpy(), len(coded.dictionary)
    # Arrow numbers the cells as they first come, so each new code is the highest so far.
    first = np.searchsorted(np.maximum.accumulate(codes), np.arange(count, dtype=codes.dtype))
    return sheet.only(columns, first), codes.astype(np.min_scalar_type(count))


def _without_void_rows(blocks: list[_Block], clock: Sheet, skipped: Bools) -> Sheet:
    """Drop the empty rows at the `skipped` times. Returns the times that still have rows."""
    used = np.zeros(len(skipped), bool)
    for block in blocks:
        if (void := skipped[block.time] & np.isnan(block.values).all(axis=0)).any():
            block.rows, block.stream = block.rows[~void], block.stream[~void]
            block.time, block.values = block.time[~void], block.values[:, ~void]
        used[block.time] = True
    check_size(clock.path, int(used.sum()), 1)
    codes = (np.cumsum(used) - 1).astype(np.min_scalar_type(len(used)))
    for block in blocks:
        block.time = codes.take(block.time)
    return clock.only(clock.columns, np.flatnonzero(used))


def _streams(blocks: list[_Block], keys: Sheet, layout: Rows) -> list[tuple[str, ...]]:
    """The meter and the channel's words of each stream. Spellings of one are joined in `blocks`."""
    cells = [column.cells.cast(pa.string()).fill_null("").to_pylist() for column in keys.columns]
    if layout.meter:
        keys.refuse(np.array(cells[0]) == "", keys.columns[0], "the meter is missing")
    else:
        cells.insert(0, [""] * len(keys.rows))
    streams: dict[tuple[str, ...], int] = {}
    names = (tuple(map(plain_name, row)) for row in zip(*cells, strict=True))
    codes = np.array([streams.setdefault(name, len(streams)) for name in names])
    if len(streams) < len(codes):
        for block in blocks:
            block.stream = codes[block.stream]
    return list(streams)


def _series(names: tuple[str, ...], at: int, layout: Rows, spec: Profile) -> Series:
    """A stream's `at`-th column of values, or its `at`-th day's worth of columns."""
    meter, *words = names
    headings = layout.intervals.words if layout.intervals else [c.heading for c in layout.values]
    headed = [read_channel(heading.strip(), spec.channels) for heading in headings]
    channel = headed[at] if headed[at].unit else unit_in(headings[at]).then(headed[at])
    for column, word in zip(layout.channels, words, strict=True):
        if column.words & {"direction", "flow"}:
            channel = channel.then(read_direction(word))
    for word in sorted(words, key=spec.channels.__contains__):  # the scenario has the last word
        channel = channel.then(read_channel(word, spec.channels))
    if {Flow.IMPORT, Flow.EXPORT} <= {own.flow for own in headed if own.quantity in _REAL}:
        channel = channel.then(Channel(flow=headed[at].flow))  # whatever a row calls its "usage"
    channel = with_unit(
        channel, layout.values[at], spec, len(headings) == 1 and not layout.channels
    )
    parts = [f'meter "{meter}"'] * bool(meter) + [f'channel "{word}"' for word in words if word]
    if len(headings) > 1 or not (parts or layout.intervals):
        parts.append(f'column "{headings[at].strip()}"')
    return Series(meter, channel, ", ".join(parts) or "the meter")


def _time_axis(
    blocks: list[_Block], clock: Sheet, stamps: Stamps, layout: Rows, spec: Profile
) -> tuple[Floats, Sheet]:
    """The rising times, to which the blocks' codes then point, and a row that spells each.

    Where rows are days, these are their dates on the wall clock.
    """
    alone = early = late = stamps.wall_s
    if not layout.intervals:
        alone, early, late = passes_s(
            clock, clock.columns[-1], stamps, spec.timezone, layout.marks_end
        )
        if stamps.dated and (alone % 60).any() and _is_slow(blocks, alone):
            alone, early, late = (np.round(times / 60) * 60 for times in (alone, early, late))
    times_s, first, codes = np.unique(
        np.r_[alone, early, late], return_index=True, return_inverse=True
    )
    codes = codes.astype(np.min_scalar_type(len(times_s))).reshape(3, -1)
    passes = _passes(blocks, clock, stamps.wall_s, early != late) if (early != late).any() else {}
    for at, block in enumerate(blocks):
        spelled, block.time = block.time, codes[0].take(block.time)
        if at in passes:
            rows, which = passes[at]
            block.time[rows] = codes[which, spelled[rows]]
    clock = clock.only(clock.columns, first % len(alone))
    if not layout.intervals:
        check_order(clock, times_s, stamps, spec)
    return times_s, clock


def _is_slow(blocks: list[_Block], times_s: Floats) -> bool:
    own = np.unique(np.concatenate([times_s[block.time[block.stream == 0]] for block in blocks]))
    return len(own) > 1 and bool(np.median(np.diff(own)) >= 0.9 * _SLOW_S)


def _passes(
    blocks: list[_Block], clock: Sheet, wall_s: Floats, twice: Bools
) -> dict[int, tuple[Ints, Ints]]:
    """By block, the rows that share a time as the clock goes back, and their pass: 1 or 2.

    Only the order of a meter's rows can tell the passes apart.
    """
    changes_s = np.sort(wall_s[twice])
    change = np.minimum(np.searchsorted(changes_s, wall_s - _NEAR_CHANGE_S), len(changes_s) - 1)
    near = abs(changes_s[change] - wall_s) <= _NEAR_CHANGE_S
    parts = []
    for at, block in enumerate(blocks):
        rows = np.flatnonzero(near[block.time])
        parts.append(
            pd.DataFrame(
                {"block": at, "at": rows, "stream": block.stream[rows], "time": block.time[rows]}
            )
        )
    near_rows = pd.concat(parts, ignore_index=True)
    near_rows["wall_s"], near_rows["twice"] = wall_s[near_rows.time], twice[near_rows.time]
    near_rows["month"] = changes_s[change][near_rows.time] // (30 * 86400)
    steps = near_rows[~near_rows.twice].groupby(["stream", "month"]).wall_s.diff()
    rows = near_rows[near_rows.twice & near_rows.duplicated(["stream", "wall_s"], keep=False)]
    if len(rows) and (steps > 0).any() and (steps < 0).any():
        raise clock.error_at(
            rows.time.iloc[0],
            clock.columns[-1],
            "{cell} comes twice as the clock goes back, and the rows are in no order that tells "
            "which is first; export them in order of time, or with their offsets from UTC",
        )
    which = rows.groupby(["stream", "wall_s"]).cumcount(ascending=not (steps < 0).any()) % 2 + 1
    by_block = rows.assign(which=which).groupby("block")
    return {at: (own["at"].to_numpy(), own.which.to_numpy()) for at, own in by_block}


def _scatter(
    place: _Place, streams: list[tuple[str, ...]], layout: Rows, stamps: Stamps, spec: Profile
) -> tuple[Floats, Bools]:
    """(V, S, T) the values by column, stream and time, and (S, T) which of those have a row."""
    shape = len(streams), len(place.clock.rows)
    check_size(place.clock.path, shape[1], shape[0] * len(layout.values))
    values = np.full((len(layout.values), shape[0] * shape[1]), np.nan)
    present = np.zeros(values.shape[1], bool)

    def cells_of(block: _Block) -> Ints:
        return block.stream.astype(np.int64) * shape[1] + block.time

    for block in place.blocks:
        cells = cells_of(block)
        present[cells] = True
        for into, numbers in zip(values, block.values, strict=True):
            into[cells] = numbers
    # Exports that overlap repeat some rows. That is harmless while they agree.
    if np.count_nonzero(present) < sum(len(block.rows) for block in place.blocks):
        for block in place.blocks:
            cells = cells_of(block)
            for column, into, numbers in zip(layout.values, values, block.values, strict=True):
                empty = np.isnan(into[cells]) & ~np.isnan(numbers)
                into[cells[empty]] = numbers[empty]
                if (differs := abs(into[cells] - numbers) > 0).any():
                    stream, time = divmod(int(cells[differs.argmax()]), shape[1])
                    problem = _repeated(streams[stream][0], layout, stamps, spec)
                    raise place.error(stream, time, column, problem)
    for block in place.blocks:
        block.values = np.empty(0)
    return values.reshape(-1, *shape), present.reshape(shape)


def _repeated(meter: str, layout: Rows, stamps: Stamps, spec: Profile) -> str:
    owner = f'meter "{meter}"' if meter else "the meter"
    return (
        f"{owner} has another value for {{cell}} in row {{first}}; delete one, or if the rows are "
        "of different meters or channels, set meter_column or channel_column, or keep some with "
        "where" + ZONE_HINT * (stamps.is_local and not spec.timezone and not layout.intervals)
    )


def _day_slots(
    clock: Sheet, days_s: Floats, intervals: Intervals, values: Floats, spec: Profile
) -> tuple[Floats, Ints]:
    """The rising times of the days' intervals, and each one's index in (day, column)."""
    since_s = intervals.since_midnight_s
    step_s = since_s[1] - since_s[0]
    if intervals.by_clock or not spec.timezone:
        times_s = (days_s[:, None] + since_s).ravel()
        if spec.timezone:  # the column of an hour that clocks skip is no reading
            back_s = step_s * intervals.marks_end
            times_s = localised_s(times_s - back_s, spec.timezone)[0] + back_s
        lengths_s = np.full(len(days_s), DAY_S)
    else:
        midnights_s = localised_s(days_s, spec.timezone)[0]
        lengths_s = localised_s(days_s + DAY_S, spec.timezone)[0] - midnights_s
        times_s = (midnights_s[:, None] + since_s).ravel()
    beyond = (since_s - since_s[0] >= lengths_s[:, None]).ravel()
    filled = (np.nan_to_num(values) != 0).any(axis=(0, 1))
    if (beyond & filled).any():
        day, at = divmod(int((beyond & filled).argmax()), len(since_s))
        problem = f"the day {{cell}} has ended before its column {intervals.columns[at].label}"
        raise clock.error_at(day, clock.columns[-1], problem + ZONE_HINT * (not spec.timezone))
    slots = np.flatnonzero(~beyond & ~np.isnan(times_s))
    return times_s[slots], slots
