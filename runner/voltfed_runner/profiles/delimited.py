"""Read a CSV file: find its delimiter, and cut its rows into cells.

The first block of a file is read by rules that forgive what people and spreadsheets do to one.
Arrow parses each further block, and only a block that Arrow refuses goes by those rules too.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from voltfed.errors import InputError
from voltfed.text import read_text, utf8_blocks
from voltfed_runner.profiles.header import CUT, SAMPLE, Header, find_header
from voltfed_runner.profiles.records import reader_of
from voltfed_runner.profiles.sheet import Sheet, Source, check_size
from voltfed_runner.scenario.profiles import TableFile

HEAD_BYTES = 2**20
BLOCK_BYTES = 8 * 2**20  # large enough that a year's timestamps come many times in each
WHOLE_HEADS = 8
"""A file of up to so many heads is read at once, so that all its blocks' headers are seen."""

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_SPACED_CLOCK = re.compile(rf"{CUT}(?=[ap]m\b)|(?<=[-/.]\d\d){CUT}(?=\d\d?:)", re.IGNORECASE)


def open_csv(spec: TableFile, find: Callable[..., Header] = find_header) -> Source:
    is_small = spec.file.stat().st_size < WHOLE_HEADS * HEAD_BYTES
    head_bytes = HEAD_BYTES * (WHOLE_HEADS if is_small else 1)
    blocks = utf8_blocks(spec.file, spec.encoding, head_bytes, BLOCK_BYTES)
    text = next(blocks).decode()
    if declared := _DECLARED.match(text):  # Excel's hint
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text, spec)
    lines = _split(text, delimiter, spec.file)
    if read_records := reader_of(lines):
        if not is_small:
            lines = _split(read_text(spec.file, spec.encoding), delimiter, spec.file)
        return Source(read_records(lines, spec, delimiter))
    header = find(lines, spec, delimiter)
    head = header.sheet(lines[header.lines :], header.lines + 1)
    check_size(spec.file, len(head.rows), len(head.columns))
    if not is_small:
        _unstacked(head, header)
    # Arrow takes a quote for one only at the very start of a cell.
    regular = delimiter != " " and delimiter.isascii() and f'{delimiter} "' not in text

    def rest() -> Iterator[Callable[[], Sheet]]:
        row = len(lines)
        for block in blocks:
            yield partial(_parse, block, header, row, regular)
            row += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))

    return Source(head, rest)


def _parse(block: bytes, header: Header, first_row: int, regular: bool) -> Sheet:
    if regular:
        with suppress(pa.ArrowInvalid):
            if columns := _arrow_columns(block, header):
                rows = np.arange(first_row, first_row + len(columns[0]))
                return _unstacked(header.sheet_of(columns, rows), header)
    lines = _split(block.decode().replace("\r\n", "\n"), header.delimiter, header.path, first_row)
    return _unstacked(header.sheet(lines, first_row), header)


def _unstacked(block: Sheet, header: Header) -> Sheet:
    if len(block.columns) > len(header.headings):
        raise block.error(
            f"blocks with different headers are read only in files of up to "
            f"{WHOLE_HEADS * HEAD_BYTES // 2**20} MiB; export a shorter time"
        )
    return block


def _arrow_columns(block: bytes, header: Header) -> list[pa.Array] | None:
    """The block's trimmed cells, or None if its rows do not have the table's width."""
    width = len(header.headings)
    first_line = block[: block.find(b"\n")]
    names = [f"f{at}" for at in range(first_line.count(header.delimiter.encode()) + 1)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(block) + 1, autogenerate_column_names=True
        ),
        pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string())
        ),
    )
    trim = pc.ascii_trim_whitespace if block.isascii() else pc.utf8_trim_whitespace
    columns = [trim(column).combine_chunks() for column in table.columns]
    beyond = any(pc.any(pc.not_equal(cells, "")).as_py() for cells in columns[width:])
    return None if beyond or len(columns) < width else columns[:width]


def _delimiter(text: str, spec: TableFile) -> str:
    """The first candidate that most rows of data have. A comma may be a decimal mark instead."""
    lines = islice(filter(str.strip, io.StringIO(text[:2_000_000])), SAMPLE)
    sample = [re.sub(r'"[^"]*"', "0", line.strip(" \n")) for line in lines]
    rows = sample[len(sample) // 2 :]
    one_column = getattr(spec, "interval", None) and spec.decimal == ","
    for candidate in "\t;|" if one_column else "\t;|, ":
        is_usual = 2 * sum(candidate in line for line in rows) > len(rows)
        if is_usual and not _is_inside_cells(candidate, sample):
            return candidate
    return CUT if one_column else ","


def _is_inside_cells(candidate: str, lines: list[str]) -> bool:
    """It first comes below a header that lacks it, and that has as many commas as the rows."""
    first = next(at for at, line in enumerate(lines) if candidate in line)
    commas = {line.count(",") for line in lines[max(first - 1, 0) : first + 2]}
    return candidate in ";|" and first > 0 and len(commas) == 1 and min(commas) > 1


def _split(text: str, delimiter: str, path: Path, first_row: int = 1) -> list[str]:
    """The file's rows, with `CUT` between their cells."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$|(?<=^#) +", "", text)
    if text.startswith("# "):  # remarks, whose quotes are their own
        text = re.sub(r'(?m)^# .*".*', lambda remark: remark[0].replace('"', ""), text)
    if '"' not in text and delimiter != " ":
        return text.replace(delimiter, CUT).split("\n")
    rows: list[str] = []
    # Padding after a closing quote is harmless, but the strict reader would refuse it.
    if delimiter != " ":
        padding = " \t".replace(delimiter, "")
        text = re.sub(rf'"[{padding}]+(?={re.escape(delimiter)}|\n|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            rows.append(CUT.join(cells))
    except csv.Error as error:
        row = first_row + len(rows)
        raise InputError(f"{path}, row {row}: a quote is out of place: {error}") from None
    rows += [""] * text.endswith("\n")  # as str.split gives
    return [_SPACED_CLOCK.sub(" ", row) for row in rows] if delimiter == " " else rows
