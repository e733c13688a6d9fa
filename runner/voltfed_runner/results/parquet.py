"""NumPy columns to Parquet and back.

Arrays cross as buffers, because pyarrow's own conversions import pandas.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import ArrayLike

from voltfed.errors import InputError
from voltfed_runner.results import folder
from voltfed_runner.results.files import replacing, temporary, writing

Columns = dict[str, np.ndarray]
"""Columns by name; text has dtype object."""

_FORMAT_KEY = b"voltfed.format"
_REPEATED = ("step", "round", "time_s", "node", "device", "limit", "element", "term")
_MAX_PART_ROWS = 250_000
_MAX_PART_RECORDS = 2_000


def _arrow(values: np.ndarray | Sequence[str] | pa.Array) -> pa.Array:
    if isinstance(values, pa.Array):
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind in "if":
        data = pa.py_buffer(np.ascontiguousarray(values))
        return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, [None, data])
    texts = [text.encode(errors="backslashreplace") for text in values]
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(texts))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def write_table(path: Path, columns: Mapping[str, np.ndarray | Sequence[str] | pa.Array]) -> None:
    arrays = [_arrow(values) for values in columns.values()]
    metadata = {_FORMAT_KEY: str(folder.FORMAT)}
    table = pa.Table.from_arrays(arrays, names=list(columns), metadata=metadata)
    repeated = [name for name in columns if name in _REPEATED]
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        pq.write_table(table, file, use_dictionary=repeated, write_statistics=repeated[:2])


def read_table(path: Path, names: Sequence[str] | None = None) -> Columns:
    """The named columns of one file, or all."""
    try:
        with path.open("rb") as source, pq.ParquetFile(source) as file:
            version = (file.schema_arrow.metadata or {}).get(_FORMAT_KEY, b"")
            folder.check_format(int(version) if version.isdigit() else None, path)
            table = file.read(names, use_threads=False)
        return {name: _numpy(table[name]) for name in names or table.column_names}
    except (OSError, KeyError, ValueError, pa.ArrowException) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _numpy(column: pa.ChunkedArray) -> np.ndarray:
    if column.type in (pa.float64(), pa.int64()):
        empty = np.empty(0, np.float64 if column.type == pa.float64() else np.int64)
        return np.concatenate([empty, *map(np.from_dlpack, column.chunks)])
    return np.array(column.to_pylist(), dtype=object)


class Stream:
    """A table that grows by whole files, so that a kill cannot spoil what is written.

    A record is one row or, given `key` (a column's name and its labels), one row a label.
    `parts` and `size` count the files written and their bytes.
    """

    def __init__(
        self,
        out: Path,
        name: str,
        scalars: Sequence[str],
        key: tuple[str, Sequence[str]] | None = None,
        vectors: Sequence[str] = (),
    ) -> None:
        self.parts = self.size = 0
        self._out, self._name, self._scalars, self._vectors = out, name, scalars, vectors
        self._key = (key[0], _arrow(key[1])) if key else None
        width = len(key[1]) if key else 1
        self._capacity = min(math.ceil(_MAX_PART_ROWS / width), _MAX_PART_RECORDS)
        self._columns: list[str] | None = None
        self._records: list[tuple[object, ...]] = []
        self._values = np.empty((len(vectors), self._capacity, width))

    def rewind(self, parts: int, size: int) -> None:
        """Go on after the first `parts` files, and delete the rest.

        A stream that an older version began keeps its columns, so that it reads as one table.
        """
        self.parts, self.size = parts, size
        if parts:
            self._columns = list(read_table(folder.part_path(self._out, self._name, 0)))
        later = folder.parts(self._out, self._name)[parts:]
        unfinished = temporary(folder.part_path(self._out, self._name, parts + len(later)))
        for path in [unfinished, *reversed(later)]:
            with writing(path):
                path.unlink(missing_ok=True)

    def add(self, scalars: tuple[object, ...], *vectors: ArrayLike) -> None:
        if len(self._records) == self._capacity:
            self.flush()
        for column, vector in enumerate(vectors):
            self._values[column, len(self._records)] = vector
        self._records.append(scalars)

    def flush(self) -> None:
        count, width = len(self._records), self._values.shape[2]
        if not count:
            return
        columns = {
            name: np.repeat(np.array(values, object if isinstance(values[0], str) else None), width)
            for name, values in zip(self._scalars, zip(*self._records, strict=True), strict=True)
        }
        if self._key:
            codes = _arrow(np.tile(np.arange(width, dtype=np.int32), count))
            columns[self._key[0]] = pa.DictionaryArray.from_arrays(codes, self._key[1])
        columns.update(zip(self._vectors, self._values[:, :count], strict=True))
        path = folder.part_path(self._out, self._name, self.parts)
        write_table(path, {name: columns[name] for name in self._columns or columns})
        self.parts, self.size, self._records = self.parts + 1, self.size + path.stat().st_size, []
