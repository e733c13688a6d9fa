"""Read one sheet of a workbook as the lines that a CSV file would have."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from voltfed.errors import InputError
from voltfed.text import check_file
from voltfed_runner.profiles.header import CUT, Header, find_header
from voltfed_runner.profiles.sheet import Sheet, Source, check_size
from voltfed_runner.scenario.profiles import TableFile

MAX_UNPACKED_BYTES = 256 * 2**20
"""A full sheet of 1,048,576 readings takes about half of it."""
MAX_SHEET_CELLS = 30_000_000
"""From A1 to the last filled row and column. Each takes memory, filled or not."""

_DRIFT_S = 0.02  # a spreadsheet that adds up fractions of a day ends at 00:29:59.997
_DIMENSION = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')
_AS_CSV = "save the sheet as a CSV file"


def open_workbook(spec: TableFile, find: Callable[..., Header] = find_header) -> Source:
    """The sheet that `spec` names, or else the only one that holds a table."""
    path, tables, errors = spec.file, dict[str, Sheet](), []
    check_file(path, MAX_UNPACKED_BYTES)
    try:
        if zipfile.is_zipfile(path):
            _check_archive(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            for name in _candidates(book, spec):
                rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                lines = [CUT.join(map(_text, row)) for row in rows]
                try:
                    header = find(lines, spec)
                    sheet = header.sheet(lines[header.lines :], header.lines + 1)
                    check_size(path, len(sheet.rows), len(sheet.columns))
                    tables[name] = sheet
                except InputError as error:
                    errors.append(error)
    except (
        CalamineError,
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: cannot be read as a workbook: {error}") from None
    # A cover sheet has a date or a number here and there, but no header with rows below it.
    headed = {
        name: sheet
        for name, sheet in tables.items()
        if sheet.columns[-1].heading and len(sheet.rows) > 1
    }
    if len(tables := headed or tables) > 1:
        raise InputError(f"{path}: the sheets {_listed(list(tables))} each hold a table; set sheet")
    if not tables:
        raise errors[0] if errors else InputError(f"{path}: the workbook has no visible sheet")
    return Source(next(iter(tables.values())))


def _candidates(book: CalamineWorkbook, spec: TableFile) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if spec.sheet is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets]
    found = [name for name in names if name.strip().lower() == spec.sheet] or [
        name for number, name in enumerate(names, 1) if str(number) == spec.sheet
    ]
    if not found:
        raise InputError(
            f'{spec.file}: sheet = "{spec.sheet}", but the sheets are {_listed(names)}'
        )
    return found[:1]


def _listed(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _check_archive(path: Path) -> None:
    """Refuse a workbook that is too large by its own list of contents, before it is unpacked."""
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: the workbook unpacks to {size / 2**20:,.0f} MiB; the limit is "
                f"{MAX_UNPACKED_BYTES // 2**20} MiB; {_AS_CSV}"
            )
        for member in archive.infolist():
            with archive.open(member) as content:  # which fails if the list understates it
                letters, rows = _extent(content)
            if _cells(letters, rows) > MAX_SHEET_CELLS:
                raise InputError(
                    f"{path}: a sheet reaches to column {letters.decode()} and row {rows:,}, "
                    f"beyond the limit of {MAX_SHEET_CELLS:,} cells; delete stray cells, "
                    f"or {_AS_CSV}"
                )


def _extent(content: IO[bytes]) -> tuple[bytes, int]:
    """A sheet's last column and row: as it states them or, if that is large, as they are filled."""
    letters, rows, stated = b"A", 0, None
    for chunk in _chunks(content):
        stated = stated or _DIMENSION.search(chunk, 0, 4096)
        if not stated or _cells(stated[1], int(stated[2])) > MAX_SHEET_CELLS:
            for column, row in _FILLED_CELL.findall(chunk):
                letters, rows = max(letters, column, key=lambda c: (len(c), c)), max(rows, int(row))
    return letters, rows


def _chunks(content: IO[bytes]) -> Iterator[bytes]:
    tail = b""
    while chunk := content.read(2**22):
        yield tail + chunk
        tail = chunk[-200:]  # a cell may lie across the cut


def _cells(letters: bytes, rows: int) -> int:
    return rows * sum((code - 64) * 26**at for at, code in enumerate(reversed(letters[-4:])))


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, date) and value.year <= 1900:  # a time of day such as 24:00
        clock = value.time() if isinstance(value, datetime) else time()
        value = datetime.combine(date.min, clock) - datetime.min + timedelta(days=1)
    elif isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(_whole(value.total_seconds()), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, datetime) and value.microsecond:
        fraction = timedelta(seconds=_whole(value.microsecond / 1e6))
        value = value.replace(microsecond=0) + fraction
    return str(value).replace(CUT, " ")


def _whole(seconds: float) -> float:
    return round(seconds) if abs(seconds - round(seconds)) < _DRIFT_S else seconds
