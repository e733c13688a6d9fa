"""Taps and capacitors as decisions, replayed in plain OpenDSS and set against a search.

Usage: python -m benchmarks.taps [feeders] [search] [cvr]
"""

import sys
import tomllib
from pathlib import Path
from typing import Any

from benchmarks.judging import QUIET, replayed
from benchmarks.optimality import FEEDERS
from benchmarks.reference import Case, replay
from benchmarks.reference.search import best_positions
from benchmarks.table import markdown
from voltfed_runner import run

CVR = Path(__file__).resolve().parents[1] / "configs/ieee123-cvr.toml"
TARGETS = (("ieee13", 1.0, 1e-3), ("ieee123", 1.6, 200), ("ieee8500", 1.0, 300))
"""A feeder, its load scale, and the most that its loads may cost, in kW^2."""
MOST_ROUNDS = 10


def scenario(feeder: str, load_scale: float) -> dict[str, Any]:
    keys = {"controls": "optimal", "constant_power": True, "load_scale": load_scale}
    return {"feeder": FEEDERS[feeder] | keys}


def feeders(transports: tuple[bool, ...] = (True, False)) -> str:
    rows = []
    for feeder, scale, most in TARGETS:
        for in_process in transports:
            results = run(scenario(feeder, scale), overrides=QUIET, in_process=in_process)
            (step,) = replayed(Case(scenario(feeder, scale), results.nodes), results)
            met = step.within_limits and step.cost <= most and results.rounds <= MOST_ROUNDS
            rows.append(
                [
                    f"{feeder} at {scale:g}, {'in process' if in_process else 'federated'}",
                    f"{results.status} in {results.rounds}",
                    f"{step.v_pu.min():.4f} to {step.v_pu.max():.4f}",
                    f"{step.cost:.4g} (at most {most:g})",
                    "yes" if met and results.status == "converged" else "**no**",
                ]
            )
            print(*rows[-1], f"{results.summary['wall_seconds']:.0f} s", sep="; ", file=sys.stderr)
    return markdown(("Feeder", "Rounds", "Replayed, pu", "Loads' cost, kW²", "Met"), rows)


def search(scales: tuple[float, ...] = (0.5, 1.0, 1.1, 1.3, 1.6)) -> str:
    """The search takes moves to be free, so a cost below one move's is as good as none."""
    rows = []
    for scale in scales:
        results = run(scenario("ieee13", scale), overrides=QUIET)
        case = Case(scenario("ieee13", scale), results.nodes)
        (step,) = replayed(case, results)
        best, solved = best_positions(case, list(results.positions), max(step.cost, 1.0))
        assert best is not None
        met = step.within_limits and step.cost <= 1.01 * best.cost + 0.01
        figures = (f"{scale:g}", f"{step.cost:.6g}", f"{best.cost:.6g}", str(solved))
        rows.append([*figures, str(results.rounds), "yes" if met else "**no**"])
    columns = ("IEEE 13's load", "Cost, kW²", "Search, kW²", "Its problems", "Rounds", "Within 1%")
    return markdown(columns, rows)


def cvr_import_kw(regions: int = 4) -> dict[str, tuple[float, float, bool]]:
    """By controls: the import that the run reports, that of its replay, and whether limits hold.

    The replay sets only the positions, so every load is as the model has it.
    """
    table, found = tomllib.loads(CVR.read_text(encoding="utf-8")), {}
    for controls, method in (("active", "none"), ("optimal", "newton")):
        keys = {"feeder.controls": controls, "control.method": method, "regions.count": regions}
        results = run(CVR, overrides=QUIET | keys)
        (step,) = replay(Case(table, results.nodes), [{}], [results.positions])
        reported_kw = results.summary["snapshot"]["head_kw"]
        found[controls] = reported_kw, step.head_kva.real, step.within_limits
    return found


def cvr() -> str:
    found = cvr_import_kw()
    before_kw = found["active"][1]
    rows = [
        [controls, f"{ours:.1f}", f"{plain:.1f}", f"{1 - plain / before_kw:.2%}", str(within)]
        for controls, (ours, plain, within) in found.items()
    ]
    return markdown(("Controls", "Import, kW", "Replayed, kW", "Saving", "Within limits"), rows)


if __name__ == "__main__":
    parts = {"feeders": feeders, "search": search, "cvr": cvr}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
