"""A run's progress on the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from voltfed_runner.api import OnProgress
from voltfed_runner.scenario.time import Time

_LOG_INTERVAL_S = 10.0


@contextmanager
def show_progress(series: Time | None) -> Iterator[OnProgress]:
    """A live line on a terminal; elsewhere, a plain line now and then."""
    console = Console(stderr=True)
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("starting", total=series.steps if series else None)
        due = 0.0

        def update(round: int, step: int, v_min: float, v_max: float, cost: float) -> None:
            nonlocal due
            if (now := monotonic()) < due:
                return
            due = now + (0.1 if console.is_terminal else _LOG_INTERVAL_S)
            place = f"step {step + 1:,} of {series.steps:,}, " if series else ""
            text = f"{place}round {round:,}: the power flow diverges"
            if v_min is not None and v_min > 0:
                text = f"{place}round {round:,}: {v_min:.4f} to {v_max:.4f} pu, cost {cost:,.0f}"
            bar.update(task, completed=step, description=text)
            if not console.is_terminal:
                console.print(text, highlight=False)

        yield update
