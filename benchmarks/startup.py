"""The whole of ``voltfed run`` on the unbalanced 8500-node feeder, now and at voltfed 0.1.0.

Usage: python -m benchmarks.startup [MASTER]

Both sides run in this environment, as a federation, from the start of the interpreter to the
report. The earlier source comes from this clone's history.
"""

import os
import subprocess
import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path

from benchmarks.table import COLUMNS, Outcome, Ratio, interleave, markdown
from voltfed.errors import InputError, RunError
from voltfed_runner.feeders.fetch import MASTERS, fetched_dir

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "b837610"


def export_release(folder: Path) -> Path:
    """The source of voltfed 0.1.0, in `folder`."""
    archive = folder / "release.zip"
    done = subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=False)
    if done.returncode:
        raise InputError(f"this benchmark needs a git clone that holds commit {RELEASE}")
    with zipfile.ZipFile(archive) as files:
        files.extractall(folder / "release")
    return folder / "release"


def command_seconds(source: Path, arguments: list[str], out: Path) -> float:
    """Wall time of ``voltfed run`` with the packages in `source`."""
    path = os.pathsep.join(str(source / name) for name in ("federates", "runner"))
    env = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, "-m", "voltfed_runner", "run", *arguments, f"--out={out}", "--force"]
    start = time.perf_counter()
    done = subprocess.run(
        command, env=env | {"PYTHONPATH": path}, capture_output=True, text=True, check=False
    )
    if done.returncode not in (0, 3):  # 3: this feeder's limits cannot be met with its own controls
        raise RunError(f"voltfed run failed: {done.stderr.strip()}")
    return time.perf_counter() - start


def master_8500() -> Path:
    for folder in (fetched_dir(), ROOT.parent / "shared" / "feeders"):
        if (master := folder / MASTERS["ieee8500"]).is_file():
            return master
    raise InputError("the 8500-node feeder is missing: run `voltfed feeders fetch`")


def measure(quick: bool, master: Path | None = None) -> Outcome:
    model = str(master or master_8500())
    cases = {
        "The whole command on the 8500-node feeder, now over voltfed 0.1.0": ([model], 0.5),
        "- with limits that can be met: v_max = 1.06": ([model, "--set=limits.v_max=1.06"], None),
        "- on the 4,518-node feeder": (["feeder4518"], 1.0),
    }
    ratios = []
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        sources = {"now": ROOT, "then": export_release(Path(scratch))}

        def trial(side: str, arguments: list[str]) -> dict[str, float]:
            return {side: command_seconds(sources[side], arguments, Path(scratch, side))}

        for side in sources:  # compiles what each keeps on the disk
            trial(side, ["ieee13", "--in-process"])
        for title, (arguments, target) in cases.items():
            found = interleave(1 if quick else 2, *(partial(trial, s, arguments) for s in sources))
            ratios.append(Ratio(title, found["now"], found["then"], "s", at_most=target))
    return Outcome(ratios)


if __name__ == "__main__":
    outcome = measure(False, *map(Path, sys.argv[1:2]))
    print(markdown(COLUMNS, [ratio.cells() for ratio in outcome.ratios]))
