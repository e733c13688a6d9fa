"""Runs a sweep's points, each thread's in a process of its own.

OpenDSS is safe only in a process's main thread, which an Executor need not offer, and a model that
kills its engine then costs one point. Such a process lasts as long as its thread, so that it reads
a model once. It is asked and answers in lines of JSON.
"""

import json
import os
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from voltfed.errors import InputError, VoltfedError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_own = threading.local()


class _Worker:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="ascii",
            env=_ONE_THREAD | os.environ,
        )
        weakref.finalize(self, _dismiss, self.process)


def _dismiss(process: subprocess.Popen) -> None:
    process.kill()
    with suppress(OSError, ValueError):
        process.communicate()


def run_point(scenario: dict[str, Any], folder: str, resume: bool) -> dict[str, Any]:
    """Run it into `folder`. Returns its figures, or its ``error``."""
    if getattr(_own, "worker", None) is None:
        _own.worker = _Worker()
    process, answer = _own.worker.process, ""
    with suppress(OSError):
        print(json.dumps([scenario, folder, resume]), file=process.stdin, flush=True)
        answer = process.stdout.readline()
    if answer:
        return json.loads(answer)
    _own.worker = None
    return {"status": "failed", "error": f"its process died, with the status {process.wait()}"}


@contextmanager
def local_workers(count: int | None, points: int) -> Iterator[Executor]:
    if count is not None and count < 1:
        raise InputError(f"--workers must be at least 1, not {count}")
    own = psutil.Process()
    cores = len(own.cpu_affinity()) if hasattr(own, "cpu_affinity") else os.cpu_count() or 1
    executor = ThreadPoolExecutor(max(min(count or cores, points), 1))
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


def _serve() -> None:
    from voltfed.collection import collect_seldom
    from voltfed_runner import api
    from voltfed_runner.assembly.shelf import Shelf
    from voltfed_runner.results.compare import figures_of
    from voltfed_runner.results.folder import CHECKPOINT

    collect_seldom()
    answers, shelf = os.fdopen(os.dup(1), "w"), Shelf()
    os.dup2(2, 1)  # Whatever a model or a user's cost prints is no answer.
    for line in sys.stdin:
        scenario, folder, resume = json.loads(line)
        resume = resume and Path(folder, CHECKPOINT).exists()
        try:
            results = api.run_on(shelf, scenario, folder, None, force=not resume, resume=resume)
            row = figures_of(results.summary)
        except Exception as error:  # The other points must not be lost with it.
            cause = str(error) if isinstance(error, VoltfedError) else repr(error)
            row, shelf = {"status": "failed", "error": cause}, Shelf()
        print(json.dumps(row), file=answers, flush=True)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, BrokenPipeError):
        _serve()
