"""Cells that give an interval, such as "14.05.2031 00:00 - 14.05.2031 01:00" or "00 - 01"."""

import re
from dataclasses import replace

import pyarrow.compute as pc

from voltfed.arrays import Floats
from voltfed_runner.profiles.sheet import Column
from voltfed_runner.profiles.stamps import DAY_S, times_of_day_s

_HOURS = r"^(\d\d?)\s*[-\x{2013}]\s*(\d\d?)$"
_TIMED = r".*?\d:\d\d.*?"
_RANGES = (
    rf"(?i)^(?P<start>{_TIMED})(?:\s(?:-|to)\s|\s*[/\x{{2013}}]\s*)(?P<end>{_TIMED})$",
    r"^(?P<start>.*\d:\d\d)-(?P<end>\d\d?:\d\d(?::\d\d)?)$",
)


def starts_of(column: Column) -> tuple[Column, Floats | None]:
    """The column with each range's start, and their lengths by the clock; or as it is, and None."""
    if not re.search(r"\d\D*(-|\u2013|/|to)\D*\d", _after_the_date(column.cells[0].as_py())):
        return column, None
    cells = pc.replace_substring_regex(column.cells, r"[\xa0\x{202f}]", " ")
    cells = pc.replace_substring_regex(cells, _HOURS, r"\1:00 - \2:00")
    for pattern in _RANGES:
        if not (parts := pc.extract_regex(cells, pattern))[0].is_valid:
            continue
        starts, ends = parts.flatten()
        # "06:00-05:00" may also be a time and its zone, but a file has at most two of those.
        is_zone = len(ends.unique()) <= min(2, max(len(starts.unique()) - 1, 1))
        if pattern is _RANGES[0] or not is_zone:
            starts, ends = pc.coalesce(starts, cells), pc.coalesce(ends, cells)
            lengths_s = DAY_S - (times_of_day_s(starts) - times_of_day_s(ends)) % DAY_S
            return replace(column, cells=pc.utf8_trim_whitespace(starts)), lengths_s
    return column, None


def _after_the_date(cell: str) -> str:
    return cell[clock.start() :] if (clock := re.search(r"\d:\d", cell)) else cell
