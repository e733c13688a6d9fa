"""Runs a scenario at every combination of some keys' values."""

import hashlib
import json
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack, suppress
from html import escape
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from voltfed.errors import InputError
from voltfed_runner.report.study_page import Plot, axes
from voltfed_runner.results.compare import table_of
from voltfed_runner.results.files import json_data, read_json, write_json, writing
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario
from voltfed_runner.simulating.simulation import Overrides, Simulation
from voltfed_runner.studies.findings import Findings, Progress, check_folder, quietly
from voltfed_runner.studies.workers import local_workers, run_point

MOST_POINTS = 100_000
DONE = "done.json"
_PLOTTED = (
    "cost",
    "bill",
    "v_min",
    "v_max",
    "curtailed_kw",
    "curtailed_kwh",
    "shed_kw",
    "shed_kwh",
)
_MOST_LINES = 12


def sweep(
    scenario: ScenarioSource, values: Mapping[str, Sequence[Any]], out: str | Path | None = None, *,
    overrides: Overrides | None = None, executor: Executor | None = None,
    workers: int | None = None, force: bool = False, resume: bool = False,
    progress: Progress = quietly,
) -> pd.DataFrame:  # fmt: skip
    """A row for each combination of `values`, which lists them by key: those keys, the figures of
    `compare`, the point's `folder`, and its `error` if it failed.

    The points run in `workers` processes, by default one a core, or through any `executor`. With
    `resume`, those that `out` has from the same inputs are not run again.
    """
    if force and resume:
        raise InputError("--force starts again and --resume goes on: give one of them")
    points = _points(values)
    check_folder("sweep", out, force or resume)
    if out and (Path(out) / "points").exists() and not (force or resume):
        raise InputError(f"{out} holds a sweep; use --resume to continue it, or --force")
    tables = [_table(scenario, {**(overrides or {}), **point}) for point in points]
    if not (valid := [table for table in tables if not isinstance(table, str)]):
        raise InputError(str(tables[0]))
    inputs = _inputs(scenario, overrides, valid[0])
    with ExitStack() as stack:
        home = Path(out or stack.enter_context(tempfile.TemporaryDirectory(prefix="voltfed-")))
        folders = [f"points/{_digest(table, inputs)}" for table in tables]
        rows: dict[str, dict[str, Any]] = {}
        left: dict[str, dict[str, Any]] = {}
        for folder, table in zip(folders, tables, strict=True):
            if isinstance(table, str):
                rows[folder] = {"status": "failed", "error": table}
            elif resume and (home / folder / DONE).exists():
                rows[folder] = read_json(home / folder / DONE)
            else:
                left[folder] = table
        executor = executor or stack.enter_context(local_workers(workers, len(left)))
        futures = {
            executor.submit(run_point, table, str((home / folder).resolve()), resume): folder
            for folder, table in left.items()
        }
        stack.callback(lambda: [future.cancel() for future in futures])
        for future in as_completed(futures):
            folder, error = futures[future], future.exception()
            rows[folder] = {"status": "failed", "error": repr(error)} if error else future.result()
            if not rows[folder].get("error"):
                with writing(home / folder):
                    (home / folder).mkdir(parents=True, exist_ok=True)
                write_json(home / folder / DONE, rows[folder])
            progress(len(rows), len(set(folders)))
    return _findings(points, [rows[f] for f in folders], folders if out else None).written(out)


def _points(values: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    if not values:
        raise InputError("give a key and its values to sweep, as in feeder.load_scale=0.8,1,1.2")
    for key, own in values.items():
        if isinstance(own, str) or not hasattr(own, "__len__") or not len(own):
            raise InputError(f"{key}: give a list of at least one value to sweep")
    if (count := math.prod(map(len, values.values()))) > MOST_POINTS:
        raise InputError(f"{count:,} points are more than the limit of {MOST_POINTS:,}")
    listed = ([x.item() if hasattr(x, "item") else x for x in own] for own in values.values())
    return [dict(zip(values, own, strict=True)) for own in product(*listed)]


def _table(scenario: ScenarioSource, overrides: Overrides) -> dict[str, Any] | str:
    """A point's scenario as plain data, with whole paths; or why it is not valid."""
    try:
        found = load_scenario(scenario, {"output.report": False, **overrides})
    except InputError as error:
        return str(error)
    return found.model_dump(mode="json", exclude_unset=True)


def _inputs(scenario: ScenarioSource, overrides: Overrides | None, first: dict) -> dict[str, str]:
    """The digests of the files that the points read, so that an edit is not resumed over."""
    with suppress(InputError), Simulation(first) as simulation:
        return simulation.study().inputs
    with Simulation(scenario, overrides) as simulation:  # If this is bad too, that ends the sweep.
        return simulation.study().inputs


def _digest(*data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:12]


def _findings(points: list[dict], rows: list[dict], folders: list[str] | None) -> Findings:
    def cell(value: Any) -> Any:
        return json.dumps(json_data(value)) if isinstance(value, list | dict | tuple) else value

    frame = pd.DataFrame([{key: cell(value) for key, value in own.items()} for own in points])
    figures = table_of(rows, [""] * len(rows)).reset_index(drop=True)
    frame = pd.concat([frame, figures.drop(columns=list(frame), errors="ignore")], axis=1)
    frame = frame.assign(folder=folders, error=[row.get("error") for row in rows])
    counts = ", ".join(f"{n:,} {status}" for status, n in frame["status"].value_counts().items())
    failures = [
        (point, row["error"]) for point, row in zip(points, rows, strict=True) if row.get("error")
    ]
    lines = [f"Swept {len(points):,} points: {counts}."]
    for point, error in failures[:5]:
        lines.append(f"At {_words(point)}: {error}")
    return Findings("sweep", frame, lines, list(_plots(frame, list(points[0]))), bool(failures) * 1)


def _words(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def _plots(frame: pd.DataFrame, keys: list[str]) -> Iterator[Plot]:
    """Each figure that varies against each key, with a line for each setting of the others."""
    frame = frame.astype({key: str for key in keys if frame[key].dtype.kind not in "iuf"})
    figures = [name for name in _PLOTTED if name in frame and frame[name].nunique() > 1]
    for key, figure in product(keys, figures or ["cost"] * ("cost" in frame)):
        others = [other for other in keys if other != key]
        groups = list(frame.groupby(others, sort=False)) if others else [((), frame)]
        is_few, is_number = len(groups) <= _MOST_LINES, frame[key].dtype.kind in "iuf"
        traces = []
        for setting, own in groups if is_few else [((), frame)]:
            own = own.sort_values(key) if is_number else own
            traces.append({
                "x": own[key].tolist() if is_number else list(map(escape, own[key])),
                "y": own[figure].astype(float).to_numpy(),
                "text": own["status"].tolist(),
                "name": escape(_words(dict(zip(others, setting, strict=False)))),
                "mode": "lines+markers" if is_few and is_number else "markers",
            })  # fmt: skip
        yield Plot(f"{figure} against {key}", "", traces, axes(key, figure))
