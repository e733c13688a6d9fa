"""What lies between and below a table's rows: remarks, legends, and further blocks' headers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Bools
from voltfed.errors import InputError
from voltfed_runner.profiles.numbers import MISSING
from voltfed_runner.profiles.sheet import DATUM, Column, Sheet

BLOCK = "block"
"""The heading of the column that tells stacked blocks apart."""

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale?)\W*", re.IGNORECASE)
_WORD = re.compile(r"[^\W_]+")


def is_reading(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether a row belongs to a table whose `numeric` columns hold numbers or times."""
    own = [cells[at].strip() if at < len(cells) else "" for at in numeric]
    if len(own) == 1 and re.fullmatch(MISSING, own[0].lower()):
        return True
    data = [bool(DATUM.fullmatch(cell)) for cell in own]
    return not data or data[0] or 2 * sum(data) > len(data)


def without_remarks(sheet: Sheet, numeric: Sequence[int], header_row: int) -> Sheet:
    """`sheet` has no blank rows. Those were where its rows' numbers jump."""
    heads = {}
    dropped = _repeated_headers(sheet)
    for at in np.flatnonzero(dropped):
        heads[int(at)] = [column.heading for column in sheet.columns]
    for paragraph in _paragraphs(sheet, numeric, header_row):
        dropped[paragraph.start : paragraph.stop] = True
        rows = [_cells(sheet, at) for at in paragraph]
        headers = [row for row in rows if all(row[at] for at in numeric)]
        if headers and paragraph.stop < len(dropped):
            heads[paragraph.stop - 1] = headers[-1]
    last = len(dropped) - 1
    while last >= 0 and (dropped[last] or _is_footer(_cells(sheet, last))):
        dropped[last], last = True, last - 1
    sheet = _stacked(sheet, dict(sorted(heads.items())), numeric)
    return sheet.only(sheet.columns, np.flatnonzero(~dropped)) if dropped.any() else sheet


def _cells(sheet: Sheet, at: int) -> list[str]:
    return [column.cells[at].as_py() for column in sheet.columns]


def _repeated_headers(sheet: Sheet) -> Bools:
    same = np.ones(len(sheet.rows), bool)
    for column in sheet.columns:
        if same.any():
            same &= np.asarray(pc.equal(column.cells, column.heading))
    return same


def _paragraphs(sheet: Sheet, numeric: Sequence[int], header_row: int) -> Iterator[range]:
    """Rows of text after a blank row. Amid the table they must have no number where it has them,
    so that a damaged row is not taken for a remark."""
    count = len(sheet.rows)
    if not (numeric and count) or sheet.rows[-1] - header_row == count:
        return
    starts, stop = np.flatnonzero(np.diff(sheet.rows, prepend=header_row) > 1), 0
    keys = sheet.columns[numeric[0]].cells.take(starts)
    for start in starts[~np.asarray(pc.match_substring_regex(keys, r"^-?\d"))].tolist():
        if start < stop:
            continue
        stop, is_words = start, len(numeric) > 1
        while stop < count and not is_reading(cells := _cells(sheet, stop), numeric):
            is_words &= not any(DATUM.fullmatch(cells[at]) for at in numeric)
            stop += 1
        if is_words or (stop == count and start):
            yield range(start, stop)


def _is_footer(row: list[str]) -> bool:
    """A row of totals, or a closing remark such as "End of report"."""
    if len(row) > 1 and not any(row[1:]) and re.search(r"[^\W\d]{2,} [^\W\d]{2}|^\W+$", row[0]):
        return True
    is_timed = any(re.search(r"\d:\d|\d[-/.]\w+[-/.]\d", cell) for cell in row)
    return bool(_TOTAL.fullmatch(next(filter(None, row), ""))) and not is_timed


def _stacked(sheet: Sheet, heads: dict[int, list[str]], numeric: Sequence[int]) -> Sheet:
    """Blocks whose headers differ, as one table. The words that differ, such as "Delivered" and
    "Received", move from the headings into a column."""
    headers = [[column.heading for column in sheet.columns], *heads.values()]
    words = [[_WORD.findall(cell.lower()) for cell in header] for header in headers]
    common = {at: set.intersection(*(set(own[at]) for own in words)) for at in numeric}
    labels = []
    for row, own in zip([0, *heads], words, strict=True):
        extra = [dict.fromkeys(w for w in own[at] if w not in common[at]) for at in numeric]
        label = max(extra, key=len, default={})
        if any(part.keys() - label.keys() for part in extra):
            raise InputError(
                f"{sheet.path}, row {sheet.rows[row or next(iter(heads))]}: another table begins "
                "here, with other columns; give each its own file"
            )
        labels.append(" ".join(label))
    if not any(labels):
        return sheet
    columns = list(sheet.columns)
    for at in numeric:
        parts = re.split(f"({_WORD.pattern})", columns[at].heading)
        kept = (p for p in parts if p.lower() in common[at] or not _WORD.fullmatch(p))
        columns[at] = replace(columns[at], heading=" ".join("".join(kept).split()))
    block = np.searchsorted(list(heads), np.arange(len(sheet.rows)))
    columns.append(Column(BLOCK, len(columns) + 1, pa.array(labels).take(block)))
    return replace(sheet, columns=columns)
