"""Measure voltfed's speed and memory against baselines, and print the results as Markdown."""

import argparse
import importlib
import platform
import subprocess
import sys
import time
from pathlib import Path

import psutil

from benchmarks.table import COLUMNS, Outcome, markdown
from voltfed.errors import VoltfedError

RATIOS = (
    *("ipopt", "convergence", "distopf", "day_ahead", "scaling", "reading", "regions"),
    *("startup", "long_run", "controllers", "rounds", "estimating", "many_runs"),
)
"""Modules with a ``measure(quick) -> Outcome``. They run by default."""
SCRIPTS = (
    *("optimality", "taps", "week", "forecasts", "vehicles", "fidelity", "bridge", "feeders"),
    *("meters", "soak", "year", "links", "iterations", "clouds", "properties", "busy", "report"),
    *("estimation", "studies"),
)
"""Long runs that print their own results, each in a process of its own."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--only",
        action="append",
        choices=(*RATIOS, *SCRIPTS, "search"),
        metavar="NAME",
        help=f"one of {', '.join((*RATIOS, *SCRIPTS))}, or search for Algorithm 1's best steps; "
        "may be repeated",
    )
    which.add_argument("--all", action="store_true", help=f"also run {', '.join(SCRIPTS)}")
    parser.add_argument("--quick", action="store_true", help="one short repeat of each ratio")
    options = parser.parse_args()
    names = dict.fromkeys(options.only or (RATIOS + SCRIPTS if options.all else RATIOS))

    outcomes: list[Outcome] = []
    failed = []
    try:
        for name in (name for name in names if name not in SCRIPTS):
            start = time.monotonic()
            try:
                module = importlib.import_module(f"benchmarks.{name}")
                outcomes.append(module.measure(options.quick))
                print(f"{name}: {time.monotonic() - start:.0f} s", file=sys.stderr)
            except VoltfedError as error:
                print(f"{name}: error: {error}", file=sys.stderr)
                failed.append(name)
    except KeyboardInterrupt:
        return 130
    finally:
        _report(outcomes)
    for name in (name for name in names if name in SCRIPTS):
        print(f"## {name}\n", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode:
            failed.append(name)
    if failed:
        print(f"error: {', '.join(failed)} failed", file=sys.stderr)
    return 1 if failed else 0


def _report(outcomes: list[Outcome]) -> None:
    if not outcomes:
        return
    machine = f"{platform.system()} {platform.machine()}, {psutil.cpu_count()} CPUs"
    parts = [f"{machine}, Python {platform.python_version()}."]
    if rows := [ratio.cells() for outcome in outcomes for ratio in outcome.ratios]:
        parts.append(markdown(COLUMNS, rows))
    parts += [note for outcome in outcomes for note in outcome.notes]
    print("\n\n".join(parts), end="\n\n", flush=True)


if __name__ == "__main__":
    sys.exit(main())
