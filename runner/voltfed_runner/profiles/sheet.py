"""The named columns of a profile file, with the means to point at a cell."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from voltfed.arrays import Bools, Ints
from voltfed.errors import InputError

MAX_CELLS = 100_000_000

TIME_UNITS = {
    name: seconds
    for seconds, names in {
        1e-3: "ms",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}

# A number, a date or a time of day, however it is spelled: enough to tell data from headings.
DATUM = re.compile(
    r"[-+\u2212']?[.,]?\d[\d\s.,'\u2019]*(e[-+]?\d+)?\s*(%|[mk]?w|ms|s|min|h|d)?"
    r"|([a-z]{3,9}\.?,? ){0,2}(\d.*)?\d:\d\d.*"
    r"|\d{1,4}[-/. ]+\w+[-/. ]+\d{1,4}|[a-z]+\.? \d\d?,? \d{4}|\d{8}t\d{4}.*",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(
    r"((local|utc|elapsed|sim|simulation)[ _]?)?"
    r"(time|time[ _]?stamp|date|date[ _/-]?time|elapsed|t|(hour|minute|second|day)s?|year|month"
    r"|hr|sec|zeit|zeitstempel|uhrzeit|datum|heure|horodatage|fecha|hora)([ _](local|utc))?"
)
_UNIT = re.compile(rf"(.*?)\s*[(\[]([^()\[\]]*)[)\]]|(.+?)[ _]({'|'.join(TIME_UNITS)}|[mk]w|pu|%)")


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    """As the file spells it. May be empty."""
    number: int
    cells: pa.Array
    """Trimmed text, or float64 from a Parquet file."""

    @property
    def name(self) -> str:
        return unicodedata.normalize("NFC", self.heading).lower()

    @property
    def stem(self) -> str:
        """The name without its unit: "time" for "Time (h)" and for "time_h"."""
        return split_unit(self.name)[0]

    @property
    def unit(self) -> str:
        return split_unit(self.name)[1]

    @property
    def label(self) -> str:
        return f'"{self.heading}"' if self.heading else str(self.number)

    @property
    def is_text(self) -> bool:
        return not pa.types.is_floating(self.cells.type)

    def matches(self, pattern: str) -> Bools:
        """Which cells of a text column the regular expression matches in full."""
        found = pc.match_substring_regex(self.cells, f"^(?:{pattern})$", ignore_case=True)
        return np.asarray(found)


@dataclass(frozen=True, eq=False)
class Sheet:
    path: Path
    columns: list[Column]
    rows: Ints
    """The number that each row of data has in the file."""
    delimiter: str = ","

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")

    def error_at(self, row: int | np.integer, column: Column, problem: str) -> InputError:
        """An error at the `row`-th row of data. `{cell}` in the text stands for the cell."""
        value = column.cells[int(row)].as_py()
        cell = "an empty cell" if value in ("", None) else f'"{str(value)[:60]}"'
        return InputError(
            f"{self.path}, row {self.rows[row]}, column {column.label}: "
            + problem.replace("{cell}", cell)
        )

    def refuse(self, bad: Bools, column: Column, problem: str) -> None:
        """Raise at the first bad cell, if there is one."""
        if bad.any():
            more = f" ({bad.sum() - 1:,} more in this column)" if bad.sum() > 1 else ""
            raise self.error_at(bad.argmax(), column, problem + more)

    def find(self, name: str, option: str) -> Column:
        """The column that a scenario's option names, by its heading or else by its number."""
        found = (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if column.stem == name]
            or [column for column in self.columns if str(column.number) == name and not column.name]
        )
        if len(found) != 1:
            raise self.error(
                f'{option} = "{name}", but {len(found) or "no"} columns have that name; '
                f"the columns are {labels(self.columns)}"
            )
        return found[0]


def labels(columns: list[Column]) -> str:
    return ", ".join(column.label for column in columns[:8]) + (", ..." * (len(columns) > 8))


def split_unit(heading: str) -> tuple[str, str]:
    name = heading.lower()
    if match := _UNIT.fullmatch(name):
        return match[1] or match[3] or "", (match[2] or match[4] or "").strip()
    return name, ""


def names_time(heading: str) -> bool:
    return any(_TIME_NAME.fullmatch(name) for name in (heading.lower(), split_unit(heading)[0]))


def check_size(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{path}: {rows:,} rows of {columns:,} columns exceed the limit of {MAX_CELLS:,} cells"
        )
    if not rows:
        raise InputError(f"{path}: the file has no rows of data")


def read_parquet(path: Path, data: bytes) -> Sheet:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        columns = [
            Column("" if name.startswith("__index_level_") else name.strip(), number, _plain(cells))
            for number, (name, cells) in enumerate(
                zip(table.column_names, table.columns, strict=True), 1
            )
            if not pa.types.is_nested(cells.type)
        ]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as Parquet: {error}") from None
    return Sheet(path, columns, np.arange(1, table.num_rows + 1))


def _plain(chunks: pa.ChunkedArray) -> pa.Array:
    """Numbers as float64, and all else as a CSV file would spell it."""
    cells, kind = chunks.combine_chunks(), chunks.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_duration(kind):
        milliseconds = cells.cast(pa.duration("ms"), safe=False).cast(pa.int64())
        cells = pc.binary_join_element_wise(milliseconds.cast(pa.string()), "ms", "")
    elif pa.types.is_timestamp(kind) and kind.tz:
        # Arrow on Windows has no zone database, so pandas works out the local times.
        zoned = cells.to_pandas().dt
        wall = zoned.tz_localize(None)
        minutes = (wall - zoned.tz_convert(None)).dt.total_seconds().fillna(0).astype(int) // 60
        zones = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60}:{abs(m) % 60:02}" for m in set(minutes)}
        parts = (pa.array(part).cast(pa.string()) for part in (wall, minutes.map(zones)))
        cells = pc.binary_join_element_wise(*parts, "")
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
