"""Writing JSON and CSV so that a reader, or a kill, never leaves half a file."""

import errno
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from voltfed.errors import InputError, RunError
from voltfed.moving import move_into_place

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def temporary(path: Path) -> Path:
    """Where `path` is written before it is moved into place. Parquet readers skip dot files."""
    return path.with_name(f".{path.name}.tmp")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the disk as a RunError that names `path`."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and, if `durable`, on the disk."""
    draft = temporary(path)
    try:
        with writing(path):
            with draft.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    _force(file.fileno())
            move_into_place(draft, path)
        if durable:
            sync(path.parent)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    is_folder = path.is_dir()
    if is_folder and os.name == "nt":  # Windows cannot open one, and journals its names anyway
        return
    with writing(path):
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            _force(descriptor)
        finally:
            os.close(descriptor)


def _force(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network drives cannot
            raise


def write_text(path: Path, text: str, *, durable: bool = False) -> None:
    with replacing(path, durable=durable) as file:
        file.write(text.encode(errors="backslashreplace"))


def json_data(value: Any) -> Any:
    """`value` as JSON holds it: lists for tuples, and None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_json(path: Path, data: dict[str, Any]) -> None:
    """Durably, as a folder cannot be resumed without its summary and its scenario."""
    write_text(path, json.dumps(json_data(data), indent=2, allow_nan=False) + "\n", durable=True)


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(data, dict):
        raise InputError(f"{path} was not written by voltfed: it holds no JSON object")
    return data


def no_formula(text: str) -> str:
    """What no spreadsheet takes for a formula. Undone by dropping one leading '."""
    return "'" + text if text.startswith(_FORMULA_START) else text


def csv_text(name: str) -> str:
    """A CSV cell that is `no_formula`."""
    name = no_formula(name)
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def csv_number(value: float) -> str:
    """The shortest text that reads back as the same double; empty if there is no value."""
    return repr(float(value)) if math.isfinite(value) else ""


def write_csv(path: Path, header: str, cells: Iterable[str], *columns: Iterable[float]) -> None:
    """A table of names, already passed through `csv_text`, and numbers."""
    rows = zip(cells, *(map(csv_number, column) for column in columns), strict=True)
    write_text(path, "\n".join([header, *map(",".join, rows), ""]))


class CsvLog:
    """A CSV file that grows by whole rows. `size` is its length on disk, in bytes."""

    _MAX_ROWS = 1000

    def __init__(self, path: Path, header: str, size: int = 0) -> None:
        """Start the file, or cut an existing one back to `size`."""
        self.path = path
        self._rows: list[str] = []
        if size:
            with writing(path):
                os.truncate(path, size)
        else:
            write_text(path, header + "\n")
        self.size = size or len(header) + 1
        self._columns = header.count(",") + 1
        if size:  # A file that an older version began keeps its columns.
            with writing(path), path.open("rb") as file:
                self._columns = file.readline().count(b",") + 1

    def add(self, *values: float, first: int | str | None = None) -> None:
        """Add a row of numbers, after the cells `first` if there are any."""
        row = ",".join(map(csv_number, values[: self._columns]))
        self.add_text(row if first is None else f"{first},{row}")

    def add_text(self, row: str) -> None:
        self._rows.append(row + "\n")
        if len(self._rows) >= self._MAX_ROWS:
            self.flush()

    def flush(self) -> None:
        if not self._rows:
            return
        data = "".join(self._rows).encode(errors="backslashreplace")
        try:
            with writing(self.path), self.path.open("r+b") as file:
                file.seek(self.size)
                file.write(data)
        except RunError:
            with suppress(OSError):
                os.truncate(self.path, self.size)
            raise
        self.size, self._rows = self.size + len(data), []
