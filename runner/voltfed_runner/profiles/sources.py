"""Open a file of data by its content, whatever its name ends in."""

from collections.abc import Callable

from voltfed.errors import InputError
from voltfed.text import read_bytes
from voltfed_runner.profiles.delimited import open_csv
from voltfed_runner.profiles.header import Header, find_header
from voltfed_runner.profiles.parquet import open_parquet
from voltfed_runner.profiles.sheet import Source
from voltfed_runner.scenario.profiles import TableFile


def open_source(spec: TableFile, find: Callable[..., Header] = find_header) -> Source:
    """`find` picks the header among the lines of a CSV file or a worksheet."""
    signature = read_bytes(spec.file, 4)
    if signature in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        from voltfed_runner.profiles.workbook import open_workbook  # It loads a native library.

        return open_workbook(spec, find)
    if spec.sheet:
        raise InputError(f"{spec.file}: this is not a workbook, so leave sheet out")
    return open_parquet(spec.file) if signature == b"PAR1" else open_csv(spec, find)
