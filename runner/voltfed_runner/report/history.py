"""Histories of any length, cut down to what a plot can show, a file at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.reader import Results
from voltfed_runner.results.totals import STORES

MAX_POINTS = 750


@dataclass(frozen=True)
class Bins:
    """The least, the greatest and the sum of each column, over every `width` rows.

    Any extreme of the history is in `low` or `high`, so a plot of them hides no violation.
    """

    width: int
    low: Columns
    high: Columns
    total: Columns


def binned(chunks: Iterable[Columns], rows: int, rows_a_day: int = 1) -> Bins:
    """Bin the numeric columns of the first `rows` rows."""
    width = -(-rows // MAX_POINTS)
    if width > max(rows_a_day / 4, 1):  # whole days, or the bins would beat with the daily cycle
        width += -width % rows_a_day
    size = -(-rows // width)
    bins, done = Bins(width, {}, {}, {}), 0
    for chunk in chunks:
        length = min(len(next(iter(chunk.values()))), rows - done)
        index = (done + np.arange(length)) // width
        done += length
        for name, column in chunk.items():
            if column.dtype != object:
                values = column[:length].astype(float)
                np.fmin.at(bins.low.setdefault(name, np.full(size, np.nan)), index, values)
                np.fmax.at(bins.high.setdefault(name, np.full(size, np.nan)), index, values)
                np.add.at(bins.total.setdefault(name, np.zeros(size)), index, values)
    return bins


@dataclass(frozen=True)
class History:
    """What the plots over time need; None where nothing is stored."""

    steps: Bins | None
    rounds: Bins | None
    """The rounds of the step that took most of them."""
    rounds_time_s: float
    """That step's start."""
    rounds_limits_pu: tuple[float, float] | None
    stores: Bins | None = None
    """Sums over all stores, binned like `steps`."""
    costs: Bins | None = None
    """A column for each term."""


def _by_step(chunk: Columns, column: str) -> np.ndarray:
    """A row a step, from a stream with a row for each step and name."""
    return chunk[column].reshape(chunk["step"][-1] - chunk["step"][0] + 1, -1)


def _stores(results: Results, steps: int, rows_a_day: int) -> Bins | None:
    is_store = np.array([name.partition(".")[0] in STORES for name in results.devices], bool)

    def sums(stream: str, column: str) -> Iterator[Columns]:
        for chunk in results.chunks(stream, ["step", column]):
            values = _by_step(chunk, column)
            yield {column: (values[:, is_store] if stream == "setpoints" else values).sum(axis=1)}

    if not is_store.any():
        return None
    streams = {"energy_kwh": "storage", "p_kw": "setpoints"}
    streams |= dict.fromkeys(("planned_kwh", "p_planned_kw"), "plans")
    parts = [binned(sums(stream, column), steps, rows_a_day) for column, stream in streams.items()]
    totals = {column: values for part in parts for column, values in part.total.items()}
    return Bins(parts[0].width, {}, {}, totals) if totals else None


def _costs(results: Results, steps: int, rows_a_day: int) -> Bins | None:
    terms = [term for term in results.bill if term != "total"]
    chunks = results.chunks("costs", ["step", "cost"])
    columns = (dict(zip(terms, _by_step(chunk, "cost").T, strict=True)) for chunk in chunks)
    return binned(columns, steps, rows_a_day) if results.summary.get("priced") else None


def read_history(results: Results) -> History:
    steps = passed = first = most = 0
    time_s, last_s, limits = 0.0, 0.0, None
    for chunk in results.chunks("steps", ["time_s", "rounds", "limit_min_pu", "limit_max_pu"]):
        rounds = chunk["rounds"]
        if rounds[step := rounds.argmax()] > most:
            first, most = passed + int(rounds[:step].sum()), int(rounds[step])
            time_s = float(chunk["time_s"][step])
            limits = float(chunk["limit_min_pu"][step]), float(chunk["limit_max_pu"][step])
        steps, passed = steps + len(rounds), passed + int(rounds.sum())
        last_s = float(chunk["time_s"][-1])

    def window() -> Iterator[Columns]:
        """Every round, if the run ended in its first step."""
        seen = 0
        for chunk in results.round_chunks():
            rows = slice(max(first - seen, 0), first + most - seen if steps else None)
            yield {name: column[rows] for name, column in chunk.items()}
            seen += len(chunk["round"])
            if steps and seen >= first + most:
                return

    stored = sum(len(chunk["round"]) for chunk in window())
    rows_a_day = max(round(86_400 * (steps - 1) / last_s), 1) if last_s else 1
    return History(
        binned(results.chunks("steps"), steps, rows_a_day) if steps else None,
        binned(window(), stored) if stored else None,
        time_s,
        limits,
        _stores(results, steps, rows_a_day) if steps > 1 else None,
        _costs(results, steps, rows_a_day) if steps > 1 else None,
    )
