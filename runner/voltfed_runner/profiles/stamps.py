"""Read dates, times of day and time zones, as people and programs spell them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Floats
from voltfed_runner.profiles.calendars import in_one_year, is_typical_year
from voltfed_runner.profiles.sheet import TIME_UNITS, Column, Sheet
from voltfed_runner.scenario.profiles import TableFile

DAY_S = 86400.0

_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\b\.?)?|\d\d?\s*[ap]\.?m\b\.?"
_STAMP = rf"(?is)^(?P<date>.*?)(?:(?:^|[\st_,]+)(?P<clock>{_CLOCK})\s*(?P<zone>.*))?$"
_COMPACT = r"(?i)^((?:19|20)\d{6})[t _:]?(\d\d)(\d\d)(\d\d)?(z|[-+].*)?$"
_MONTHS = (
    "jan(uary?|v|vier)?|ene(ro)?",
    "feb(ruary?|rero)?|févr?(ier)?",
    "mar(ch|s|zo)?|märz?|mrz",
    "apr(il)?|avr(il)?|abr(il)?",
    "mayo?|mai",
    "jun[ei]?o?|juin",
    "jul[yi]?o?|juil(let)?",
    "aug(ust)?|août|ago(sto)?",
    "sept?(ember|embre|iembre)?",
    "o[ck]t(ober|obre|ubre)?",
    "nov(ember|embre|iembre)?",
    "de[cz](ember)?|déc(embre)?|dic(iembre)?",
)
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|at")
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "hst": -10},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}


@dataclass(frozen=True, eq=False)
class Stamps:
    wall_s: Floats
    """What the clock on the wall showed: seconds since 1970, or since midnight if not `dated`."""
    offset_s: Floats | None = None
    """How far that clock was ahead of UTC, if the cells say."""
    dated: bool = True
    yearless: bool = False
    """The dates are of no particular year, and have been put into one."""
    lengths_s: Floats | None = None
    """If the cells are ranges, of which these are the starts."""

    @property
    def is_local(self) -> bool:
        """Whether these are dates on a clock that may change for daylight saving."""
        return self.dated and self.offset_s is None and not self.yearless


def read_stamps(sheet: Sheet, column: Column, spec: TableFile) -> Stamps:
    """Each distinct date, time of day and zone is parsed once: a year has few of each."""
    cells = pc.replace_substring_regex(column.cells, r"[\xa0\x{202f}]", " ")
    if spec.timezone:  # ENTSO-E names the clock only where it changes
        cells = pc.replace_substring_regex(cells, r"(:\d\d) \([CEW]ES?T\)$", r"\1")
    if re.match(_COMPACT, cells[0].as_py()):
        cells = pc.replace_substring_regex(cells, _COMPACT, r"\1 \2:\3:\4\5")
        cells = pc.replace_substring_regex(cells, r":(\D|$)", r"\1")
    dates, clocks, zones = pc.extract_regex(cells, _STAMP).flatten()
    sheet.refuse(column.matches(""), column, "the time is missing")
    unknown = "{cell} is not a date or a time"
    clock_s = _each(clocks, _clock_s)
    sheet.refuse(np.isnan(clock_s), column, unknown)
    offset_s = None
    if (zoned := np.asarray(pc.not_equal(zones, ""))).any():
        offset_s = _each(zones, _offset_s)
        sheet.refuse(~zoned, column, "{cell} has no time zone, though other rows have")
        sheet.refuse(np.isnan(offset_s), column, "{cell} has an unknown zone; write it as +01:00")
    elapsed_s = _each(dates, span_s)
    if np.isfinite(elapsed_s).mean() > 0.5:
        sheet.refuse(np.isnan(elapsed_s), column, unknown)
        shift_s = 0 if offset_s is None else offset_s - offset_s[0]
        return Stamps(elapsed_s + clock_s - shift_s, dated=False)
    sheet.refuse(clock_s > DAY_S, column, unknown)
    if yearless := is_typical_year(days := _days(sheet, column, dates, spec)):
        days = in_one_year(days)
    return Stamps(days * DAY_S + clock_s, offset_s, yearless=yearless)


def times_of_day_s(cells: pa.Array) -> Floats:
    return _each(pc.extract_regex(cells, _STAMP).flatten()[1], _clock_s)


def span_s(text: str) -> float:
    """An elapsed time such as "15min" or pandas' "2 days". No text is no time."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+)", text.lower())
    if match and match[2] in TIME_UNITS:
        return float(match[1]) * TIME_UNITS[match[2]]
    return np.nan if text else 0.0


def spoken(seconds: float) -> str:
    for unit, size in (("d", 3 * DAY_S), ("h", 3600.0), ("min", 60.0)):
        if seconds >= size:
            return f"{seconds / min(size, DAY_S):g} {unit}"
    return f"{seconds:g} s"


def _each(cells: pa.Array, parse: Callable[[str], float]) -> Floats:
    coded = cells.dictionary_encode()
    return np.array([parse(text) for text in coded.dictionary.to_pylist()])[coded.indices]


def _clock_s(text: str) -> float:
    numbers = [float(part) for part in re.findall(r"\d+(?:\.\d+)?", text.replace(",", "."))]
    hour, minute, second = [*numbers, 0.0, 0.0, 0.0][:3]
    half = re.search("[ap]", text.lower())
    if minute >= 60 or second >= 60 or (half and hour > 12):
        return np.nan
    if half:
        hour = hour % 12 + 12 * (half[0] == "p")
    return 3600 * hour + 60 * minute + second


def _offset_s(text: str) -> float:
    text = text.lower().replace("\u2212", "-")
    if match := re.fullmatch(r"(?:utc|gmt)?\s*([-+])([01]?\d):?([0-5]\d)?(?:\s*[\[(a-z].*)?", text):
        return int(match[1] + "1") * (3600.0 * int(match[2]) + 60.0 * int(match[3] or 0))
    return 3600.0 * _ZONE_HOURS.get(text, np.nan)


def _days(sheet: Sheet, column: Column, dates: pa.Array, spec: TableFile) -> Floats:
    """Days since 1970, in the one order of day, month and year that fits every row."""
    stated = spec.date_order
    readings = {
        order: _each(dates, lambda text, order=order: _day(text, order))  # type: ignore[misc]
        for order in ([stated] if stated else ["dmy", "mdy", "ymd"])
    }
    fitting = {order: days for order, days in readings.items() if np.isfinite(days).all()}
    if not fitting:
        order = min(readings, key=lambda order: np.isnan(readings[order]).sum())
        bad = np.isnan(readings[order])
        elsewise = any(
            np.isfinite(_day(dates[int(bad.argmax())].as_py(), o)) for o in ("dmy", "mdy")
        )
        hint = f' in the order "{order}"' if elsewise else ""
        sheet.refuse(bad, column, "{cell} is not a date or a time" + hint)
    pattern = re.search(r"(dd|mm)\W?(dd|mm)\W?yy", column.name)  # as in "Date (MM/DD/YYYY)"
    if pattern and (order := f"{pattern[1][0]}{pattern[2][0]}y") in fitting:
        return fitting[order]
    first, *others = fitting.values()
    for days in others:
        # Within one day the order changes nothing, unless the date itself matters.
        shift = 0 if spec.start or spec.timezone else days[0] - first[0]
        if (differs := days - shift != first).any():
            options = " or ".join(f'"{order}"' for order in fitting)
            problem = f"the order of day and month in {{cell}} is open; set date_order = {options}"
            raise sheet.error_at(differs.argmax(), column, problem)
    return first


def _day(text: str, order: str) -> float:
    """Days since 1970, or NaN. A year in front or a month's name overrules `order`."""
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text.lower())
    parts = [part for part in re.findall(r"[0-9]+|[^\W\d_]+", text) if not _FILLER.fullmatch(part)]
    if len(parts) != 3:
        return np.nan
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and (order != "ymd" or len(parts[2]) == 4 or "-" in text):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    named = (str(at) for at, names in enumerate(_MONTHS, 1) if re.fullmatch(names, month))
    if len(year) not in (2, 4) or len(day) > 2:
        return np.nan
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return (
            date(century + int(year), int(next(named, month)), int(day)) - date(1970, 1, 1)
        ).days
    except (ValueError, OverflowError):
        return np.nan
