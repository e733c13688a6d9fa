"""Reading a year of half-hourly meter data, a row for each reading, against Arrow's bare parser.

    python -m benchmarks.meters [--meters 1000] [--order meter|time] [--european] [--gaps]

The synthetic file is written to a temporary folder: about 0.5 GB for 1,000 meters. Each reading
runs in a new process, which also gives its peak memory. The best of three times counts.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from voltfed_runner.profiles import read_profile
from voltfed_runner.scenario.profiles import Profile

STEP_S, STEPS = 1800, 365 * 48


def write_export(path: Path, meters: int, options: argparse.Namespace) -> float:
    """Returns the file's kWh."""
    first = np.datetime64("2023-01-01T00:00")
    stamps = np.datetime_as_string(first + np.arange(STEPS) * np.timedelta64(30, "m"))
    times = pa.array(np.char.replace(stamps, "T", " "))
    names = pa.array([f"m{number:05}" for number in range(meters)])
    delimiter, random, total_kwh = ";" if options.european else ",", np.random.default_rng(0), 0.0
    layout = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    with path.open("wb") as file:
        file.write(delimiter.join(["meter", "timestamp", "kwh\n"]).encode())
        for rows in np.array_split(np.arange(meters * STEPS, dtype=np.uint32), meters // 20 + 1):
            if options.gaps:
                rows = rows[random.random(len(rows)) > 0.001]
            meter, step = (
                divmod(rows, STEPS) if options.order == "meter" else divmod(rows, meters)[::-1]
            )
            kwh = random.gamma(2, 0.15, len(rows)).round(3)
            total_kwh += kwh.sum()
            cells = (
                pc.replace_substring(pa.array(kwh).cast("string"), ".", ",")
                if options.european
                else kwh
            )
            table = pa.table({"meter": names.take(meter), "time": times.take(step), "kwh": cells})
            pyarrow.csv.write_csv(table, file, layout)
    return total_kwh


def _peak_gb() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def _read(
    path: Path, meters: int, options: argparse.Namespace, bare: bool
) -> tuple[float, float, float]:
    """Seconds, peak GB, and the kWh that the profile holds."""
    began, total_kwh = time.perf_counter(), np.nan
    if bare:
        pyarrow.csv.read_csv(
            path, parse_options=pyarrow.csv.ParseOptions(delimiter=";" if options.european else ",")
        )
        return time.perf_counter() - began, _peak_gb(), total_kwh
    spec = Profile(file=path, unit="kwh", gaps="zero" if options.gaps else "error")
    table = read_profile(spec, [f"load.m{n:05}" for n in range(meters)], STEPS * STEP_S, STEP_S)
    return time.perf_counter() - began, _peak_gb(), table.values.sum() * STEP_S / 3600


def _best(*arguments: object) -> tuple[float, float, float]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return min(pool.submit(_read, *arguments).result() for _ in range(3))  # type: ignore[arg-type]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--meters", type=int, default=1000)
    parser.add_argument("--order", choices=["meter", "time"], default="meter")
    parser.add_argument("--european", action="store_true", help="semicolons and decimal commas")
    parser.add_argument("--gaps", action="store_true", help="leave out one row in 1,000")
    options, seconds = parser.parse_args(), []
    with tempfile.TemporaryDirectory(prefix="voltfed-") as folder:
        path = Path(folder) / "meters.csv"
        for meters in options.meters // 10, options.meters:
            written_kwh = write_export(path, meters, options)
            bare_s, *_ = _best(path, meters, options, True)
            own_s, peak_gb, read_kwh = _best(path, meters, options, False)
            if not np.isclose(read_kwh, written_kwh, rtol=1e-9):
                raise SystemExit(f"the file has {written_kwh} kWh, but the profile {read_kwh}")
            seconds.append(own_s)
            print(
                f"{meters:,} meters, {path.stat().st_size / 1e6:,.0f} MB: {own_s:.2f} s, which is "
                f"{own_s / bare_s:.1f} times Arrow alone ({bare_s:.2f} s); {peak_gb:.2f} GB"
            )
    print("Targets for 1,000 meters: at most 5 times, and 2 GB.")
    print(f"Ten times the meters takes {seconds[1] / seconds[0]:.1f} times as long (at most 12).")


if __name__ == "__main__":
    main()
