"""Dates whose year means nothing: it is left out, or each month is from another."""

import numpy as np

from voltfed.arrays import Floats, Ints

_LEAP_YEAR = 2000


def _parts(days: Floats) -> tuple[Ints, Ints, Ints]:
    """Years since 1970, and months and days from 0."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return *np.divmod(months.astype(np.int64), 12), (dates - months).astype(np.int64)


def _days(years: Ints, months: Ints, days: Ints) -> Floats:
    first = (12 * years + months).astype("datetime64[M]").astype("datetime64[D]")
    return first.astype(float) + days


def in_one_year(days: Floats) -> Floats:
    """Days since 1970, with the same months and days following each other from one year on. That is
    a leap year only if they have a 29 February."""
    _, month, day = _parts(days)
    turns = np.r_[0, np.cumsum((month[:-1] == 11) & (month[1:] == 0))]
    leaps = turns[(month == 1) & (day == 28)]
    first = _LEAP_YEAR - leaps[0] if leaps.size else _LEAP_YEAR + 1
    return _days(first - 1970 + turns, month, day)


def is_typical_year(days: Floats) -> bool:
    """The year jumps, but only where the calendar otherwise goes on."""
    changes = np.flatnonzero(np.diff(_parts(days)[0]))
    if not 0 < 2 * len(changes) < len(days):
        return False
    steps = np.diff(in_one_year(days))[changes]
    return bool(np.isin(steps, (0, 1)).all() and (abs(np.diff(days)[changes]) > 300).any())


def moved_into_year(day: float, first_day: float) -> float:
    """The same date in the year that begins at `first_day`."""
    years, month, own = _parts(np.array([day, first_day]))
    candidates = _days(years[1] + np.arange(2), month[:1], own[:1])
    return float(candidates[int(candidates[0] < first_day)])
