"""How many exchanges the default optimiser takes, and how many rounds with one exchange in each.

Usage: python -m benchmarks.iterations
"""

from typing import Any

import numpy as np

from benchmarks.runs import Run, converged, study_of
from benchmarks.startup import master_8500
from benchmarks.table import markdown
from voltfed_runner.scenario.loading import ScenarioSource

Table = dict[str, Any]
VIOLATION_PU, EXCESS_COST = 1e-4, 1e-3
REGIONS = (1, 4, 16)
TRUNKS = {"ieee13": "line.650632", "ieee37": "line.l35", "ieee123": "line.l115"}
TRUNK_8500 = "line.ln5815900-1"
"""Lines that carry all of the load."""


def exchanges(source: ScenarioSource) -> int:
    """The frames that the first RC sends up in a whole run, each of which gets one answer."""
    run = Run(study_of(source), keep=True)
    return sum("rc1/up" in sizes for _, sizes in run.sent["rc1"])


def with_more_limits(source: ScenarioSource, trunk: str) -> Table:
    """Overrides for prices, and for a rating and a range at the source that both bind."""
    probe = {"limits.ratings": [{"match": trunk, "amps": 1e6}], "limits.head_kvar": [-1e6, 1e6]}
    limits = converged(study_of(source, probe)).last.limits
    assert limits is not None
    amps, kvar = limits.value[:-1].max(), limits.value[-1]
    return {
        "limits.ratings": [{"match": trunk, "amps": round(0.97 * amps)}],
        "limits.head_kvar": [-1e6, round(kvar - 0.05 * abs(kvar))],
        "cost": {"energy_price": 0.1, "loss_price": 0.2},
    }


def settled_round(source: ScenarioSource, overrides: Table) -> float:
    """With one iteration a round: from which on the limits hold, near the optimal cost."""
    optimum = converged(study_of(source, overrides)).last.cost
    overrides = overrides | {"control.iterations": 1}
    run = converged(study_of(source, overrides))
    is_near = abs(np.array(run.costs) - optimum) <= EXCESS_COST * abs(optimum)
    is_good = is_near & (np.array(run.violations_pu) <= VIOLATION_PU)
    if not is_good[-1]:
        return np.inf
    first = int(np.flatnonzero(~is_good)[-1]) + 2
    while run.last.limits:  # Only the last round of a run records the other limits.
        limits = Run(study_of(source, overrides | {"control.max_rounds": first})).last.limits
        if limits and not limits.outside.any():
            break
        first += 1
    return first


def main() -> None:
    master = str(master_8500())
    counts = [[name, str(exchanges(name))] for name in ("ieee13", "ieee123", "feeder4518")]
    counts.append(["the 8500-node feeder, under its own controls", str(exchanges(master))])
    print(markdown(("Scenario", "Exchanges"), counts), end="\n\n")
    cases: dict[str, tuple[ScenarioSource, str]] = {k: (k, line) for k, line in TRUNKS.items()}
    frozen = {"feeder": {"master": master, "controls": "frozen"}, "limits": {"v_max": 1.12}}
    cases["the 8500-node feeder"] = frozen, TRUNK_8500
    print(markdown(("Feeder", "Voltage limits", "With a rating, a range and prices"), []))
    for name, (source, trunk) in cases.items():
        cells = [
            ", ".join(str(settled_round(source, more | {"regions": {"count": n}})) for n in REGIONS)
            for more in ({}, with_more_limits(source, trunk))
        ]
        print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
