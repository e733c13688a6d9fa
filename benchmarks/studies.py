"""The planner's studies against plain OpenDSS and IPOPT.

Usage: python -m benchmarks.studies [hosting] [speed] [envelopes] [flexibility] [fairness]
[FEEDER...]
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from benchmarks.judging import QUIET, SHARED
from benchmarks.reference import Case
from benchmarks.reference.optimum import Problem
from benchmarks.reference.trials import PlainBox, PlainHosting
from voltfed_runner import Simulation, envelopes, flexibility, hosting, run
from voltfed_runner.feeders.bundled import bundled_feeders

CKT7 = str(SHARED / "EPRITestCircuits/ckt7/Master_ckt7.dss")
FEEDERS: dict[str, dict[str, Any]] = {
    "ieee13": {"name": "ieee13", "source_pu": 1.03},
    "ieee123": {"name": "ieee123", "source_pu": 1.02},
    "street": {"name": "street"},
    "ckt7": {"master": CKT7, "source_pu": 1.03},
}
RATED = {"ratings": [{"match": "line.*"}, {"match": "transformer.*"}]}
Scenario = dict[str, Any]


def bare(name: str, **limits: Any) -> Scenario:
    """At a light load. `street` has its own PV, in a weak sun."""
    dim = {"commands": ["batchedit pvsystem..* irradiance=0.3"]} if name == "street" else {}
    band = {"v_min": 0.94, "v_max": 1.08} if name == "street" else {}
    return {
        "feeder": FEEDERS[name] | {"controls": "off", "load_scale": 0.4} | dim,
        "limits": band | limits,
    }


def sunny(name: str, **device: Any) -> Scenario:
    """With more PV than the feeder can take: beside each load, at twice its kW."""
    scenario = bare(name) | {"devices": [{"match": "pvsystem.*", **device}]}
    pv = {"pv": [{"at_loads": "load.*", "load_ratio": 2}]}
    scenario["feeder"] |= {"commands": []} if name == "street" else pv
    return scenario


def case_of(scenario: Scenario) -> Case:
    return Case(scenario, Simulation(scenario, {"control.method": "none"}).nodes)


def hosting_errors(scenario: Scenario, count: int, **options: Any) -> pd.Series:
    """At `count` buses, as shares of the plain search's answer, or of 1 kW."""
    found = hosting(scenario, **options).set_index("bus").kw
    found = found.sample(min(count, len(found)), random_state=0)
    search = PlainHosting(case_of(scenario | {"devices": []}), **options)
    plain = pd.Series({bus: search.capacity_kw(bus, 1e-4) for bus in found.index})
    return abs(found - plain) / np.maximum(plain, 1)


def check_hosting(name: str) -> str:
    errors = [hosting_errors(bare(name, **limits), 25) for limits in ({}, RATED)]
    return f"worst error {errors[0].max():.2%}, and with ratings {errors[1].max():.2%}"


def hosting_speed(name: str) -> str:
    """The plain search is to 1%, and is timed on a sample where the feeder is large."""
    scenario = bare(name)
    feeder = scenario["feeder"]
    keys = {
        f"feeder.{key}": value for key, value in feeder.items() if key not in ("name", "master")
    }
    keys |= {f"limits.{key}": value for key, value in scenario["limits"].items()}
    with tempfile.TemporaryDirectory() as out:
        words = [feeder.get("master") or str(bundled_feeders()[name]), "--out", out]
        words += [f"--set={key}={value}" for key, value in keys.items()]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "voltfed_runner", "hosting", *words],
            check=True,
            capture_output=True,
        )
        ours_s, buses = (
            time.perf_counter() - start,
            pd.read_csv(f"{out}/hosting.csv", dtype=str).bus,
        )
    search, sample = (
        PlainHosting(case_of(scenario | {"devices": []})),
        buses.sample(min(len(buses), 100), random_state=0),
    )
    start = time.perf_counter()
    for bus in sample:
        search.capacity_kw(bus, 1e-2)
    plain_s = (time.perf_counter() - start) * len(buses) / len(sample)
    return f"{len(buses):,} buses, {ours_s:.1f} s, {plain_s / ours_s:.1f} times as fast"


def check_envelopes(name: str, points: int = 1000) -> str:
    scenario, found = sunny(name), []
    box = PlainBox(case_of(scenario))
    for rule in ("proportional", "equal"):
        start, table = time.perf_counter(), envelopes(scenario, overrides={"cost.fairness": rule})
        seconds, table = time.perf_counter() - start, table.set_index("device").loc[box.names]
        low, high = table.min_kw.to_numpy(), table.max_kw.to_numpy()
        inside = np.random.default_rng(0).uniform(low, high, (points, len(low)))
        worst, random = box.worst_excess(low, high), max(map(box.excess, inside))
        found.append(
            f"{rule}: corners {worst:.2f}, random {random:.2f} tolerances, {seconds:.1f} s"
        )
    share, best = (high / table.high_kw).min(), box.best_equal_share(table.high_kw.to_numpy())
    return f"{'; '.join(found)}; the least share is {share / best - 1:+.2%} from the best"


def check_flexibility(name: str) -> str:
    scenario = sunny(name)
    scenario["feeder"] |= {"constant_power": True}
    table, case = flexibility(scenario), case_of(scenario)
    ours, gaps = table.head_kw + 1j * table.head_kvar, []
    turns = np.exp(-2j * np.pi * np.arange(16) / 16)
    width = max(np.ptp((ours.to_numpy() * turn).real) for turn in turns)
    for turn in turns:
        problem = Problem(case)
        best = problem.minimising(
            -(turn.real * problem.head[0] - turn.imag * problem.head[1])
        ).solve(width)
        gaps += [(-best.cost - (ours.to_numpy() * turn).real.max()) / width] * best.solved
    missed = 0
    with Simulation(scenario, QUIET) as simulation:
        for kva in ours:
            asked = {"limits.head_kw": [kva.real] * 2, "limits.head_kvar": [kva.imag] * 2}
            missed += not simulation.run(asked).summary["within_limits"]
    return (
        f"IPOPT reaches up to {max(gaps):.2%} of the width further, in {len(gaps)} directions; "
        f"{len(ours) - missed} of {len(ours)} points are delivered"
    )


def least_worst_share(case: Case) -> float:
    problem = Problem(case)
    preferred = np.array([[device.preferred[0, 0]] for device in case.devices])
    best = problem.minimising_largest(1 - problem.p_kw / ca.DM(preferred)).solve()
    assert best.solved, best.status
    return best.cost


def check_fairness(name: str) -> str:
    found = []
    for device in ({"power_factor": 1}, {"power_factor": 0.98}):
        scenario = sunny(name, **device)
        scenario["feeder"] |= {"constant_power": True}
        overrides = (QUIET | {"cost.fairness": "equal", "regions.count": k} for k in (0, 4, 16))
        ours = [
            run(scenario, overrides=own).summary["fairness"]["worst_share"] for own in overrides
        ]
        best = least_worst_share(case_of(scenario))
        found.append(f"{', '.join(f'{x:.2%}' for x in ours)} against {best:.2%}")
    return "; ".join(found)


CHECKS: dict[str, Callable[[str], str]] = {
    "hosting": check_hosting,
    "speed": hosting_speed,
    "envelopes": check_envelopes,
    "flexibility": check_flexibility,
    "fairness": check_fairness,
}


def main(*words: str) -> None:
    for check in [word for word in words if word in CHECKS] or CHECKS:
        for name in [word for word in words if word in FEEDERS] or FEEDERS:
            print(f"{check}, {name}: {CHECKS[check](name)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
