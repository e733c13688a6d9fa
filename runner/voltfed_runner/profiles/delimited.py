"""Find the table in a CSV file: its delimiter, its header and its rows."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.errors import InputError
from voltfed_runner.profiles.sheet import DATUM, Column, Sheet, check_size, names_time, split_unit
from voltfed_runner.scenario.profiles import Profile

_CUT = "\x1f"  # stands between cells, once quotes and the file's own delimiter are dealt with
_BLANK = _CUT + " \t\xa0"
_SAMPLE = 200  # rows that decide the layout
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_SPACED_CLOCK = re.compile(rf"{_CUT}(?=[ap]m\b)|(?<=[-/.]\d\d){_CUT}(?=\d\d?:)", re.IGNORECASE)


def read_csv(text: str, spec: Profile) -> Sheet:
    path = spec.file
    if declared := _DECLARED.match(text):  # Excel's hint
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text, spec)
    lines = _split(text, delimiter, path)
    filled = [index for index, line in enumerate(lines) if line.strip(_BLANK)]
    top = [[cell.strip() for cell in lines[index].split(_CUT)] for index in filled[:_SAMPLE]]
    headings, skipped, width = _header(top, spec)
    body = [index for index in filled[skipped:] if not lines[index].startswith("# ")]
    check_size(path, len(body), width)
    headings += [""] * (width - len(headings))

    rows = [lines[index] for index in body]
    for at, row in enumerate(rows):
        if row.count(_CUT) != width - 1:
            cells = row.split(_CUT)
            if any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{path}, row {body[at] + 1}, column {width + 1}: the row has more cells than "
                    f"the table's {width} columns; a decimal comma needs quotes or semicolons"
                )
            rows[at] = _CUT.join((cells + [""] * width)[:width])
    flat = pc.split_pattern(pa.array(rows, pa.large_string()), _CUT).flatten()
    columns = [
        Column(heading, at + 1, pc.utf8_trim_whitespace(flat.take(np.arange(at, len(flat), width))))
        for at, heading in enumerate(headings)
    ]
    return Sheet(path, columns, np.array(body) + 1, delimiter)


def _delimiter(text: str, spec: Profile) -> str:
    """The first candidate that most rows of data have. A comma may be a decimal mark instead."""
    lines = islice(filter(str.strip, io.StringIO(text[:2_000_000])), _SAMPLE)
    sample = [re.sub(r'"[^"]*"', "0", line.strip(" \n")) for line in lines]
    sample = sample[len(sample) // 2 :]
    one_column = spec.interval is not None and spec.decimal == ","
    for candidate in "\t;|" if one_column else "\t;|, ":
        if 2 * sum(candidate in line for line in sample) > len(sample):
            return candidate
    return _CUT if one_column else ","


def _split(text: str, delimiter: str, path: Path) -> list[str]:
    """The file's rows, with `_CUT` between their cells."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$|(?<=^#) +", "", text)
    if '"' not in text and delimiter != " ":
        return text.replace(delimiter, _CUT).split("\n")
    rows: list[str] = []
    # Padding after a closing quote is harmless, but the strict reader would refuse it.
    text = re.sub(rf'" +(?={re.escape(delimiter)}|\n|\Z)', '"', text) if delimiter != " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            rows.append(_CUT.join(cells))
    except csv.Error as error:
        raise InputError(f"{path}, row {len(rows) + 1}: a quote is out of place: {error}") from None
    return [_SPACED_CLOCK.sub(" ", row) for row in rows] if delimiter == " " else rows


def _header(top: list[list[str]], spec: Profile) -> tuple[list[str], int, int]:
    """The headings, how many of the `top` rows come before the data, and the table's width."""
    data = [{at for at, cell in enumerate(row) if DATUM.fullmatch(cell)} for row in top]
    lower_half = [columns for columns in data[len(top) // 2 :] if columns] or data
    counts = Counter(at for columns in lower_half for at in columns)
    usual = sorted(at for at, count in counts.items() if 2 * count >= len(lower_half))
    if not usual:
        raise InputError(f"{spec.file}: the file has no rows of numbers")

    def names_the_time(row: list[str]) -> bool:
        return any(names_time(cell) or cell.lower() == spec.time_column for cell in row)

    def spans_the_table(row: list[str]) -> bool:  # pandas leaves its index without a heading
        return all(at < len(row) and row[at] for at in usual[1:] or usual)

    first = next(at for at, columns in enumerate(data) if usual[0] in columns)
    for at, row in enumerate(top[:-1]):  # a title may begin with a date or a number too
        if usual[0] not in data[at] and names_the_time(row) and spans_the_table(row):
            first = next((below for below in range(at, len(top)) if usual[0] in data[below]), first)
            break
    above = [[row[0].removeprefix("#").strip(), *row[1:]] for row in top[:first]]
    wide = [at for at, row in enumerate(above) if spans_the_table(row)]
    choices = (
        [at for at in wide if names_the_time(above[at])]
        or [at for at, row in enumerate(above) if names_the_time(row) and not data[at]]
        or [at for at in wide if not data[at]]
        or [at for at in wide if all(above[at][column].isdecimal() for column in data[at])]
    )
    if not choices:  # what is as wide as the table and is no header is data, if damaged
        first = wide[-1] if first - 1 in wide else first
        return [], first, max(_width(row) for row in top[first:])
    headings = [" ".join(cell.split()) for cell in above[choices[-1]]]
    start = choices[-1] + 1
    if start < first and not data[start]:  # a row of units
        units = [cell.strip("()[]") for cell in above[start]] + [""] * len(headings)
        headings = [
            f"{heading} ({unit})" if unit and not split_unit(heading)[1] else heading
            for heading, unit in zip(headings, units, strict=False)
        ]
        start += 1
    return headings[: _width(headings)], start, _width(headings)


def _width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)
