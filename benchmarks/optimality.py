"""Each limit and each cost, and all together, against IPOPT and replayed in plain OpenDSS.

Usage: python -m benchmarks.optimality [FEEDER...] [--cases A,B] [--regions 1,4,16]

Without names it takes the small feeders. The limits are set from the uncontrolled feeder so that
they bind. A row passes with a cost within 0.1%, every limit met, and at most 8 rounds.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.judging import QUIET, SHARED, Judged, judge
from benchmarks.reference import Case, replay
from benchmarks.table import markdown
from voltfed.errors import VoltfedError
from voltfed_runner import run

FEEDERS: dict[str, dict[str, Any]] = {
    "ieee13": {"master": str(SHARED / "IEEETestCases/13Bus/IEEE13Nodeckt.dss")},
    "ieee37": {"master": str(SHARED / "IEEETestCases/37Bus/ieee37.dss")},
    "ieee123": {"master": str(SHARED / "IEEETestCases/123Bus/IEEE123Master.dss")},
    "oedisi123": {"master": str(SHARED / "oedisi-ieee123/qsts/master.dss")},
    "street": {"name": "street"},
    "ckt7": {"master": str(SHARED / "EPRITestCircuits/ckt7/Master_ckt7.dss")},
    "ieee8500": {"master": str(SHARED / "IEEETestCases/8500-Node/Master-unbal.dss")},
}
SMALL = tuple(FEEDERS)[:5]
MOST_ROUNDS, MOST_GAP = 8, 1e-3
COLUMNS = ("Feeder", "Case", "Regions", "Rounds", "Cost", "Gap", "Worst excess", "Prices", "Result")

QUADRATIC = [{"match": "load.*"}, {"match": "pvsystem.*"}]
INVERTERS = {"match": "pvsystem.*", "weight": 0, "price": 0.1}
LINEAR = [{"match": "load.*", "weight": 0, "weight_q": 0.01, "price": 1.0}, INVERTERS]
MIXED = [{"match": "load.*", "weight": 0.01, "price": 0.5}, INVERTERS | {"weight_q": 1e-4}]


def cases(feeder: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Scenarios on a feeder with held taps, and with PV at 30% of each load."""
    pv = [{"at_loads": "load.*", "load_ratio": 0.3, "kva_ratio": 1.2}]
    base = {"feeder": feeder | {"controls": "frozen", "pv": pv}}
    nodes = run(base, overrides=QUIET | {"control.method": "none"}).nodes

    def uncontrolled(**limits: Any) -> tuple[Case, Any]:
        case = Case(base | {"limits": limits}, nodes)
        return case, replay(case, [{}])[0]

    case, free = uncontrolled(ratings=[{"match": "line.*", "amps": 1}])
    low, high, head = free.v_pu.min(), free.v_pu.max(), free.head_kva
    wide = {"v_min": round(low - 0.03, 3), "v_max": round(high + 0.05, 3)}
    raised = wide | {"v_min": round(low + min(0.01, (high - low) / 4), 4)}
    current = {"match": "line.*", "amps": round(0.85 * free.loading.max(), 1)}
    _, rated = uncontrolled(ratings=[{"match": "line.*"}])
    share = {"match": "line.*", "share": round(0.85 * rated.loading.max(), 3)}
    case, flows = uncontrolled(ratings=[{"match": "*", "kva": 1}])
    busiest = case.ratings[int(np.argmax(flows.loading))].element
    kva = {"match": busiest, "kva": round(0.85 * flows.loading.max(), 1)}
    unbalance = {"unbalance": round(0.7 * free.unbalance.max(), 6)}
    head_kw = {"head_kw": sorted([0, round(0.85 * head.real, 1)])}
    head_kvar = {"head_kvar": [-1e6, round(head.imag - 0.08 * abs(head), 1)]}
    prices = {"energy_price": 0.12, "loss_price": 0.2}
    every = raised | unbalance | head_kw | head_kvar | {"ratings": [current, kva]}
    for name, devices, limits, cost in (
        ("voltage", QUADRATIC, raised, {}),
        ("amps", QUADRATIC, wide | {"ratings": [current]}, {}),
        ("share", QUADRATIC, wide | {"ratings": [share]}, {}),
        ("kva", QUADRATIC, wide | {"ratings": [kva]}, {}),
        ("unbalance", QUADRATIC, wide | unbalance, {}),
        ("head_kw", QUADRATIC, wide | head_kw, {}),
        ("head_kvar", QUADRATIC, wide | head_kvar, {}),
        ("price", LINEAR, raised | {"ratings": [current]}, {}),
        ("energy", [INVERTERS], wide, {"energy_price": 0.12}),
        ("losses", [INVERTERS], wide, {"loss_price": 0.2}),
        ("all", MIXED, every, prices),
    ):
        yield name, base | {"devices": devices, "limits": limits, "cost": cost}


def result_of(judged: Judged) -> str:
    if not judged.best.solved:
        return f"no reference: {judged.best.status}; ours is {judged.results.status}"
    faults = {
        judged.results.status: judged.results.status != "converged",
        "limits": not judged.within_limits,
        "cost": abs(judged.gap) > MOST_GAP,
        "rounds": judged.results.rounds > MOST_ROUNDS,
    }
    return (
        "FAILS: " + ", ".join(k for k, v in faults.items() if v) if any(faults.values()) else "ok"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", help=", ".join(FEEDERS))
    parser.add_argument("--cases", default="")
    parser.add_argument("--regions", default="1,4,16")
    arguments, passed = parser.parse_args(), []
    print(markdown(COLUMNS, []))
    for feeder in arguments.feeders or SMALL:
        for name, scenario in cases(FEEDERS.get(feeder, {"master": feeder})):
            if arguments.cases and name not in arguments.cases.split(","):
                continue
            best = None
            for regions in arguments.regions.split(","):
                try:
                    judged = judge(scenario, {"regions.count": int(regions)}, best)
                except VoltfedError as error:
                    print(f"| {feeder} | {name} | {regions} | | | | | | FAILS: {error} |")
                    passed.append(False)
                    continue
                best, excess = judged.best, judged.steps[0].excess
                worst = max(excess, key=excess.__getitem__)
                row = [feeder, name, regions, judged.results.rounds, f"{judged.cost:.6g}"]
                row += [f"{judged.gap:+.1e}", f"{excess[worst]:.0e} {worst}"]
                row += [f"{judged.price_error:.0e}", result_of(judged)]
                print(f"| {' | '.join(map(str, row))} |", flush=True)
                passed.append(row[-1] == "ok")
    print(f"\n{sum(passed)} of {len(passed)} pass.")


if __name__ == "__main__":
    main()
