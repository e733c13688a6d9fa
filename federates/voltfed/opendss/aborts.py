"""Say what was being read when the engine aborts the process."""

import ctypes
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from voltfed.errors import InputError

_ACTION_BYTES = 512
"""More than any system's ``struct sigaction``, which is only saved and put back."""


@contextmanager
def named_on_abort(place: Callable[[], object]) -> Iterator[None]:
    """Inside, an abort ends the process as bad input does, with a message that names `place()`.

    Python runs its own signal handlers only once a C call has returned, which an abort never does.
    So the handler is given to the C library. Windows has no such hook.
    """
    if os.name != "posix":
        yield
        return

    def report(_: int) -> None:
        message = f"{place()}: OpenDSS crashed while it read this; look for a malformed element\n"
        os.write(2, message.encode(errors="replace"))
        os._exit(InputError.exit_status)

    libc, handler = ctypes.CDLL(None), ctypes.CFUNCTYPE(None, ctypes.c_int)(report)
    saved = {
        number: ctypes.create_string_buffer(_ACTION_BYTES)
        for number in (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS)
    }
    for number, action in saved.items():
        libc.sigaction(number, None, action)
        libc.signal(number, handler)
    try:
        yield
    finally:
        for number, action in saved.items():
            libc.sigaction(number, action, None)
