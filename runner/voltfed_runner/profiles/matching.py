"""Decide which element follows which column."""

from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from voltfed_runner.profiles.sheet import DATUM, Column, Sheet, labels, names_time
from voltfed_runner.scenario.profiles import Profile


def match_columns(
    sheet: Sheet, times: list[Column], elements: Sequence[str], spec: Profile
) -> dict[str, Column]:
    """The column of each driven element, in the order of `elements`."""
    called = defaultdict(list)  # both "load.s1a" and "s1a" lead to load.s1a
    for element in elements:
        called[element].append(element)
        called[element.partition(".")[2]].append(element)

    def named_by(column: Column) -> list[str]:
        return called.get(column.name) or called.get(column.stem) or []

    matched = _matched(sheet, elements, called, spec.match)
    if spec.column:
        columns = [sheet.find(spec.column, "column")]
        if columns[0] in times:
            raise sheet.error(f'column = "{spec.column}" is the time, not a column of values')
    else:
        rest = [c for c in sheet.columns if c not in times and not names_time(c.heading)]
        columns = [column for column in rest if named_by(column) or _has_numbers(column)] or rest
        columns = [c for c in columns if c.heading or not _counts_rows(c)] or columns
    if not columns:
        raise sheet.error(f"there is no column of values beside {labels(sheet.columns)}")
    if spec.match and len(columns) == 1:
        return dict.fromkeys(matched, columns[0])

    wanted, found = set(matched), dict[str, Column]()
    for column in columns:
        owners = [element for element in named_by(column) if element in wanted]
        if len(owners) > 1:
            raise sheet.error(
                f"column {column.label} could be {' or '.join(owners)}; name it in full"
            )
        if owners and found.setdefault(owners[0], column) is not column:
            raise sheet.error(
                f"columns {found[owners[0]].number} and {column.number} are both for {owners[0]}"
            )
    strangers = [column for column in columns if not named_by(column)]
    if not found:
        fix = "column" if spec.match else "match" if len(columns) == 1 else "match and column"
        raise sheet.error(
            f"no column ({labels(columns)}) is named for an element"
            + (f' that matches "{spec.match}"' if spec.match else "")
            + f"; name them so, or set {fix}"
        )
    if strangers and len(found) < len(matched):  # it may be a missing one, misspelt
        raise sheet.error(
            f"column {strangers[0].label} names no load, PV system or generator"
            + _suggestion(strangers[0].stem, called)
        )
    return {element: found[element] for element in matched if element in found}


def _matched(
    sheet: Sheet, elements: Sequence[str], called: dict[str, list[str]], pattern: str | None
) -> list[str]:
    if not pattern:
        return list(elements)
    if len(exact := called.get(pattern, [])) > 1:
        raise sheet.error(f'match = "{pattern}" could be {" or ".join(exact)}; name it in full')
    if matched := exact or [element for element in elements if fnmatchcase(element, pattern)]:
        return matched
    raise sheet.error(f'match = "{pattern}" fits no element' + _suggestion(pattern, called))


def _has_numbers(column: Column) -> bool:
    """False for a column of remarks or an empty one."""
    if not column.is_text:
        return True
    spread = column.cells[:: max(len(column.cells) // 200, 1)].to_pylist()
    return any(DATUM.fullmatch(cell) and ":" not in cell for cell in spread)


def _counts_rows(column: Column) -> bool:
    """True for the index that pandas and R write."""
    top = [str(cell).removesuffix(".0") for cell in column.cells[:50].to_pylist()]
    return any(top == [str(first + at) for at in range(len(top))] for first in (0, 1))


def _suggestion(name: str, called: dict[str, list[str]]) -> str:
    close = get_close_matches(name, called, n=1)
    return f'; did you mean "{close[0]}"?' if close else ""
