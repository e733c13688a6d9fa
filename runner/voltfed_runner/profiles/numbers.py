"""Turn cells into numbers, with either decimal mark."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Floats
from voltfed_runner.profiles.sheet import Column, Sheet
from voltfed_runner.scenario.profiles import Profile

MAX_MULTIPLIER = 100.0

_MISSING = r"|-+|nan|#?n/?a|null|none"
_SPACES = " '\u2019\xa0\u202f\u2009"  # all of these group thousands somewhere
_TO_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_NOT_POWER = ("wh", "kwh", "mwh", "var", "kvar", "mvar", "kva", "mva")
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    """A number with this decimal mark, perhaps with its thousands grouped."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{3}})+"
    return rf"[-+\x{{2212}}]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"


def decimal_mark(sheet: Sheet, values: list[Column], times: list[Column], spec: Profile) -> str:
    """The mark that the scenario states, or else the one that the first telling cell has."""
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
            if marked.any() and column in values and spec.unit == "multiplier":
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
    return "."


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
        missing = column.matches(_MISSING)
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
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def read_values(sheet: Sheet, column: Column, mark: str, spec: Profile) -> Floats:
    """A column of multipliers or of kW, with regard to the unit that its heading gives."""
    unit = column.name if column.name in (*_TO_KW, *_NOT_POWER) else column.unit
    if unit in _NOT_POWER:
        raise sheet.error(f"column {column.label} is not a real power; give kW or multipliers")
    if unit in _TO_KW and spec.unit != "kw":
        raise sheet.error(f'column {column.label} is a power; set unit = "kw"')
    if spec.unit == "kw":
        if unit in ("%", "pu", "p.u."):
            raise sheet.error(f'column {column.label} is not a power; set unit = "multiplier"')
        return read_numbers(sheet, column, mark) * _TO_KW.get(unit, 1.0)
    percent = np.full(len(column.cells), unit == "%")
    if column.is_text and (signed := np.asarray(pc.ends_with(column.cells, "%"))).any():
        column = replace(
            column, cells=pc.replace_substring_regex(column.cells, r"(\d)\PN?%$", r"\1")
        )
        percent |= signed
    values = read_numbers(sheet, column, mark) / np.where(percent, 100.0, 1.0)
    sheet.refuse(
        np.abs(values) > MAX_MULTIPLIER,
        column,
        f'{{cell}} is beyond {MAX_MULTIPLIER:g}, the largest multiplier; for kW set unit = "kw"',
    )
    return values
