"""Time a round and peak memory on synthetic feeders of two sizes, each run in a new process."""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.runs import WARM_UP, Run, converged, fixed_rounds, study_of
from benchmarks.table import Outcome, Ratio, interleave
from voltfed.errors import RunError
from voltfed_runner.feeders.synthetic import write_synthetic

METHODS = ("the default", "Algorithm 1")
ROUNDS = 30
"""Of Algorithm 1. The default runs until it converges."""


def peak_mb() -> float:
    """The most that this process has had resident."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _run(master: Path, method: str) -> dict[str, float]:
    imports_mb = peak_mb()
    scenario = {"feeder": {"master": str(master)}, "devices": [{"match": "load.*"}]}
    if method != "Algorithm 1":
        run, skip = converged(study_of(scenario)), 0
    else:
        overrides = fixed_rounds(ROUNDS, method="primal-dual", gradient="improved")
        run, skip = Run(study_of(scenario, overrides)), WARM_UP
    cpu_ms = run.cpu_ms(skip)
    return {
        "time": sum(cpu_ms.values()) - cpu_ms["grid"],
        "grid": cpu_ms["grid"],
        "peak": peak_mb(),
        "growth": peak_mb() - imports_mb,
        "binding": float(np.count_nonzero(run.last.dual_lower)),
    }


def _apart(master: Path, method: str, nodes: int) -> dict[str, float]:
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(_run, master, method).result()
    except BrokenProcessPool:
        raise RunError(f"the process for {nodes:,} nodes died; is memory short?") from None
    return {f"{what} {method} {nodes}": value for what, value in found.items()}


def measure(quick: bool) -> Outcome:
    small, large = sizes = (1_000, 10_000) if quick else (10_000, 100_000)
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        masters = {nodes: write_synthetic(nodes, Path(scratch, str(nodes))) for nodes in sizes}
        trials = [partial(_apart, masters[n], method, n) for method in METHODS for n in sizes]
        found = interleave(1 if quick else 3, *trials)
    ratios = []
    for method in METHODS:
        case = f"{large:,} nodes over {small:,}, {method}"
        for what, title, unit, target in (
            ("time", f"Controllers' time a round, {case}", "ms", 12),
            ("grid", "- the grid's", "ms", None),
            ("peak", f"Peak memory, {case}", "MB", 12),
            ("growth", "- less the interpreter and its imports", "MB", None),
        ):
            over, under = (found[f"{what} {method} {nodes}"] for nodes in (large, small))
            ratios.append(Ratio(title, over, under, unit, at_most=target))
    few, many = (found[f"binding {METHODS[0]} {nodes}"][0] for nodes in sizes)
    note = f"{few:,.0f} limits bind on {small:,} nodes, and {many:,.0f} on {large:,}."
    return Outcome(ratios, [note])
