"""A synthetic year at 15 minutes on IEEE 123, in process: peak memory and power flows a step.

Usage: python -m benchmarks.year [DAYS]
"""

import json
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from voltfed_runner.feeders.bundled import bundled_scenarios

SHORT_DAYS = 36


def write_year(path: Path) -> None:
    """The bundled day's shapes, with seasons and seeded day-to-day weather."""
    day = bundled_scenarios()["ieee123-day"]
    source = day.parent / tomllib.loads(day.read_text())["profiles"][0]["file"]
    shapes = np.loadtxt(source, delimiter=",", skiprows=1)[::3, 1:]
    random = np.random.default_rng(0)
    summer = np.sin(np.pi * np.arange(365) / 365)
    load = (0.95 - 0.15 * summer) * random.uniform(0.9, 1.05, 365)
    sun = (0.6 + 0.4 * summer) * random.uniform(0.3, 1.0, 365)
    values = (np.column_stack([load, sun, sun])[:, None] * shapes).reshape(-1, 3)
    table = np.column_stack([15 * np.arange(len(values)), values])
    header = "minutes,load,sun_west,sun_east"
    np.savetxt(path, table, ["%d", "%.4f", "%.4f", "%.4f"], ",", header=header, comments="")


def measure(profile: Path, out: Path, days: int) -> tuple[float, dict]:
    """The peak resident memory in MB, and the summary, of one run in a process of its own."""
    overrides = [f"time.duration={days}d", "time.step=15min"]
    overrides += [f"profiles.{k}.file={profile.as_posix()}" for k in range(3)]
    command = [sys.executable, "-m", "voltfed_runner", "run", "ieee123-day", "--in-process"]
    command += ["--out", str(out), *(word for item in overrides for word in ("--set", item))]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    return peak / 1e6, json.loads((out / "summary.json").read_text())


def main(days: int = 365) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_year(profile := Path(scratch, "year.csv"))
        short_mb, _ = measure(profile, Path(scratch, "short"), SHORT_DAYS)
        long_mb, summary = measure(profile, Path(scratch, "long"), days)
    print(f"{days} days: {summary['status']} in {summary['wall_seconds']:.0f} s")
    print(f"Voltages {summary['v_min']:.5f} to {summary['v_max']:.5f} pu")
    print(f"Peak memory {long_mb:.0f} MB over {short_mb:.0f} MB for {SHORT_DAYS} days: ", end="")
    print(f"{long_mb / short_mb:.2f} (target: at most 1.2)")
    print(f"Power flows a step: {summary['rounds'] / (96 * days):.2f} (target: at most 4)")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
