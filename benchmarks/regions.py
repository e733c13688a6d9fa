"""The federated round as regions multiply, and how much of the controllers' work is the CC's."""

from typing import Any

from benchmarks.rounds import product_round_ms
from benchmarks.runs import DEFAULT, PAPER, WARM_UP, Run, fixed_rounds, study_of
from benchmarks.table import Outcome, figure, markdown, spread

COLUMNS = (
    "Method",
    "Regions",
    "Federated round, ms",
    "CC, ms",
    "All RCs, ms",
    "Slowest RC, ms",
    "CC's share",
)
LOAD_SWING = 0.8


def _load_steps(steps: int) -> dict[str, Any]:
    """The default settles in a few rounds, so the load keeps moving to give it work."""
    events = [
        {"at": 60 * step, "action": "scale", "match": "load.*", "value": LOAD_SWING ** (step % 2)}
        for step in range(1, steps)
    ]
    return {"time": {"duration": 60 * steps, "step": 60}, "events": events, "output.record": []}


def _row(method: str, regions: int) -> list[str]:
    """Larger federations have slower rounds, and run fewer of them."""
    if method == "Algorithm 1":
        source, work, skip = PAPER, fixed_rounds(WARM_UP + 1600 // regions), WARM_UP
    else:
        source, work, skip = DEFAULT, _load_steps(max(48 // regions, 3)), 1
    overrides = {"regions": {"count": regions}, "devices": [{"match": "load.*"}], **work}
    cpu_ms = Run(study_of(source, overrides)).cpu_ms(skip)
    each = [ms for name, ms in cpu_ms.items() if name.startswith("rc")]
    round_ms = product_round_ms(source, overrides, in_process=False, skip=skip, parts=3)
    times = map(figure, (cpu_ms["cc"], sum(each), max(each)))
    share = cpu_ms["cc"] / (cpu_ms["cc"] + sum(each))
    return [method, str(len(each)), spread(round_ms), *times, f"{share:.0%}"]


def measure(quick: bool) -> Outcome:
    counts = (4,) if quick else (4, 16, 64)
    rows = [_row(method, count) for method in ("Algorithm 1", "the default") for count in counts]
    return Outcome(notes=[markdown(COLUMNS, rows)])
