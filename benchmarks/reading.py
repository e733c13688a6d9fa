"""Reading a synthetic feeder of 10,000 and of 100,000 nodes, beside OpenDSS's own compile.

Usage: python -m benchmarks.reading [NODES]
"""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import opendssdirect

from benchmarks.runs import study_of
from benchmarks.table import COLUMNS, Outcome, Ratio, interleave, markdown
from voltfed.collection import collect_seldom
from voltfed_runner.feeders.synthetic import write_synthetic


def _compile_s(master: Path) -> float:
    dss = opendssdirect.NewContext()
    start = time.process_time()
    dss.Text.Command(f'redirect "{master}"')
    return time.process_time() - start


def _study_s(master: Path) -> float:
    """All that comes before the first power flow: the model, its arrays, and the areas."""
    collect_seldom()  # As the command does.
    study_of("ieee13")  # What is done once in a process is no part of reading.
    start = time.process_time()
    study_of({"feeder": {"master": str(master)}})
    return time.process_time() - start


def _apart(master: Path, size: str) -> dict[str, float]:
    """CPU seconds, each in a process of its own."""
    found = {}
    for name, work in (("compile", _compile_s), ("whole", _study_s)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found[f"{size} {name}"] = pool.submit(work, master).result()
    return found


def measure(quick: bool, nodes: int = 10_000) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        trials = [
            partial(_apart, write_synthetic(count, Path(scratch, size)), size)
            for size, count in (("small", nodes), ("large", 10 * nodes))
        ]
        s = interleave(1 if quick else 3, *trials)
    small, large = (s[f"{size} whole"] - s[f"{size} compile"] for size in ("small", "large"))
    sizes = f"{10 * nodes:,} over {nodes:,} nodes"
    return Outcome(
        [
            Ratio(f"Reading the model, without OpenDSS's compile, {sizes}", large, small, "s", 12),
            Ratio("- OpenDSS's own compile", s["large compile"], s["small compile"], "s"),
        ]
    )


if __name__ == "__main__":
    ratios = measure(False, *map(int, sys.argv[1:2])).ratios
    print(markdown(COLUMNS, [ratio.cells() for ratio in ratios]))
