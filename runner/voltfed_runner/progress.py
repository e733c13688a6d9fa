"""A run's progress on the terminal."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_LIVE_INTERVAL_S = 0.1
_LOG_INTERVAL_S = 10.0


class ProgressLine:
    """A live line on a terminal; elsewhere, a plain line now and then.

    It has a thread only within `ticking`, since the launcher cannot fork beside one.
    """

    def __init__(self) -> None:
        self.steps: int | None = None
        """The load steps of a time series."""
        self._console = console = Console(stderr=True)
        columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self._bar = Progress(
            *columns,
            console=console,
            transient=True,
            auto_refresh=False,
            disable=not console.is_terminal,
        )
        self._text = "starting"
        self._task = self._bar.add_task(self._text, total=None)
        self._interval_s = _LIVE_INTERVAL_S if console.is_terminal else _LOG_INTERVAL_S
        self._due = 0.0
        self._iterations: Path | None = None
        self._iterations_read = 0

    def follow_iterations(self, path: Path) -> None:
        """Also print each row that the run adds to this file of iterations, wherever it runs."""
        self._iterations = path
        self._iterations_read = path.stat().st_size if path.exists() else 0

    def print_iterations(self) -> None:
        if self._iterations is None or not self._iterations.exists():
            return
        with self._iterations.open("rb") as file:
            # A resumed run first cuts the file back to its checkpoint.
            start = file.seek(min(self._iterations_read, file.seek(0, os.SEEK_END)))
            text, newline, _ = file.read().rpartition(b"\n")
        self._iterations_read = start + len(text + newline)
        for row in text.decode().splitlines():
            round, *cells = row.split(",")
            if round.isdigit() and len(cells) == 6:
                is_planning, residual, barrier, gap, cost, _ = (float(x or "nan") for x in cells)
                self._console.out(
                    f"round {round}, {'planning' if is_planning else 'tracking'}: residual "
                    f"{residual:.1e}, barrier {barrier:.1e}, gap {gap:.1e}, cost {cost:.7g}",
                    highlight=False,
                )

    @contextmanager
    def shown(self) -> Iterator[None]:
        self._bar.update(self._task, description="starting", total=self.steps)
        self._due = 0.0
        if self._bar.disable:
            yield
        else:
            with self._bar:
                yield

    @contextmanager
    def ticking(self) -> Iterator[None]:
        """As `shown`, for work that reports seldom: the line repeats the last that `doing` got."""
        over, begun = threading.Event(), monotonic()

        def tick() -> None:
            while not over.wait(self._interval_s):
                elapsed = "" if self._console.is_terminal else f" ({monotonic() - begun:.0f} s)"
                self._show(self._text + elapsed)

        thread = threading.Thread(target=tick, daemon=True)
        with self.shown():
            thread.start()
            try:
                yield
            finally:
                over.set()
                thread.join()

    def doing(self, text: str) -> None:
        self._text = text

    def count(self, done: int, total: int) -> None:
        """Of a study's points, buses or steps."""
        self._bar.update(self._task, completed=done, total=total)
        self.doing(f"{done:,} of {total:,} done")

    def waiting(self, text: str) -> None:
        if self._is_due():
            self._show(text)

    def round(self, round: int, step: int, v_min: float, v_max: float, cost: float) -> None:
        self.print_iterations()
        if not self._is_due():
            return
        place = f"step {step + 1:,} of {self.steps:,}, " if self.steps else ""
        text = f"{place}round {round:,}: the power flow diverges"
        if v_min is not None and v_min > 0:
            text = f"{place}round {round:,}: {v_min:.4f} to {v_max:.4f} pu, cost {cost:,.0f}"
        self._bar.update(self._task, completed=step)
        self._show(text)

    def _is_due(self) -> bool:
        if (now := monotonic()) < self._due:
            return False
        self._due = now + self._interval_s
        return True

    def _show(self, text: str) -> None:
        if self._console.is_terminal:
            self._bar.update(self._task, description=text, refresh=True)
        else:
            self._console.print(text, highlight=False, markup=False, soft_wrap=True)
