"""Read a profile, check that it covers the run, and fill its gaps if the scenario allows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltfed.arrays import Floats
from voltfed.text import decode, read_bytes
from voltfed_runner.profiles.delimited import read_csv
from voltfed_runner.profiles.matching import match_columns
from voltfed_runner.profiles.numbers import decimal_mark, is_numeric, read_values
from voltfed_runner.profiles.sheet import Column, Sheet, check_size, read_parquet
from voltfed_runner.profiles.stamps import DAY_S
from voltfed_runner.profiles.table import SAME_TIME_S, ProfileTable
from voltfed_runner.profiles.times import read_times, time_columns
from voltfed_runner.scenario.profiles import Profile

_FILL = 'set gaps = "hold" or "interpolate"'


def read_profile(
    spec: Profile, elements: Sequence[str], duration_s: float, step_s: float
) -> ProfileTable:
    """The part of a profile that a run needs, for those of `elements` that follow it.

    `elements` are lower-case names such as "load.s1a". The run has a load step at each multiple
    of `step_s` below `duration_s`.
    """
    data = read_bytes(spec.file)
    if data.startswith(b"PAR1"):
        sheet = read_parquet(spec.file, data)
    else:
        sheet = read_csv(decode(data, spec.file, spec.encoding), spec)
    clock = time_columns(sheet, spec)
    followed = match_columns(sheet, clock, elements, spec)
    index = {column: at for at, column in enumerate(dict.fromkeys(followed.values()))}
    columns = list(index)
    mark = decimal_mark(sheet, columns, [column for column in clock if is_numeric(column)], spec)
    times_s = read_times(sheet, clock, mark, spec)
    values = np.column_stack([read_values(sheet, column, mark, spec) for column in columns])
    clock = clock or columns
    if times_s[0] > times_s[-1]:
        times_s, values = times_s[::-1], values[::-1]
        clock, columns = ([replace(c, cells=c.cells[::-1]) for c in cs] for cs in (clock, columns))
        sheet = replace(sheet, rows=sheet.rows[::-1])

    last_s = max(math.ceil(duration_s / step_s - 1e-9) - 1, 0) * step_s if step_s > 0 else 0.0
    steps = np.sort(np.diff(times_s))
    usual_s = float(steps[(len(steps) - 1) // 2]) if len(steps) else spec.interval or 0.0
    _check_cover(sheet, clock[-1], times_s, usual_s, last_s, spec)
    if spec.gaps == "error":
        used = slice(0, None) if spec.repeat else _window(times_s, last_s)
        _refuse_gaps(sheet, clock[-1], columns, times_s, values, usual_s, used)
    else:
        times_s, values = _fill_gaps(sheet, columns, times_s, values, usual_s, last_s, spec)
    if spec.repeat and usual_s:
        times_s, values = _repeat(sheet, times_s, values, usual_s, last_s)
    used = _window(times_s, last_s)
    return ProfileTable(
        elements=tuple(followed),
        column_of=np.array([index[column] for column in followed.values()], dtype=np.int64),
        times_s=times_s[used].copy(),
        values=values[used].copy(),
        unit=spec.unit,
        interpolate=spec.interpolate,
    )


def _window(times_s: Floats, last_s: float) -> slice:
    """From the last row at or before the run's start to the first at or after its last step."""
    first = np.searchsorted(times_s, SAME_TIME_S, "right") - 1
    return slice(int(first), int(np.searchsorted(times_s, last_s - SAME_TIME_S)) + 1)


def _check_cover(
    sheet: Sheet, clock: Column, times_s: Floats, usual_s: float, last_s: float, spec: Profile
) -> None:
    if times_s[0] > SAME_TIME_S:
        fix = (
            "set a later start"
            if spec.start
            else f'set start = "{times_s[0]:.15g}s" to begin there'
        )
        problem = f"the profile begins at {{cell}}, {_span(times_s[0])} after the run does; {fix}"
        raise sheet.error_at(0, clock, problem)
    end_s = times_s[-1] + usual_s  # the last row lasts as long as the others
    if last_s + SAME_TIME_S < end_s or last_s <= times_s[-1] or (spec.repeat and end_s > 0):
        return
    raise sheet.error_at(
        len(times_s) - 1,
        clock,
        f"the profile is too short: it ends {_span(end_s)} into the run, whose last step is at "
        f"{_span(last_s)}; shorten the run, or set repeat = true"
        if end_s > 0
        else f'the profile ends here, before start = "{spec.start}"',
    )


def _refuse_gaps(
    sheet: Sheet,
    clock: Column,
    columns: list[Column],
    times_s: Floats,
    values: Floats,
    usual_s: float,
    used: slice,
) -> None:
    steps = np.diff(times_s[used])
    if (long := steps > 1.5 * usual_s).any():
        raise sheet.error_at(
            used.start + long.argmax() + 1,
            clock,
            f"there is a gap of {_span(steps[long.argmax()])} before {{cell}}, where rows are "
            f"usually {_span(usual_s)} apart; add the rows, or {_FILL}",
        )
    missing = np.zeros(values.shape, dtype=bool)
    missing[used] = np.isnan(values[used])
    for column, bad in zip(columns, missing.T, strict=True):
        sheet.refuse(bad, column, f"a number is missing ({{cell}}); fill it in, or {_FILL}")


def _fill_gaps(
    sheet: Sheet,
    columns: list[Column],
    times_s: Floats,
    values: Floats,
    usual_s: float,
    last_s: float,
    spec: Profile,
) -> tuple[Floats, Floats]:
    """Fill empty cells, and add the missing rows where `at` would bridge them the other way."""
    grid_s = times_s
    if (spec.gaps == "interpolate") != spec.interpolate and usual_s:
        counts = np.maximum(np.round(np.diff(times_s) / usual_s), 1)
        check_size(sheet.path, int(counts.sum()), len(columns))
        rows = np.r_[0, np.cumsum(counts)]
        grid_s = np.interp(np.arange(rows[-1] + 1), rows, times_s)
    filled = np.empty((len(grid_s), len(columns)))
    used = np.arange(len(times_s))[slice(None) if spec.repeat else _window(times_s, last_s)]
    for at, column in enumerate(columns):
        known = np.flatnonzero(np.isfinite(values[:, at]))
        if not len(known) or known[0] > used[0]:
            raise sheet.error_at(used[0], column, "a number is missing, with none before it")
        if spec.gaps == "interpolate":
            if known[-1] < used[-1]:
                raise sheet.error_at(
                    known[-1] + 1, column, "a number is missing, with none after it"
                )
            filled[:, at] = np.interp(grid_s, times_s[known], values[known, at])
        else:
            latest = np.searchsorted(times_s[known], grid_s + SAME_TIME_S, "right") - 1
            filled[:, at] = values[known[np.maximum(latest, 0)], at]
    return grid_s, filled


def _repeat(
    sheet: Sheet, times_s: Floats, values: Floats, usual_s: float, last_s: float
) -> tuple[Floats, Floats]:
    period_s = times_s[-1] - times_s[0]
    if usual_s < DAY_S and period_s % DAY_S == 0:  # 24:00 closes the day that 00:00 opened
        times_s, values = times_s[:-1], values[:-1]
    else:
        period_s += usual_s
    count = int((last_s - times_s[0]) // period_s) + 2
    check_size(sheet.path, count * len(times_s), values.shape[1])
    return (times_s + period_s * np.arange(count)[:, None]).ravel(), np.tile(values, (count, 1))


def _span(seconds: float) -> str:
    for unit, size in (("d", 3 * DAY_S), ("h", 3600.0), ("min", 60.0)):
        if seconds >= size:
            return f"{seconds / min(size, DAY_S):g} {unit}"
    return f"{seconds:g} s"
