"""The moments that the report's slider moves through, and the values at each."""

import base64
import zlib
from typing import Any, NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed_runner.results import folder
from voltfed_runner.results.reader import Results
from voltfed_runner.results.wording import elapsed

MOST_FRAMES = 750
MOST_VALUES = 3_000_000
"""In all frames together. They take about a byte each, so this bounds the page's size."""
_TIME_UNITS = (("days", 86_400, 3), ("hours", 3600, 2), ("minutes", 60, 3), ("seconds", 1, 0))
"""Each unit's name and seconds, and how many of it a run must last to be shown in it."""
_UNKNOWN = -(2**30)
_LAYERS = {
    "v_pu": ("voltages", "nodes", 1e-5),
    "loading": ("loading", "branches", 1e-3),
    "price_kw": ("prices", "prices", 0.0),
    "p_kw": ("setpoints", "devices", 1e-2),
    "q_kvar": ("setpoints", "devices", 1e-2),
}
"""Each column's history, its table, and the resolution that it is kept to; 0 for a relative one."""


class Frames(NamedTuple):
    """F load steps or rounds."""

    key: str
    """``step`` or ``round``; empty where no history is stored."""
    numbers: Ints
    labels: list[str]
    x: Floats
    """(F,) times, or rounds."""
    limits_pu: Floats
    """(F, 2)"""
    first: int
    """The one to show first."""
    x_title: str = ""
    about: str = ""


def choose_frames(results: Results) -> Frames:
    summary = results.summary
    band = np.array([summary.get("limits", {}).get(key) for key in ("v_min", "v_max")], float)
    stored = [table for stream, table, _ in _LAYERS.values() if _has(results, stream)]
    width = sum(len(results.tables[table].get("bus_index", ())) for table in stored)
    most = int(np.clip(MOST_VALUES // max(width, len(results.nodes), 1), 2, MOST_FRAMES))
    if summary.get("totals", {}).get("steps") and _has(results, "voltages"):
        return _steps(results, most)
    if summary["rounds"] and not summary.get("series") and _has(results, "round_voltages"):
        rounds = np.unique(np.linspace(1, summary["rounds"], most).round().astype(np.int64))
        labels = [f"Round {k}" + ", before any set-point" * (k == 1) for k in rounds.tolist()]
        limits = np.tile(band, (len(rounds), 1))
        return Frames(
            "round", rounds, labels, rounds.astype(float), limits, len(rounds) - 1, "Round"
        )
    labels = ["Before control", "At the end"]
    if summary.get("totals", {}).get("steps"):
        labels = ["Each node's lowest of the run", "Each node's highest of the run"]
    return Frames("", np.arange(2), labels, np.arange(2.0), np.tile(band, (2, 1)), 1)


def _has(results: Results, stream: str) -> bool:
    return bool(folder.parts(results.folder, stream))


def _steps(results: Results, most: int) -> Frames:
    """Where there are too many, each stretch is shown by its step that is nearest a limit."""
    parts = []
    for chunk in results.chunks("steps"):
        low, high = chunk["limit_min_pu"], chunk["limit_max_pu"]
        beyond = np.nan_to_num(np.fmax(low - chunk["v_min"], chunk["v_max"] - high), nan=1.0)
        worst = beyond + (chunk.get("nodes_dead", 0 * low) > 0)
        parts.append(np.column_stack([chunk["step"], chunk["time_s"], low, high, worst]))
    table = np.vstack(parts)
    width = -(-len(table) // most)
    rows = table[[k + table[k : k + width, 4].argmax() for k in range(0, len(table), width)]]
    steps = rows[:, 0].astype(np.int64)
    labels = [f"{elapsed(at_s)} (step {k})" for k, at_s in zip(steps, rows[:, 1], strict=True)]
    about = f"Of every {width:,} load steps, the one nearest a limit is shown." * (width > 1)
    x_title, unit_s = time_unit(results)
    first = int(rows[:, 4].argmax())
    return Frames("step", steps, labels, rows[:, 1] / unit_s, rows[:, 2:4], first, x_title, about)


def time_unit(results: Results) -> tuple[str, int]:
    """An axis's title, and the seconds in its unit."""
    duration_s = results.summary["totals"]["duration_s"]
    name, seconds = next((n, s) for n, s, least in _TIME_UNITS if duration_s >= least * s)
    return f"Time, {name}", seconds


def read_frames(results: Results, frames: Frames, stream: str, column: str, width: int) -> Floats:
    """(F, width) from a history with `width` rows for each step or round; NaN where it has none."""
    values = np.full((len(frames.numbers), width), np.nan)
    for chunk in results.chunks(stream, [frames.key, column]):
        stored = chunk[frames.key][::width]
        _, ours, theirs = np.intersect1d(frames.numbers, stored, return_indices=True)
        values[ours] = chunk[column].reshape(-1, width)[theirs]
    return values


def layers(results: Results, frames: Frames) -> dict[str, dict[str, Any]]:
    """Each quantity at every frame, or once where it has no history."""
    found, nodes = {}, results.tables["nodes"]
    for column, (stream, name, resolution) in _LAYERS.items():
        if not len((table := results.tables[name]).get(column, ())):
            continue
        stream = f"round_{stream}" if frames.key == "round" else stream
        if frames.key and _has(results, stream):
            values = read_frames(results, frames, stream, column, len(table[column]))
        elif column == "v_pu":
            ends = ("v_min", "v_max") if "lowest" in frames.labels[0] else ("v_before_pu", "v_pu")
            values = np.array([nodes[end] for end in ends])
        else:
            values = table["loading_max" if column == "loading" else column][None]
        if (largest := np.fmax.reduce(abs(values), None)) >= 0:
            found[column] = _packed(values, resolution or 1e-5 * largest or 1.0)
    return found


def _packed(values: Floats, resolution: float) -> dict[str, Any]:
    """As whole numbers, each frame less the one before, with bytes of equal weight together."""
    whole = np.nan_to_num((values / resolution).clip(1 + _UNKNOWN, -_UNKNOWN), nan=_UNKNOWN).round()
    changes = np.diff(whole.astype(np.int64), axis=0, prepend=0).astype("<i4")
    planes = changes.reshape(-1, 1).view(np.uint8).T
    return {"shape": values.shape, "resolution": resolution, "bytes": deflated(planes.tobytes())}


def deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()
