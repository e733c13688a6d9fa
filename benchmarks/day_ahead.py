"""Batteries planned a day ahead, against IPOPT's optimum of the whole day.

Usage: python -m benchmarks.day_ahead [savings] [speed]
"""

import sys
import time
from contextlib import suppress
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.judging import Judged, judge
from benchmarks.reference import Case, replay
from benchmarks.reference.optimum import Problem
from benchmarks.runs import Run, study_of
from benchmarks.table import COLUMNS, Outcome, Ratio, interleave, markdown
from voltfed.parties.records import StepRecord

STORES = {
    "ieee13": [("675", 3, 300, 1200), ("611.3", 1, 100, 400), ("671", 3, 100, 300)],
    "ieee123": [("65", 3, 200, 800), ("83", 3, 200, 800), ("114.1", 1, 100, 400)],
}
"""A bus, phases, kW and kWh."""
EVENING_PU = {"ieee13": 0.944, "ieee123": 0.966}
"""A limit that the evening's peak breaks. The stores then give no kvar, so they must keep energy
through the dearest hours."""


def scenario(feeder: str, steps: int = 24, evening: bool = False, days: int = 1) -> dict[str, Any]:
    """A synthetic day. Energy is dearest from 16:00 to 20:00, and the load peaks at 20:30."""
    hour = (np.arange(steps) + 0.5) * 24 / steps
    load = (
        0.4 + 0.2 * np.exp(-(((hour - 12) / 5) ** 2)) + 0.55 * np.exp(-(((hour - 20.5) / 2) ** 2))
    )
    price = np.where((hour > 16) & (hour < 20), 0.3, np.where(hour < 6, 0.06, 0.12))
    shape = f"new loadshape.day npts={steps} interval={24 / steps} mult={load.round(4).tolist()}"
    stores = [
        f"new storage.s{k} bus1={bus} phases={phases} kv={4.16 if phases > 1 else 2.4} kva={kw} "
        f"kwrated={kw} kwhrated={kwh} %stored=50 %reserve=10 %effcharge=95 %effdischarge=93 "
        f"%idlingkw=0.5 vminpu=0.8{' kvarmax=0 kvarmaxabs=0' * evening}"
        for k, (bus, phases, kw, kwh) in enumerate(STORES[feeder])
    ]
    return {
        "feeder": {
            "name": feeder,
            "controls": "off",
            "constant_power": evening,
            "source_pu": 1.03,
            "commands": [shape, "batchedit load..* daily=day", *stores],
        },
        "limits": {"v_min": EVENING_PU[feeder] if evening else 0.85, "v_max": 1.06},
        "cost": {"energy_price": price.tolist() * days},
        "devices": [{"match": "storage.*", "weight": 0, "price": 0.005, "final_charge": 0.5}],
        "control": {"horizon": "24h"},
        "time": {"duration": f"{24 * days}h", "step": f"{1440 // steps}min", "shapes": "daily"},
    }


CASES = {
    "IEEE 13, tariff": scenario("ieee13"),
    "IEEE 13, evening voltage limit": scenario("ieee13", evening=True),
    "IEEE 123, tariff": scenario("ieee123"),
    "IEEE 123, evening voltage limit": scenario("ieee123", evening=True),
}


def savings_of(table: dict[str, Any], judged: Judged) -> tuple[float, float, float]:
    """The run's saving over idle stores, the optimum's, and the largest error in a store's kWh."""
    case = Case(table, judged.results.nodes)
    idle = case.hours * sum(step.cost for step in replay(case, [{}] * len(case.steps)))
    stored = judged.results.storage_frame().to_dict("records")
    pairs = zip(stored, judged.steps, strict=True)
    error_kwh = max(abs(kwh - s.energy_kwh[name]) for row, s in pairs for name, kwh in row.items())
    return idle - judged.cost, idle - judged.best.cost, error_kwh


def savings() -> str:
    rows = []
    for name, table in CASES.items():
        judged = judge(table)
        ours, best, error_kwh = savings_of(table, judged)
        final = judged.results.charge_frame().iloc[-1].min()
        met = judged.best.solved and judged.within_limits and abs(ours / best - 1) <= 0.01
        figures = f"{ours:.2f}", f"{best:.2f}", f"{ours / best - 1:+.3%}", str(judged.within_limits)
        met = met and final > 0.499 and error_kwh < 0.1
        rows.append(
            [name, *figures, f"{error_kwh:.0e}", f"{final:.3f}", "yes" if met else "**no**"]
        )
    columns = ("Case", "Saving", "IPOPT's", "Gap", "Limits hold", "kWh error", "Last charge", "Met")
    return markdown(columns, rows)


class _EnoughError(Exception):
    """Ends a run after its first steps."""


class _FirstSteps(Run):
    """Notes the CPU time at the start, and at the end of each of the first load steps."""

    STEPS = 5

    def __init__(self, table: dict[str, Any]) -> None:
        study = study_of(table)
        self.ends_s = [time.process_time()]
        with suppress(_EnoughError):
            super().__init__(study)

    def step(self, record: StepRecord) -> None:
        self.ends_s.append(time.process_time())
        if len(self.ends_s) > self.STEPS:
            raise _EnoughError


def measure(quick: bool) -> Outcome:
    """On IEEE 123 with the evening limit. A plan's time is that of its whole load step."""
    tables = {steps: scenario("ieee123", steps, evening=True, days=2) for steps in (24, 96)}
    problem = Problem(Case(scenario("ieee123", 96, evening=True)))

    _FirstSteps(scenario("ieee13", 8))  # Loads the compiled kernels, which no plan should pay for.

    def ours() -> dict[str, float]:
        short, long = (np.diff(_FirstSteps(table).ends_s) for table in tables.values())
        return {"24": short[0], "96": long[0], "again": float(long[1:].mean())}

    def ipopt() -> dict[str, float]:
        with threadpool_limits(1):
            best = problem.solve(5e3)
        return {"IPOPT": best.seconds if best.solved else np.nan}

    s = interleave(1 if quick else 3, ours, ipopt)
    return Outcome(
        [
            Ratio("A 96-step plan over a 24-step plan", s["96"], s["24"], "s", at_most=5),
            Ratio("IPOPT over the 96-step plan", s["IPOPT"], s["96"], "s", at_least=5),
            Ratio("Planning again over the first plan", s["again"], s["96"], "s", at_most=0.25),
        ]
    )


def speed() -> str:
    return markdown(COLUMNS, [ratio.cells() for ratio in measure(quick=True).ratios])


if __name__ == "__main__":
    parts = {"savings": savings, "speed": speed}
    for part in sys.argv[1:] or parts:
        print(parts[part](), end="\n\n", flush=True)
