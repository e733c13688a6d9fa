"""The named columns of a profile file, with the means to point at a cell."""

import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.arrays import Bools, Ints
from voltfed.errors import InputError

MAX_CELLS = 400_000_000
"""Of values held at once: 3.2 GB, or a year of half-hours for 22,000 meters."""
_MOST_THREADS = 8  # each holds a block of the file in memory

Result = TypeVar("Result")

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

HOUR_RANGE = r"\d\d?\s+[-\u2013]\s+\d\d?"
# A number, a date or a time of day, however it is spelled: enough to tell data from headings.
DATUM = re.compile(
    r"[-+\u2212']?[.,]?\d[\d\s.,'\u2019]*(e[-+]?\d+)?\s*(%|[mk]?w|ms|s|min|h|d)?"
    r"|([a-z]{3,9}\.?,? ){0,2}(\d.*)?\d:\d\d.*"
    r"|\d{1,4}[-/. ]+\w+[-/. ]+\d{1,4}|[a-z]+\.? \d\d?,? \d{4}|\d{8}t\d{4}.*"
    rf"|{HOUR_RANGE}",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(
    r"((local|utc|elapsed|sim|simulation)[ _]?)?"
    r"(time|time[ _]?stamp|date|date[ _/-]?time|elapsed|t|ts|(hour|minute|second|day)s?|year|month"
    r"|hr|sec|zeit|zeitstempel|uhrzeit|datum|heure|horodat(ag)?e|fecha|hora)([ _](local|utc))?"
)
_UNIT = re.compile(rf"(.*?)\s*[(\[]([^()\[\]]*)[)\]]|(.+?)[ _]({'|'.join(TIME_UNITS)}|[mk]w|pu|%)")


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    """As the file spells it. May be empty."""
    number: int
    cells: pa.Array
    """Trimmed text, or float64 from a Parquet file."""
    known_unit: str = ""
    """The one that its publisher documents."""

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
    def words(self) -> set[str]:
        """The words "read", "end" and "time" for "ReadEndTime" and for "read_end_time"."""
        return set(
            re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.heading).lower())
        )

    @property
    def label(self) -> str:
        return f'"{self.heading}"' if self.heading else str(self.number)

    @property
    def is_text(self) -> bool:
        return not pa.types.is_floating(self.cells.type)

    def sample(self) -> list[str]:
        """Up to about 200 cells from all over the column, as text."""
        cells = self.cells[:: max(len(self.cells) // 200, 1)]
        return [cell or "" for cell in cells.cast(pa.string()).to_pylist()]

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
    format: str = ""
    """The name of its format or its publisher, if that is known."""
    title: str = ""
    """The first lines above its header, as one."""
    zone: str | None = None
    """That of its times, as its publisher documents it."""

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
            or [column for column in self.columns if str(column.number) == name]
        )
        if len(found) != 1:
            raise self.error(
                f'{option} = "{name}", but {len(found) or "no"} columns have that name; '
                f"the columns are {labels(self.columns)}"
            )
        return found[0]

    def only(self, columns: Sequence[Column], rows: Ints | None = None) -> "Sheet":
        """These columns, which may be those of another block of the file, and these rows."""
        by_number = {column.number: column for column in self.columns}
        own = [by_number[column.number] for column in columns]
        if rows is None:
            return replace(self, columns=own)
        taken = [replace(column, cells=column.cells.take(rows)) for column in own]
        return replace(self, columns=taken, rows=self.rows[rows])


@dataclass(frozen=True, eq=False)
class Source:
    """A file's table in blocks of rows, so that a large file's text is never in memory at once."""

    head: Sheet
    """The first block, which shows the layout. It is all of a small file."""
    rest: Callable[[], Iterable[Callable[[], Sheet]]] = tuple
    """Gives, for each further block, the function that parses it."""

    def map(self, work: Callable[[Sheet], Result]) -> list[Result]:
        """`work` on each block that has rows, in order. Arrow lets the threads run at once."""

        def run(parse: Callable[[], Sheet]) -> list[Result]:
            return [work(block)] if len((block := parse()).rows) else []

        results, threads = [work(self.head)], min(pa.cpu_count(), _MOST_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            pending: deque[Future[list[Result]]] = deque()
            for parse in self.rest():
                pending.append(pool.submit(run, parse))
                if len(pending) > threads:
                    results += pending.popleft().result()
            return results + [result for future in pending for result in future.result()]

    def each(self, change: Callable[[Sheet], Sheet]) -> "Source":
        """With `change` made to every block. The head is then the first that still has rows."""
        head, blocks = change(self.head), iter(self.rest())
        while not len(head.rows) and (parse := next(blocks, None)):
            head = change(parse())
        return Source(head, lambda: (partial(lambda own: change(own()), own) for own in blocks))

    def whole(self) -> Sheet:
        return stack(self.map(lambda block: block))


def made_sheet(path: Path, format: str, columns: Mapping[str, Any], rows: Any) -> Sheet:
    """Of a format that is no table itself. Each heading has its cells, as text."""
    check_size(path, len(rows) if columns else 0, len(columns))
    made = [
        Column(heading, number, pa.array(cells, pa.string()))
        for number, (heading, cells) in enumerate(columns.items(), 1)
    ]
    return Sheet(path, made, np.array(rows, np.int64), format=format)


def stack(blocks: Sequence[Sheet]) -> Sheet:
    """Blocks with the same columns, one below the other."""
    columns = [
        replace(column, cells=pa.concat_arrays([block.columns[at].cells for block in blocks]))
        for at, column in enumerate(blocks[0].columns)
    ]
    return replace(blocks[0], columns=columns, rows=np.concatenate([b.rows for b in blocks]))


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
