"""Algorithm 1's round, in process and federated, against what OpenDSS and HELICS alone take."""

import tempfile
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bare import BareLoop
from benchmarks.empty import Script, run_empty
from benchmarks.runs import PAPER, WARM_UP, Run, fixed_rounds, study_of
from benchmarks.table import Outcome, Ratio, interleave, spread
from voltfed.arrays import Floats
from voltfed.errors import RunError
from voltfed_runner import api
from voltfed_runner.scenario.loading import ScenarioSource

_OUTPUT = {"output.report": False, "output.round_voltages": False}


def product_round_ms(
    source: ScenarioSource,
    overrides: Mapping[str, Any],
    in_process: bool,
    skip: int = WARM_UP,
    parts: int = 1,
) -> Floats:
    """(parts,) wall time a round of ``voltfed run``, result files included, in each part of a run.

    It comes from the run's reports of progress after the first `skip` rounds.
    """
    seen: dict[int, float] = {}
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        out = Path(scratch, "out")
        study = api.prepare(source, out, {**overrides, **_OUTPUT}, force=False, resume=False)
        api.execute(
            study,
            out,
            in_process=in_process,
            resume=False,
            on_progress=lambda round, *_: seen.update({round: time.perf_counter()}),
        )
    steady = np.array([report for report in seen.items() if report[0] >= skip])
    if len(steady) <= parts:
        raise RunError("the run was too short to time")
    edges = np.linspace(0, len(steady) - 1, parts + 1).round().astype(int)
    rounds, seconds = np.diff(steady[edges], axis=0).T
    return 1e3 * seconds / rounds


def empty_round_ms(run: Run, listeners: bool = True) -> float:
    """Wall time a round of an empty federation with the times and payloads of a kept `run`."""
    tallies = run_empty([Script.of(p, run.sent[p.name], listeners) for p in run.parties])
    return 1e3 * float(np.diff(tallies["grid"].moments_s[WARM_UP:]).mean())


def measure(quick: bool) -> Outcome:
    repeats, rounds = (1, 150) if quick else (5, 200)
    overrides = fixed_rounds(rounds)
    plain = {**fixed_rounds(rounds // 2), "federation.listeners": False}
    run = Run(study_of(PAPER, overrides), keep=True)
    loops = {name: BareLoop(study_of(PAPER), name == "batch") for name in ("ordinary", "batch")}

    def bare(name: str) -> dict[str, float]:
        return {name: loops[name].round_ms(run.path)}

    ms = interleave(
        repeats,
        partial(bare, "ordinary"),
        lambda: {"in process": product_round_ms(PAPER, overrides, in_process=True)[0]},
        partial(bare, "batch"),
        lambda: {"federated": product_round_ms(PAPER, overrides, in_process=False)[0]},
        lambda: {"empty": empty_round_ms(run)},
        lambda: {"plain empty": empty_round_ms(run, listeners=False)},
        lambda: {"plain": product_round_ms(PAPER, plain, in_process=False)[0]},
    )
    here, federated, empty = ms["in process"], ms["federated"], ms["empty"]
    ordinary, batch = ms["ordinary"], ms["batch"]
    return Outcome(
        [
            Ratio("Round in process, over a bare loop with batch setters", here, batch, "ms", 1.3),
            Ratio("- with ordinary setters", here, ordinary, "ms", 1.3),
            Ratio(
                "Federated round, over the batch loop plus an empty HELICS round",
                federated,
                batch + empty,
                "ms",
                1.3,
            ),
            Ratio("- with ordinary setters", federated, ordinary + empty, "ms", 1.3),
            Ratio(
                "- with batch setters, and no listeners in the empty round",
                federated,
                batch + ms["plain empty"],
                "ms",
            ),
            Ratio("Federated round, without listeners over with", ms["plain"], federated, "ms"),
        ],
        [f"The empty HELICS round takes {spread(empty)} ms."],
    )
