"""Turn cells into numbers, with either decimal mark."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Floats
from voltfed_runner.profiles.sheet import Column, Sheet
from voltfed_runner.profiles.units import unit_in
from voltfed_runner.scenario.profiles import TableFile

MISSING = r"|-+|nan|#?n/?a|n/e|null|none"
_USUALLY_MISSING = pa.array(["", "null", "n/a", "na", "-"])  # found faster than by the pattern
_SPACES = " '\u2019\xa0\u202f\u2009"  # all of these group thousands somewhere
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    """A number with this decimal mark, perhaps with its thousands grouped."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{3}})+"
    return rf"[-+\x{{2212}}]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"


def decimal_mark(
    sheet: Sheet, values: list[Column], times: list[Column], spec: TableFile
) -> str | None:
    """The mark that the scenario states or the first telling cell has; None if no cell tells."""
    if spec.decimal:
        return spec.decimal
    unsure = None
    for column in values + times:
        if not column.is_text:
            continue
        column = replace(column, cells=pc.utf8_rtrim(column.cells, " %"))
        point, comma = column.matches(_pattern(".")), column.matches(_pattern(","))
        if (telling := point != comma).any():
            return "." if point[telling].mean() >= 0.5 else ","
        for mark in ",.":  # what is left is like 1,234 or 1.234
            marked = point & np.asarray(pc.match_substring(column.cells, mark))
            is_share = getattr(spec, "unit", "") == "multiplier" and not has_unit(column, spec)
            if marked.any() and column in values and is_share:
                return mark  # no multiplier is in the thousands
            if marked.any() and not (mark == "." and sheet.delimiter in ", "):
                unsure = unsure or sheet.error_at(
                    marked.argmax(),
                    column,
                    '{cell} may have a decimal mark or a thousands separator; set decimal = "." '
                    'or decimal = ","',
                )
    if unsure:
        raise unsure
    return None


def has_unit(column: Column, spec: TableFile) -> bool:
    return bool(
        getattr(spec, "column_unit", 0) or column.known_unit or unit_in(column.heading).unit
    )


def is_numeric(column: Column) -> bool:
    """Whether most cells at the top of the column are numbers."""
    top = replace(column, cells=column.cells[:50])
    return not column.is_text or top.matches(f"{_pattern('.')}|{_pattern(',')}").mean() > 0.5


def read_numbers(sheet: Sheet, column: Column, mark: str) -> Floats:
    """The column's numbers, with NaN for each cell that is empty or says that it is missing."""
    cells = column.cells
    if column.is_text:
        cells = _plain_numbers(cells, mark)
    if cells is None:
        absent = pc.is_in(pc.ascii_lower(column.cells), _USUALLY_MISSING)
        cells = _plain_numbers(pc.if_else(absent, None, column.cells), mark)
    if cells is None:
        missing = column.matches(MISSING)
        bad = ~(missing | column.matches(_pattern(mark)))
        other = bad.any() and column.matches(_pattern(_OTHER[mark]))[bad.argmax()]
        hint = f' with the decimal mark "{mark}"' if other else ""
        sheet.refuse(bad, column, "{cell} is not a number" + hint)
        cells = pc.replace_substring_regex(column.cells, f"[{_OTHER[mark]}{_SPACES}]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), mark, ".")
        cells = pc.if_else(pa.array(missing), None, cells).cast(pa.float64())
    numbers = cells.to_numpy(zero_copy_only=False)
    sheet.refuse(np.isinf(numbers), column, "{cell} is not a finite number")
    return numbers


def _plain_numbers(cells: pa.Array, mark: str) -> pa.Array | None:
    """The quick way, for a column with no missing cells and no grouped digits."""
    if mark == ",":
        valid, offsets, data = cells.buffers()
        text = np.frombuffer(data or b"", np.uint8)
        if (text == ord(".")).any():
            return None
        text = text + (text == ord(",")) * np.uint8(ord(".") - ord(","))
        buffers = [valid, offsets, pa.py_buffer(text)]
        cells = pa.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def read_shares(sheet: Sheet, column: Column, mark: str, unit: str | None) -> Floats:
    """A column of multipliers or power factors, which may be written as percentages."""
    percent = np.full(len(column.cells), (unit or column.unit) == "%")
    if column.is_text and (signed := np.asarray(pc.ends_with(column.cells, "%"))).any():
        column = replace(
            column, cells=pc.replace_substring_regex(column.cells, r"(\d)\PN?%$", r"\1")
        )
        percent |= signed
    return read_numbers(sheet, column, mark) / np.where(percent, 100.0, 1.0)
