"""The federated round as regions multiply, and how much of the controllers' work is the CC's.

Usage: python -m benchmarks.regions
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.rounds import product_round_ms
from benchmarks.runs import DEFAULT, Run, study_of
from benchmarks.startup import ROOT, command_seconds
from benchmarks.table import COLUMNS, Outcome, Ratio, figure, interleave, markdown
from voltfed.arrays import Floats

LOAD_SWING = 0.8
FITTED = {"federation.processes": "auto"}
WAYS: dict[str, dict[str, Any] | None] = {
    "fitted": FITTED,
    "in process": None,
    "one each": {},
}
"""Overrides of a federated run; None runs in process."""
SHARES = ("Regions", "CC, ms", "All RCs, ms", "Slowest RC, ms", "CC's share")


def _case(regions: int) -> dict[str, Any]:
    """The default settles in a few rounds, so the load keeps moving to give it work."""
    steps = 6 if regions < 16 else 3
    events = [
        {"at": 60 * step, "action": "scale", "match": "load.*", "value": LOAD_SWING ** (step % 2)}
        for step in range(1, steps)
    ]
    return {
        "regions": {"count": regions},
        "devices": [{"match": "load.*"}],
        "time": {"duration": 60 * steps, "step": 60},
        "events": events,
        "output.record": [],
        "output.explain": False,
    }


def _round_ms(regions: int, way: str) -> dict[str, float]:
    federation = WAYS[way]
    overrides = _case(regions) | (federation or {})
    (round_ms,) = product_round_ms(DEFAULT, overrides, in_process=federation is None, skip=1)
    return {f"{way} {regions}": round_ms}


def _command_s(regions: int) -> dict[str, float]:
    keys = f"regions={{count={regions}}}", "devices=[{match='load.*'}]", "federation.processes=auto"
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as out:
        seconds = command_seconds(ROOT, [DEFAULT, *(f"--set={key}" for key in keys)], Path(out))
    return {f"command {regions}": seconds}


def _shares(regions: int) -> list[str]:
    cpu_ms = Run(study_of(DEFAULT, _case(regions))).cpu_ms(1)
    each = [ms for name, ms in cpu_ms.items() if name.startswith("rc")]
    share = cpu_ms["cc"] / (cpu_ms["cc"] + sum(each))
    return [str(len(each)), *map(figure, (cpu_ms["cc"], sum(each), max(each))), f"{share:.0%}"]


def measure(quick: bool) -> Outcome:
    few, many = 4, 8 if quick else 64
    cases = [*((few, way) for way in WAYS), (many, "fitted"), (many, "in process")]
    trials = [partial(_round_ms, *case) for case in cases]
    trials += [partial(_command_s, count) for count in (few, many)]
    found = interleave(1 if quick else 2, *trials)

    def ratio(title: str, over: str, under: str, target: float | None = None) -> Ratio:
        sides: list[Floats] = [found[over], found[under]]
        return Ratio(title, *sides, "ms", at_most=target)

    fitted = "Federated round, processes fitted to the cores"
    ratios = [
        ratio(f"{fitted}, {many} regions over {few}", f"fitted {many}", f"fitted {few}", 2),
        ratio("- the same in process", f"in process {many}", f"in process {few}"),
        ratio(
            f"{fitted}, over the round in process, {many} regions",
            f"fitted {many}",
            f"in process {many}",
            1.5,
        ),
        ratio(f"- {few} regions", f"fitted {few}", f"in process {few}"),
        ratio(f"- {few} regions, a process each", f"one each {few}", f"in process {few}"),
    ]
    whole = f"The whole federated command for one solve, {many} regions over {few}"
    ratios.append(Ratio(whole, found[f"command {many}"], found[f"command {few}"], "s", at_most=2))
    return Outcome(ratios, [markdown(SHARES, [_shares(count) for count in (few, many)])])


if __name__ == "__main__":
    outcome = measure(quick=False)
    print(markdown(COLUMNS, [r.cells() for r in outcome.ratios]), *outcome.notes, sep="\n\n")
