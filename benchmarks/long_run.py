"""A round of Algorithm 1 on the unbalanced 8500-node feeder, as a user pays for it.

It is the difference between whole runs of 10 and 210 rounds in process, with their result files,
against a plain OpenDSS loop that sets the same loads one by one, solves and reads the voltages.

Usage: python -m benchmarks.long_run [MASTER]
"""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.bare import BareLoop
from benchmarks.runs import Run, fixed_rounds, study_of
from benchmarks.table import COLUMNS, Outcome, Ratio, interleave, markdown
from voltfed.errors import InputError
from voltfed_runner import run
from voltfed_runner.feeders.fetch import MASTERS, fetched_dir

FEW, MANY = 10, 210


def _ratio(master: Path, controls: str) -> Ratio:
    feeder = {"master": str(master), "controls": controls}
    scenario = {"feeder": feeder, "control": {"method": "primal-dual"}}
    path = Run(study_of(scenario, fixed_rounds(MANY)), keep=True).path

    def whole_ms(rounds: int) -> float:
        with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
            start = time.perf_counter()
            run(scenario, Path(scratch, "out"), overrides=fixed_rounds(rounds), in_process=True)
            return 1e3 * (time.perf_counter() - start)

    ms = interleave(
        1,
        lambda: {"ours": (whole_ms(MANY) - whole_ms(FEW)) / (MANY - FEW)},
        lambda: {"plain": BareLoop(study_of(scenario), batch=False).round_ms(path)},
    )
    title = f"Round of Algorithm 1 in a whole run, over a plain loop, with controls {controls}"
    return Ratio(title, ms["ours"], ms["plain"], "ms", 1.3)


def measure(quick: bool, master: Path | None = None) -> Outcome:
    master = master or fetched_dir() / MASTERS["ieee8500"]
    if not master.is_file():
        raise InputError(f"there is no {master}; run `voltfed feeders fetch`, or name the master")
    return Outcome([_ratio(master, controls) for controls in ("frozen", "active")[: 2 - quick]])


if __name__ == "__main__":
    ratios = measure(False, *(Path(word) for word in sys.argv[1:2])).ratios
    print(markdown(COLUMNS, [ratio.cells() for ratio in ratios]))
