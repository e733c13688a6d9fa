"""Starting one of voltfed's processes as a fork of the launcher.

A fork has the launcher's imports and its studies, which a new interpreter would spend seconds on.
"""

import gc
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO, NoReturn

FORK = "VOLTFED_FORK"
"""At 0, every process starts as runner.json says. At 1, a program that imports HELICS vouches
that it has made no core or broker."""


def can_fork() -> bool:
    """A fork gets only the thread that made it, so no other may be one that it would need.

    That rules out other Python threads, which may hold locks, and a HELICS that has been used in
    this process, whose objects would wait for threads that are gone. HELICS cannot be asked about
    that, so it counts as used if the program has imported it.
    """
    choice = os.environ.get(FORK)
    if sys.platform != "linux" or choice == "0":
        return False
    if choice != "1" and not _first_to_import_helics():
        return False
    if threading.enumerate() != [threading.current_thread()]:
        return False
    with suppress(OSError):  # ZeroMQ's threads outlast a federation
        names = (path.read_text() for path in Path("/proc/self/task").glob("*/comm"))
        return not any(name.startswith("ZMQ") for name in names)
    return False


@cache
def _first_to_import_helics() -> bool:
    """As of the first launch, since the launcher then imports it for its forks."""
    return "helics" not in sys.modules


class Fork:
    """A process in a session of its own that runs `main`, with Popen's means to watch it."""

    def __init__(
        self, main: Callable[[], int], title: str, cwd: Path, env: Mapping[str, str], log: BinaryIO
    ) -> None:
        self.returncode: int | None = None
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        with warnings.catch_warnings():  # Python counts BLAS's threads, which handle a fork
            warnings.simplefilter("ignore", DeprecationWarning)
            self.pid = os.fork()
        if self.pid == 0:
            _become(main, title, cwd, env, log)

    def poll(self, flags: int = 1) -> int | None:
        """The exit status, or minus the signal that ended it; None while it runs."""
        if self.returncode is None:
            try:
                pid, status = os.waitpid(self.pid, flags and os.WNOHANG)
            except ChildProcessError:  # the program ignores SIGCHLD, so the status is lost
                pid, status = self.pid, 0
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def wait(self) -> None:
        self.poll(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


def _become(
    main: Callable[[], int], title: str, cwd: Path, env: Mapping[str, str], log: BinaryIO
) -> NoReturn:
    """Never returns into the launcher's code, nor runs what that would clean up."""
    status = 1
    try:
        gc.freeze()  # collecting would copy the launcher's pages, and close what it has open
        os.setsid()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for number in (1, 2):
            os.dup2(log.fileno(), number)
        replaced = sys.stdout, sys.stderr
        sys.stdout = sys.stderr = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.chdir(cwd)
        os.environ.update(env)
        with suppress(ImportError):
            from setproctitle import setproctitle

            setproctitle(title)
        status = main()
        del replaced
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stderr.flush()
        os._exit(status)
