"""Find the table among the lines of a CSV file or a worksheet: its header, and its rows."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import reduce
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Ints
from voltfed.errors import InputError
from voltfed_runner.profiles.blocks import is_reading, without_remarks
from voltfed_runner.profiles.sheet import DATUM, Column, Sheet, names_time, split_unit
from voltfed_runner.scenario.profiles import TableFile

CUT = "\x1f"
"""Stands between a line's cells, once quotes and the file's own delimiter are dealt with."""
SAMPLE = 200
"""Rows that decide the layout."""

_BLANK = CUT + " \t\xa0"
_CLOCK_HEADING = re.compile(r"\D*\d\d?:\d\d.*")
_TIME_MENTION = re.compile(r"(?i:(?<![a-z])(date|time|day|datum)(?![a-z]))|[a-z](Date|Time|Day)")


@dataclass(frozen=True)
class Header:
    path: Path
    headings: list[str]
    lines: int
    """How many lines come before the data."""
    delimiter: str = ","
    numeric: tuple[int, ...] = ()
    """The columns that hold numbers or times."""
    title: str = ""

    def sheet(self, lines: list[str], first_row: int) -> Sheet:
        """The table in `lines`, of which the first is the file's row `first_row`."""
        width = len(self.headings)
        body = [at for at, line in enumerate(lines) if line.strip(_BLANK) and line[:2] != "# "]
        rows = [lines[at] for at in body]
        for at, row in enumerate(rows):
            if row.count(CUT) != width - 1:
                cells = row.split(CUT)
                if any(cell.strip() for cell in cells[width:]) and is_reading(cells, self.numeric):
                    raise InputError(
                        f"{self.path}, row {body[at] + first_row}, column {width + 1}: the row has "
                        f"more cells than the table's {width} columns; a decimal comma needs "
                        "quotes or semicolons"
                    )
                rows[at] = CUT.join((cells + [""] * width)[:width])
        cut = pc.split_pattern(pa.array(rows, pa.large_string()), CUT)
        flat = pc.utf8_trim_whitespace(cut.flatten())
        columns = [flat.take(np.arange(at, len(flat), width)) for at in range(width)]
        columns = [cells.cast(pa.string()) for cells in columns]
        return self.sheet_of(columns, np.array(body, np.int64) + first_row)

    def sheet_of(self, columns: list[pa.Array], rows: Ints) -> Sheet:
        """Trimmed cells as a Sheet, less blank rows, remarks, repeated headers and a footer."""
        first, remark = columns[0], pc.starts_with(columns[0], "# ")
        if pc.any(pc.or_(pc.equal(first, ""), remark)).as_py():
            blank = reduce(pc.and_, (pc.equal(cells, "") for cells in columns))
            kept = pc.invert(pc.or_(blank, remark))
            columns, rows = [cells.filter(kept) for cells in columns], rows[np.asarray(kept)]
        named = zip(self.headings, columns, strict=True)
        table = [Column(heading, at, cells) for at, (heading, cells) in enumerate(named, 1)]
        return without_remarks(
            Sheet(self.path, table, rows, self.delimiter, title=self.title),
            self.numeric,
            self.lines,
        )


def top_rows(lines: list[str]) -> dict[int, list[str]]:
    """The cells of the first lines that are not blank, by the line's index."""
    filled = ((at, line) for at, line in enumerate(lines) if line.strip(_BLANK))
    return {at: [cell.strip() for cell in line.split(CUT)] for at, line in islice(filled, SAMPLE)}


def find_header(lines: list[str], spec: TableFile, delimiter: str = ",") -> Header:
    """The header of a table of numbers, below any titles."""
    top = top_rows(lines)
    data = [{at for at, cell in enumerate(row) if DATUM.fullmatch(cell)} for row in top.values()]
    lower_half = [columns for columns in data[len(top) // 2 :] if columns] or data
    counts = Counter(at for columns in lower_half for at in columns)
    usual = sorted(at for at, count in counts.items() if 2 * count >= len(lower_half))
    if not usual:
        raise InputError(f"{spec.file}: the file has no rows of numbers")
    headings, skipped = _headings(list(top.values()), data, usual, spec)
    numeric = tuple(at for at in usual if at < len(headings))
    title = " ".join(" ".join(" ".join(row).split()) for row in [*top.values()][: min(skipped, 3)])
    return Header(spec.file, headings, [*top, len(lines)][skipped], delimiter, numeric, title)


def _headings(
    top: list[list[str]], data: list[set[int]], usual: list[int], spec: TableFile
) -> tuple[list[str], int]:
    """A heading for each of the table's columns, and how many `top` rows come before the data.
    Each row has numbers or times in its `data` columns, and most rows in the `usual` ones."""

    def names_the_time(row: list[str]) -> bool:
        chosen = getattr(spec, "time_columns", ())
        return any(names_time(cell) or cell.lower() in chosen for cell in row)

    def mentions_the_time(row: list[str]) -> bool:
        return any(_TIME_MENTION.search(cell) and not cell.endswith(":") for cell in row)

    def spans_the_table(row: list[str]) -> bool:  # pandas leaves its index without a heading
        return all(at < len(row) and row[at] for at in usual[1:] or usual)

    first = next(at for at, columns in enumerate(data) if usual[0] in columns)
    clocks = [sum(bool(_CLOCK_HEADING.fullmatch(cell)) for cell in row) for row in top]
    if clocks[first] > 2 and not any(count > 1 for count in clocks[first + 1 :][:5]):
        first += 1  # times of day head the columns
    # A title may begin with a date or a number too, or be a table of its own.
    worded = [
        at for at, row in enumerate(top[:-1]) if usual[0] not in data[at] and spans_the_table(row)
    ]
    timed = [at for at in worded if names_the_time(top[at])] or [
        at for at in worded if mentions_the_time(top[at]) and all(top[at][: usual[-1] + 1])
    ]
    for at in timed[:1]:
        first = next((below for below in range(at, len(top)) if usual[0] in data[below]), first)
    above = [[row[0].removeprefix("#").strip(), *row[1:]] for row in top[:first]]
    wide = [at for at, row in enumerate(above) if spans_the_table(row)]
    choices = (
        [at for at in wide if names_the_time(above[at])]
        or [at for at, row in enumerate(above) if names_the_time(row) and not data[at]]
        or [at for at in wide if mentions_the_time(above[at]) or clocks[at] > 1]
        or [at for at in wide if not data[at]]
        or [at for at in wide if all(above[at][column].isdecimal() for column in data[at])]
    )
    if not choices:  # what is as wide as the table and is no header is data, if damaged
        first = wide[-1] if first - 1 in wide else first
        return [""] * max(_width(row) for row in top[first:]), first
    headings = [" ".join(cell.split()) for cell in above[choices[-1]]]
    start = choices[-1] + 1
    if _width(headings) == 1 and usual[-1] and (upper := [at for at in wide if at < start][-2:]):
        # "Timestamp" stands alone below a row of meters, and perhaps one of units.
        rows = [above[at][1:] for at in upper]
        headings = [headings[0], *(_with_units(*rows) if len(rows) > 1 else rows[0])]
    elif start < first and not data[start]:  # a row of units
        headings, start = _with_units(headings, above[start]), start + 1
    elif start > 1 and (names := above[start - 2]) and _width(names) > usual[-1] // 2 + 1:
        repeated = [heading for heading in headings if heading and headings.count(heading) > 1]
        if repeated:  # the header is the row of units, below a row of meters
            at = headings.index(repeated[0])
            headings[at:] = _with_units(names[at:], headings[at:])
    return headings[: _width(headings)], start


def _with_units(names: list[str], units: list[str]) -> list[str]:
    """Two rows of headings as one. A name in merged cells stands over several units."""
    headings, last = [], ""
    for name, cell in zip_longest(names, units, fillvalue=""):
        last, unit = name or last, cell.strip("()[]")
        headings.append(f"{last} ({unit})" if unit and not split_unit(last)[1] else name)
    return headings


def _width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)
