"""Read a user's text file, whatever program saved it."""

import codecs
import io
import re
import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

from voltfed.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_STREAMED_BYTES = 32 * 2**30
"""Of a file that is read block by block."""

_HEAD_LINES = 20  # so that even the widest table has some rows below its header
_MARKS = (  # UTF-32 comes first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def check_file(path: Path, most_bytes: int = MAX_FILE_BYTES) -> None:
    """Refuse what is missing, is no regular file (a pipe would never end) or is too large."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
        raise InputError(f"{path}: this is {kind}, not a file")
    if status.st_size > most_bytes:
        raise InputError(
            f"{path}: the file has {status.st_size / 2**20:,.0f} MiB; "
            f"the limit is {most_bytes // 2**20:,} MiB"
        )


def read_bytes(path: Path, first: int | None = None) -> bytes:
    """The content of a file that passes `check_file`, or the `first` bytes of a streamed one."""
    check_file(path, MAX_STREAMED_BYTES if first else MAX_FILE_BYTES)
    try:
        with path.open("rb") as file:
            return file.read(first)
    except OSError as error:
        raise _unreadable(path, error) from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, without byte-order marks and with every line ending as `\\n`.

    A byte-order mark decides the encoding. Without one it is `encoding` if that is given, or
    else the first that fits of UTF-16, UTF-8 and the Western Windows code page, 1252.
    """
    return decode(read_bytes(path), path, encoding)


def utf8_blocks(path: Path, encoding: str | None, head: int, size: int) -> Iterator[bytes]:
    """What `read_text` gives, as UTF-8, in blocks of whole CSV rows: one of about `head` bytes,
    and then ones of about `size`. After the first, lines may also end as `\\r\\n`."""
    start = read_bytes(path, head)
    if len(start) < head:
        yield decode(start, path, encoding).encode()
        return
    encoding = _encoding(start, encoding)
    try:
        with path.open("rb") as raw:
            file: IO[Any] = raw
            if (encoding or "").startswith(("utf-16", "utf-32")):
                file, encoding = io.TextIOWrapper(raw, encoding), "utf-8"
            yield decode(_rows(file, head, _HEAD_LINES), path, encoding).encode()
            while block := _rows(file, size, 1):
                plain = block.isascii() and block.endswith(b"\n")
                yield block if plain else decode(block, path, encoding).encode()
    except (OSError, UnicodeError) as error:
        raise _unreadable(path, error) from None


def _rows(file: IO[Any], size: int, lines: int) -> bytes:
    """`size` characters and `lines` lines more, and further if that ends inside quotes."""

    def as_bytes(part: str | bytes) -> bytes:
        return part.encode() if isinstance(part, str) else part

    block = b"".join(map(as_bytes, [file.read(size), *islice(file, lines)]))
    if b'"' in block and block.count(b'"') % 2:
        for line in map(as_bytes, islice(file, _HEAD_LINES)):
            block += line
            if line.count(b'"') % 2:
                break
    return block


def _encoding(data: bytes, stated: str | None) -> str | None:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    return marked or stated or _unmarked_utf16(data)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """What `read_text` makes of `data`, the content of the file `path`."""
    encoding = _encoding(data, encoding)
    try:
        text = data.decode(encoding) if encoding else _utf8_or_windows(data)
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not the name of a text encoding") from None
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)]
        line = before.count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not valid {encoding} text") from None
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        text = re.sub(r"\0(?=[\r\n])", "", text)  # left behind by a C program; EPRI's Ckt5 has one
    if "\0" in text:
        kind = "a workbook or an archive" if data.startswith((b"PK", b"\xd0\xcf")) else "binary"
        raise InputError(f"{path}: the file is {kind}, not text")
    # Files that were joined with `copy a+b` have marks in the middle too.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if len(data) % 2 or max(even, odd) * 4 <= len(head) or min(even, odd) * 10 > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _utf8_or_windows(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # line by line, as a file that two editors have saved has both
        return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return line.decode(encoding)
    return line.decode("latin-1")  # five byte values have no meaning in code page 1252


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}")
