"""Open a file of data by its content, whatever its name ends in."""

import re
from collections.abc import Callable
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.errors import InputError
from voltfed.text import read_bytes
from voltfed_runner.profiles.delimited import open_csv
from voltfed_runner.profiles.documents import open_green_button, open_json
from voltfed_runner.profiles.header import Header, find_header
from voltfed_runner.profiles.parquet import open_parquet
from voltfed_runner.profiles.sheet import Sheet, Source
from voltfed_runner.scenario.profiles import TableFile

_SIGNATURE_BYTES = 256


def open_source(spec: TableFile, find: Callable[..., Header] = find_header) -> Source:
    """`find` picks the header among the lines of a CSV file or a worksheet."""
    source = _opened(spec, find)
    return _filtered(source, spec) if spec.where else source


def _opened(spec: TableFile, find: Callable[..., Header]) -> Source:
    start = read_bytes(spec.file, _SIGNATURE_BYTES)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from voltfed_runner.profiles.workbook import open_workbook  # It loads a native library.

        return open_workbook(spec, find)
    if spec.sheet:
        raise InputError(f"{spec.file}: this is not a workbook, so leave sheet out")
    if start.startswith(b"PAR1"):
        return open_parquet(spec.file)
    text = re.sub(rb"[^!-~]", b"", start)  # whatever its encoding
    if re.match(rb'\[?\{"', text):
        return Source(open_json(spec))
    if re.match(rb"<(\?xml|!--|(\w+:)?(feed|entry))", text):
        return Source(open_green_button(spec))
    return open_csv(spec, find)


def _filtered(source: Source, spec: TableFile) -> Source:
    """The rows that have the cells of `spec.where`."""
    columns = [source.head.find(name, "where: column") for name in spec.where]

    def kept(block: Sheet) -> Sheet:
        own = (c.cells.cast(pa.string()).fill_null("") for c in block.only(columns).columns)
        same = map(pc.equal, map(pc.utf8_lower, own), spec.where.values())
        return block.only(block.columns, np.flatnonzero(reduce(pc.and_, same)))

    if len((filtered := source.each(kept)).head.rows):
        return filtered
    has = "; ".join(
        f"{c.label} has {', '.join(list(dict.fromkeys(c.sample()))[:8])}" for c in columns
    )
    raise source.head.error(f"no row has what where asks for: {has}")
