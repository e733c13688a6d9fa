"""Put readings on the run's clock: energies as powers, with no gaps, for as long as it lasts."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed_runner.profiles.readings import Export, Readings, Series
from voltfed_runner.profiles.sheet import Sheet, check_size
from voltfed_runner.profiles.stamps import DAY_S, spoken
from voltfed_runner.profiles.table import SAME_TIME_S
from voltfed_runner.profiles.times import start_of_run_s
from voltfed_runner.profiles.units import Quantity
from voltfed_runner.scenario.profiles import Profile

_GAP = 1.5  # rows further apart than this many usual intervals have one missing between them
_NEW_INTERVAL = 12  # so many equal gaps in a row are no losses: the meter's interval has changed
_REGISTER = 1000  # a running total is at least this many times its mean rise; no ramp is so flat
_LAST_MINUTE_S = 60  # a range may end on its last minute, as 00:00 to 00:59 does
MAX_MULTIPLIER, MAX_SUNS = 100.0, 2.0
_SUN = re.compile(r"irradian|radiation|einstrahlung|(?<![a-z])(ghi|dni|dhi|gti|poa)(?![a-z])", re.I)
_FILL = 'set gaps = "hold", "interpolate" or "zero"'


@dataclass(frozen=True, eq=False)
class Timeline:
    """S series without gaps, in kW, kvar or as they were, from the run's start to its end."""

    series: list[Series]
    times_s: Floats
    values: Floats
    """(S, T)"""
    filled: int


class Span(NamedTuple):
    """Of the whole file, on its own clock."""

    first_s: float
    end_s: float
    interval_s: float
    start_of_run_s: float


def timelines(
    head: Sheet, export: Export, spec: Profile, duration_s: float, step_s: float
) -> tuple[list[Timeline], Span]:
    usual = _usual_intervals(export.groups, spec)
    groups = [
        _as_powers(*pair, export.marks_end, spec) for pair in zip(export.groups, usual, strict=True)
    ]
    first_s, end_s = min(float(g.times_s[0]) for g in groups), max(map(_end_s, groups))
    origin_s = start_of_run_s(head, export.stamps, first_s, spec)
    groups = [replace(group, times_s=np.round(group.times_s - origin_s, 6)) for group in groups]
    first, last = min(groups, key=lambda group: group.times_s[0]), max(groups, key=_end_s)
    last_s = max(math.ceil(duration_s / step_s - 1e-9) - 1, 0) * step_s if step_s > 0 else 0.0
    if duration_s > 0 and (spec.average or spec.unit == "kwh"):
        last_s += step_s - 10 * SAME_TIME_S
    _check_cover(first, last, _end_s(last), last_s, spec)
    whole_s = float(first.times_s[0]), max(_end_s(last) - 10 * SAME_TIME_S, first.times_s[0])
    needed_s = whole_s if spec.repeat else (0.0, last_s)
    lines = [
        _timeline(head.path, *pair, needed_s, last_s, spec)
        for pair in zip(groups, usual, strict=True)
    ]
    return lines, Span(first_s, end_s, min(usual), origin_s)


def _ends_s(group: Readings) -> Floats:
    return group.times_s + (0 if group.lengths_s is None else group.lengths_s)


def _end_s(group: Readings) -> float:
    return float(_ends_s(group)[-1])


def _usual_intervals(groups: list[Readings], spec: Profile) -> list[float]:
    """Each group's own, unless it has too few readings to show one. Then it is the file's."""
    steps = [np.diff(group.times_s) for group in groups]
    if not len(steps[0]) and groups[0].lengths_s is not None:
        steps[0] = groups[0].lengths_s
    own = [float(np.partition(s, k := (len(s) - 1) // 2)[k]) if len(s) else 0.0 for s in steps]
    fullest = max(range(len(groups)), key=lambda at: len(steps[at]))
    span_s = np.ptp(groups[fullest].times_s) + own[fullest]
    return [
        spec.interval
        or (usual_s if len(s) > 2 or (len(s) + 1) * usual_s == span_s else own[fullest])
        for s, usual_s in zip(steps, own, strict=True)
    ]


def _as_powers(group: Readings, usual_s: float, marks_end: bool, spec: Profile) -> Readings:
    """In kW and kvar, at the start of each interval: power = energy / the interval's length."""
    values, times_s = group.values, group.times_s
    is_energy = np.array([_is_energy(one, spec) for one in group.series])
    if not usual_s and (is_energy.any() or marks_end):
        raise group.error_at(
            0, None, 'one time, {cell}, shows no interval; set interval = "30min" or the like'
        )
    for one, own in zip(group.series, values, strict=True):
        if one.channel.quantity is Quantity.SUN:  # a sensor reads a little below zero at night
            own[:] = np.where((own <= -99) | (own == 9999), np.nan, own.clip(0))
    to_kilo = np.array([one.channel.to_kilo or 1.0 for one in group.series])
    if (to_kilo != 1).any():
        values *= to_kilo[:, None]
    if spec.cumulative:
        group = _differences(group, is_energy, spec)
        return replace(group, lengths_s=_lengths_s(group, usual_s, marks_end=False))
    if spec.cumulative is None and spec.unit == "kwh" and is_energy.any():
        _refuse_totals(group, int(is_energy.argmax()))
    if spec.time_marks == "inside" and usual_s:
        group = replace(group, times_s=times_s - times_s[0] % usual_s)
    lengths_s = _lengths_s(group, usual_s, marks_end)
    if is_energy.any():
        np.multiply(values, 3600 / lengths_s, out=values, where=is_energy[:, None])
    if spec.unit == "multiplier":
        _refuse_large_multipliers(group, spec)
    return replace(group, times_s=group.times_s - lengths_s * marks_end, lengths_s=lengths_s)


def _lengths_s(group: Readings, usual_s: float, marks_end: bool) -> Floats:
    """For how long each row holds: as far as its neighbour, unless there is a gap between them."""
    steps = np.diff(group.times_s)
    if (stated_s := group.lengths_s) is not None:
        steps = np.append(steps, usual_s)
        slack_s = np.minimum(_LAST_MINUTE_S, stated_s / 2)
        lengths_s = np.where(steps <= stated_s + slack_s, steps, stated_s)
        lengths_s[-1] = max(lengths_s[-1], stated_s[-1])
        return lengths_s
    lengths_s = np.where((steps <= _GAP * usual_s) | _in_long_run(steps), steps, usual_s)
    if not len(steps):
        return np.array([usual_s])
    # The first or the last row lasts as long as the others.
    is_other_interval = _in_long_run(steps)[0 if marks_end else -1]
    edge_s = lengths_s[0 if marks_end else -1] if is_other_interval else usual_s
    return np.r_[edge_s, lengths_s] if marks_end else np.r_[lengths_s, edge_s]


def _refuse_large_multipliers(group: Readings, spec: Profile) -> None:
    for one, values in zip(group.series, group.values, strict=True):
        has_no_unit = not one.channel.unit and spec.scale == 1
        is_sun = one.channel.quantity is Quantity.SUN or (has_no_unit and _SUN.search(one.label))
        most, sizes = (MAX_SUNS, values) if is_sun else (MAX_MULTIPLIER, values * spec.scale)
        if (large := abs(sizes) > most).any():
            value, fix = sizes[large.argmax()], 'set column_unit = "W/m2"'
            raise group.error_at(
                int(large.argmax()),
                one,
                f'{value:g} is beyond {most:g} suns; {fix}, or "pu" for multipliers'
                if is_sun
                else f"{value:g} is beyond {most:g}, the largest multiplier; for an irradiance "
                f'{fix}, for kW set unit = "kw", and for anything else set scale',
            )


def _is_energy(one: Series, spec: Profile) -> bool:
    stated = one.channel.is_energy
    return one.quantity is not Quantity.FACTOR and (
        spec.unit == "kwh" if stated is None else stated
    )


def _in_long_run(steps: Floats) -> np.ndarray:
    edges = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1], True])
    return np.repeat(np.diff(edges) >= _NEW_INTERVAL, np.diff(edges))[: len(steps)]


def _refuse_totals(group: Readings, at: int) -> None:
    known = group.values[at][~np.isnan(group.values[at])]
    rises = np.diff(known)
    if len(rises) > 2 and (rises >= 0).all() and 0 < rises.mean() * _REGISTER < known[0]:
        raise group.error_at(
            0,
            group.series[at],
            "the energies only rise, as a register's running total does; set cumulative = true "
            "if they are one, and else cumulative = false",
        )


def _differences(group: Readings, is_energy: np.ndarray, spec: Profile) -> Readings:
    """Powers from running totals. A missing total loses no energy: its neighbours have it."""
    times_s, powers = group.times_s, group.values[:, 1:].copy()
    if len(times_s) < 2:
        raise group.error_at(0, None, "a running total needs a second reading after {cell}")
    for at in np.flatnonzero(is_energy):
        totals = group.values[at]
        if spec.gaps != "error" and (known := ~np.isnan(totals)).any():
            totals = np.interp(times_s, times_s[known], totals[known], np.nan, np.nan)
        powers[at] = np.diff(totals) * 3600 / np.diff(times_s)
        if (falls := powers[at] < 0).any():
            problem = "the running total falls, as when a meter is changed or rolls over"
            raise group.error_at(int(falls.argmax()) + 1, group.series[at], problem)
    return replace(group, times_s=times_s[:-1], values=powers)


def _check_cover(
    first: Readings, last: Readings, end_s: float, last_s: float, spec: Profile
) -> None:
    if (begin_s := first.times_s[0]) > SAME_TIME_S:
        fix = "set a later start" if spec.start else f'set start = "{begin_s:.15g}s" to begin there'
        if spec.time_marks is None:
            fix += ', or time_marks = "end" if each time ends its interval'
        problem = f"the profile begins at {{cell}}, {spoken(begin_s)} after the run does; {fix}"
        raise first.error_at(0, None, problem)
    if last_s + SAME_TIME_S < end_s or last_s <= last.times_s[-1] or (spec.repeat and end_s > 0):
        return
    raise last.error_at(
        len(last.times_s) - 1,
        None,
        f"the profile is too short: it ends {spoken(end_s)} into the run, which needs it at "
        f"{spoken(last_s)}; shorten the run, or set repeat = true"
        if end_s > 0
        else f'the profile ends here, before start = "{spec.start}"',
    )


def _timeline(
    path: Path,
    group: Readings,
    usual_s: float,
    needed_s: tuple[float, float],
    last_s: float,
    spec: Profile,
) -> Timeline:
    """The run needs values from 0 to `last_s`, and to repeat the file it needs all of that."""
    group = _padded(group, usual_s, needed_s, spec)
    times_s, values, filled = group.times_s, group.values, 0
    used = _window(times_s, needed_s, usual_s, spec)
    if spec.gaps == "error":
        _refuse_gaps(group, usual_s, used)
    else:
        filled = _count_missing(group, usual_s, used, needed_s)
        times_s, values = _fill_gaps(path, group, usual_s, spec)
    if spec.repeat and usual_s:
        times_s, values = _repeat(path, times_s, values, _end_s(group) - times_s[-1], last_s)
    used = _window(times_s, (0.0, last_s), usual_s, spec)
    return Timeline(group.series, times_s[used], values[:, used], filled)


def _padded(
    group: Readings, usual_s: float, needed_s: tuple[float, float], spec: Profile
) -> Readings:
    """With an empty reading at either end, if the meter begins late or ends early."""
    times_s = group.times_s
    if not usual_s:
        return group
    before = math.ceil((times_s[0] - needed_s[0] - SAME_TIME_S) / usual_s)
    after = math.floor((needed_s[1] + SAME_TIME_S - _end_s(group)) / usual_s) + 1
    if before <= 0 and after <= 0:
        return group
    if spec.gaps == "error":
        at, verb = (0, "begin only") if before > 0 else (len(times_s) - 1, "end already")
        raise group.error_at(at, None, f"the readings {verb} at {{cell}}; add the rows, or {_FILL}")
    head_s = [times_s[0] - before * usual_s] * (before > 0)
    tail_s = [_end_s(group) + (after - 1) * usual_s] * (after > 0)
    ends = len(head_s), len(tail_s)
    return replace(
        group,
        times_s=np.r_[head_s, times_s, tail_s],
        values=np.pad(group.values, ((0, 0), ends), constant_values=np.nan),
        lengths_s=np.pad(_ends_s(group) - times_s, ends, constant_values=usual_s),
    )


def _window(times_s: Floats, needed_s: tuple[float, float], usual_s: float, spec: Profile) -> slice:
    """From the last row at or before the start to the last that bears on the end."""
    first, last = np.searchsorted(times_s, np.add(needed_s, SAME_TIME_S), "right") - 1
    beyond_s = needed_s[1] - times_s[last]
    held = beyond_s <= SAME_TIME_S or (beyond_s < usual_s and not spec.interpolate)
    return slice(max(int(first), 0), int(last) + (1 if held else 2))


def _refuse_gaps(group: Readings, usual_s: float, used: slice) -> None:
    steps = np.diff(group.times_s[used])
    if (long := _rows_in_steps(group, usual_s)[used][: len(steps)] > 1).any():
        raise group.error_at(
            used.start + int(long.argmax()) + 1,
            None,
            f"there is a gap of {spoken(steps[long.argmax()])} before {{cell}}, where rows are "
            f"usually {spoken(usual_s)} apart; add the rows, or {_FILL}",
        )
    if (missing := np.isnan(group.values[:, used])).any():
        at, row = np.unravel_index(missing.argmax(), missing.shape)
        more = f" ({missing.sum() - 1:,} more are too)" if missing.sum() > 1 else ""
        problem = f"a number is missing{more}; fill it in, or {_FILL}"
        raise group.error_at(used.start + int(row), group.series[at], problem)


def _rows_in_steps(group: Readings, usual_s: float) -> Floats:
    """How many rows each step from one to the next stands for: itself, and those that are
    absent."""
    gaps_s = group.times_s[1:] - _ends_s(group)[:-1]
    absent = np.maximum(np.round(gaps_s / (usual_s or 1)), 1)
    return 1 + np.where(gaps_s > usual_s / 100, absent, 0)


def _count_missing(
    group: Readings, usual_s: float, used: slice, needed_s: tuple[float, float]
) -> int:
    """Empty cells and absent rows, among those that the run needs."""
    times_s, values = group.times_s[used], group.values[:, used]
    place = np.r_[0, np.cumsum(_rows_in_steps(group, usual_s))][used]
    first, last = np.floor(np.interp(needed_s, times_s, place) + 1e-9)
    inside = (place >= first) & (place <= last)
    absent = int(last - first + 1 - inside.sum())
    return absent * len(values) + int(np.isnan(values).sum(axis=0)[inside].sum())


def _fill_gaps(path: Path, group: Readings, usual_s: float, spec: Profile) -> tuple[Floats, Floats]:
    """Fill empty cells, and add the missing rows where the table would bridge them another way.

    Before a series' first number and after its last, the nearest one holds.
    """
    times_s, values = group.times_s, group.values
    place = np.arange(len(times_s))
    if spec.gaps != ("interpolate" if spec.interpolate else "hold"):
        counts = _rows_in_steps(group, usual_s)
        check_size(path, int(counts.sum()) + 1, len(values))
        place = np.r_[0, np.cumsum(counts)].astype(np.int64)
    grid_s, filled = times_s, values
    if place[-1] >= len(times_s):
        gaps = np.flatnonzero(np.diff(place) > 1)  # each begins where the row before it ends
        knots = np.insert(place, gaps + 1, place[gaps] + 1)
        knots_s = np.insert(times_s, gaps + 1, _ends_s(group)[gaps])
        grid_s = np.interp(np.arange(place[-1] + 1), knots, knots_s)
        filled = np.full((len(values), len(grid_s)), np.nan)
        filled[:, place] = values
    for one, row in zip(group.series, filled, strict=True):
        if not (missing := np.isnan(row)).any():
            continue
        known = np.flatnonzero(~missing)
        if spec.gaps == "zero":
            row[missing] = float(one.quantity is Quantity.FACTOR)
        elif not len(known):
            raise group.error_at(0, one, "a number is missing, and so are all the others")
        elif spec.gaps == "interpolate":
            row[missing] = np.interp(grid_s[missing], grid_s[known], row[known])
        else:
            row[missing] = row[
                known[np.maximum(np.searchsorted(known, np.flatnonzero(missing)) - 1, 0)]
            ]
    return grid_s, filled


def _repeat(
    path: Path, times_s: Floats, values: Floats, last_length_s: float, last_s: float
) -> tuple[Floats, Floats]:
    period_s = times_s[-1] - times_s[0]
    if period_s and last_length_s < DAY_S and period_s % DAY_S == 0:  # 24:00 closes the day
        times_s, values = times_s[:-1], values[:, :-1]
    else:
        period_s += last_length_s
    count = int((last_s - times_s[0]) // period_s) + 2
    check_size(path, count * len(times_s), len(values))
    return (times_s + period_s * np.arange(count)[:, None]).ravel(), np.tile(values, count)
