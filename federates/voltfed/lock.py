"""A lock on a file, which the system lets go of however its process ends."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_HELD = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


class Lock:
    """Held from `take` to `release`, or until this object is dropped."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file

    @classmethod
    def take(cls, path: Path) -> "Lock | None":
        """The lock, or None if another holds it. Raises OSError if `path` cannot be made."""
        while True:
            file = path.open("ab")
            if not _try_lock(file):
                file.close()
                return None
            # The last holder may have deleted the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    return cls(path, file)
            file.close()

    def release(self) -> None:
        if self._file.closed:
            return
        if sys.platform == "win32":  # Windows deletes only a file that nobody has open.
            self._file.close()
        with suppress(OSError):
            self._path.unlink()
        self._file.close()

    def __del__(self) -> None:
        self._file.close()


def _try_lock(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some cluster file systems have no locks. A run there goes on without one.
        return error.errno not in _HELD
    return True
