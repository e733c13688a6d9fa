"""What estimating the state adds to a round, and how that grows with the feeder."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.runs import Run, study_of
from benchmarks.startup import master_8500
from benchmarks.table import Outcome, Ratio, interleave
from voltfed.parties.estimating import Estimating
from voltfed_runner.feeders.synthetic import write_synthetic


@contextmanager
def _timed() -> Iterator[list[float]]:
    """The CPU seconds of each of the controllers' turns at estimating."""
    turn, seconds = Estimating.turn, []

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        try:
            return turn(*arguments)
        finally:
            seconds.append(time.process_time() - start)

    Estimating.turn = timed  # type: ignore[method-assign]
    try:
        yield seconds
    finally:
        Estimating.turn = turn  # type: ignore[method-assign]


def _run(label: str, scenario: dict[str, Any], **control: Any) -> dict[str, float]:
    """With meters at a third of the loaded buses, and 0.1% noise."""
    feeder = study_of(scenario).feeder
    buses = [feeder.buses[bus] for bus in np.unique(feeder.injections.bus)[::3]]
    study = study_of(scenario | {"meters": {"nodes": buses, "noise_pu": 1e-3}, "control": control})
    with _timed() as seconds:
        run = Run(study)
    estimating_ms = 1e3 * sum(seconds) / len(run.costs)
    rest_ms = sum(run.cpu_ms(0).values()) - estimating_ms
    return {f"estimating {label}": estimating_ms, f"rest {label}": rest_ms}


def measure(quick: bool) -> Outcome:
    small, large = sizes = (1_000, 4_000) if quick else (10_000, 40_000)
    devices = {"devices": [{"match": "load.*"}]}
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        masters = {str(n): write_synthetic(n, Path(scratch, str(n))) for n in sizes}
        trials = [
            partial(_run, k, {"feeder": {"master": str(m)}} | devices) for k, m in masters.items()
        ]
        if not quick:
            model = {"master": str(master_8500()), "controls": "frozen"}
            big = {"feeder": model, "limits": {"v_max": 1.12}}
            trials.append(partial(_run, "8500", big | devices))
            trials.append(partial(_run, "real time", big | devices, iterations=1))
        found = interleave(1 if quick else 3, *trials)
    over, under = (1e3 * found[f"estimating {n}"] / n for n in (large, small))
    title = f"Estimating, for each node: {large:,} nodes over {small:,}"
    ratios = [Ratio(title, over, under, "us", at_most=1.2)]
    for label, title in (
        ("8500", "Estimating over the rest of a round, 8500-node feeder"),
        ("real time", "- with one iteration a round"),
    )[: 0 if quick else None]:
        ratios.append(Ratio(title, found[f"estimating {label}"], found[f"rest {label}"], "ms", 0.5))
    return Outcome(ratios, [])
