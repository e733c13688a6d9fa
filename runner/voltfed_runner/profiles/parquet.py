"""Read a Parquet file as the table that a CSV file would give."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from voltfed.errors import InputError
from voltfed_runner.profiles.sheet import Column, Sheet, Source, check_size

_BLOCK_CELLS = 4_000_000


def open_parquet(path: Path) -> Source:
    blocks = _blocks(path)
    return Source(next(blocks)(), lambda: blocks)


def _blocks(path: Path) -> Iterator[Callable[[], Sheet]]:
    try:
        with path.open("rb") as stream, pq.ParquetFile(stream) as file:
            width, first = max(file.metadata.num_columns, 1), 1
            check_size(path, file.metadata.num_rows, 1)
            for batch in file.iter_batches(max(_BLOCK_CELLS // width, 200)):
                yield partial(_sheet, path, batch, first)
                first += batch.num_rows
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as Parquet: {error}") from None


def _sheet(path: Path, batch: pa.RecordBatch, first: int) -> Sheet:
    try:
        columns = [
            Column("" if name.startswith("__index_level_") else name.strip(), number, _plain(cells))
            for number, (name, cells) in enumerate(
                zip(batch.schema.names, batch.columns, strict=True), 1
            )
            if not pa.types.is_nested(cells.type)
        ]
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as Parquet: {error}") from None
    return Sheet(path, columns, np.arange(first, first + batch.num_rows))


def _plain(cells: pa.Array) -> pa.Array:
    """Fractions as float64, and all else as a CSV file would spell it: a meter's number may have
    more digits than a float64 holds."""
    kind = cells.type
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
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
