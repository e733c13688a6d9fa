"""The default optimiser's promises, on seeded synthetic scenarios that mix all that it can do.

Usage: python -m benchmarks.properties [COUNT] [--first SEED] [--processes N]

Each scenario is run as it is drawn, with other regions, and with more freedom for its devices.
"""

import argparse
import multiprocessing
import random
import sys
from collections import Counter
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from benchmarks.runs import Run, study_of
from voltfed.parties.records import StepRecord
from voltfed.problem.limits.voltage import OUTSIDE_PU

Table = dict[str, Any]
WEIGHTS = (0, 1e-6, 1e-3, 1, 1, 1, 1e3, 1e9)
REGIONS_SHARE = 2e-3
STEPS = 3


class Feeder(NamedTuple):
    load_kva: float
    trunk: str
    """An element that carries all of the load."""
    lateral: str
    """A line that an event can open."""
    place: str
    """Of a battery, in OpenDSS's words."""


FEEDERS = {
    "ieee13": Feeder(4000, "line.650632", "line.684611", "bus1=675 kv=4.16"),
    "ieee37": Feeder(2800, "transformer.subxf", "line.l33", "bus1=738 kv=4.8 conn=delta"),
    "ieee123": Feeder(4000, "line.l115", "line.l113", "bus1=65 kv=4.16"),
    "street": Feeder(30, "transformer.supply", "line.span5", "bus1=pole3.1.2.3.4 kv=0.4"),
}


def draw(seed: int) -> Table:
    dice = random.Random(seed)
    name = dice.choices(list(FEEDERS), (5, 2, 1, 2))[0]
    feeder, scale = FEEDERS[name], dice.choice((0.3, 0.7, 1.0, 1.0, 1.3))
    controls = dice.choice(("off", "off", "frozen", "optimal" if name != "ieee123" else "off"))
    scenario: Table = {
        "feeder": {"name": name, "controls": controls, "load_scale": scale},
        "limits": _limits(dice, feeder, scale),
        "regions": {"count": dice.choice((1, 2, 4))},
        "devices": [_costs(dice, "load.*") | {"min_fraction": dice.choice((0.3, 0.6, 0.9))}],
        "cost": {key: 0.1 for key in ("energy_price", "loss_price") if dice.random() < 0.25},
        "control": {},
    }
    if dice.random() < 0.5 or name == "street":
        ratio = dice.choice((0.3, 1.0, 2.0))
        scenario["feeder"]["pv"] = [{"at_loads": "load.*", "load_ratio": ratio}] * (
            name != "street"
        )
        scenario["devices"].append(_costs(dice, "pvsystem.*") | {"power_factor": 0.95})
    if dice.random() < 0.4:
        _add_time(dice, scenario, feeder)
    if (links := dice.random()) < 0.25:
        fault = dice.choice(({"loss": 0.2}, {"delay": "1s"}, {"loss": 0.1, "jitter": "1s"}))
        scenario["links"] = {"seed": seed, "faults": [fault]}
    elif links < 0.35:
        scenario["control"]["iterations"] = dice.choice((1, 3))
    return scenario


def _limits(dice: random.Random, feeder: Feeder, scale: float) -> Table:
    kva = feeder.load_kva * scale
    offered = {
        "unbalance": dice.choice((0.005, 0.02)),
        "head_kw": [-kva / 4, kva * dice.choice((0.5, 0.8))],
        "head_kvar": [0, kva * dice.choice((0.1, 0.4))],
        "ratings": [
            dice.choice(
                (
                    {"match": feeder.trunk, "kva": kva * dice.choice((0.4, 0.8))},
                    {"match": "line.*", "share": dice.choice((0.8, 1.2))},
                )
            )
        ],
    }
    band = {"v_min": dice.choice((0.9, 0.95, 0.97)), "v_max": dice.choice((1.03, 1.05, 1.1))}
    return band | {key: value for key, value in offered.items() if dice.random() < 0.25}


def _costs(dice: random.Random, match: str) -> Table:
    return {"match": match, "weight": dice.choice(WEIGHTS), "price": dice.choice((0, 0, 0.1, 10))}


def _add_time(dice: random.Random, scenario: Table, feeder: Feeder) -> None:
    scenario["time"] = {"duration": f"{STEPS}h", "step": "1h"}
    events: list[Table] = [
        {"at": "1h", "action": "scale", "match": "load.*", "value": dice.choice((0.5, 1.1))}
    ]
    if dice.random() < 0.4:
        events += [
            {"at": at, "action": action, "match": feeder.lateral}
            for at, action in (("1h", "open"), ("2h", "close"))
        ]
    scenario["events"] = events
    if dice.random() < 0.6:
        kw = feeder.load_kva / 20
        size = f"kwrated={kw} kva={kw} kwhrated={2 * kw} %stored=50 %idlingkw=0 vminpu=0.5"
        scenario["feeder"]["commands"] = [f"new storage.battery {feeder.place} {size} vmaxpu=1.5"]
        scenario["devices"].append(_costs(dice, "storage.*") | {"wear": 0.01})
        scenario["cost"]["energy_price"] = [dice.choice((-0.05, 0, 0.1, 0.3)) for _ in range(STEPS)]
        scenario["control"]["horizon"] = f"{STEPS}h"


def with_more_freedom(scenario: Table) -> Table:
    freer = deepcopy(scenario)
    for table in freer["devices"]:
        table.pop("power_factor", None)
        table |= {"min_fraction": 0.0} if "min_fraction" in table else {}
    return freer


class _Steps(Run):
    def __init__(self, scenario: Table) -> None:
        self.steps: list[StepRecord] = []
        super().__init__(study_of(scenario))

    def step(self, record: StepRecord) -> None:
        self.steps.append(record)


def _is_outside(step: StepRecord) -> bool:
    low, high = step.v_limits_pu
    outside = np.fmax(low - step.v_pu, step.v_pu - high) > OUTSIDE_PU * 1.001
    return bool(outside.any() or (step.limits and step.limits.outside.any()))


def broken_promises(seed: int) -> list[str]:
    """In words; empty if the scenario with this seed keeps them all."""
    scenario = draw(seed)
    # Over late links, where a search over taps ends depends on when its measurements came. So the
    # regions' own part in that is judged over ideal links.
    is_late_search = "links" in scenario and scenario["feeder"]["controls"] == "optimal"
    compared = scenario | {"links": {}} if is_late_search else scenario
    try:
        drawn, freer = (_Steps(each).steps for each in (scenario, with_more_freedom(scenario)))
        divided = _Steps(compared).steps if is_late_search else drawn
        whole = _Steps(compared | {"regions": {"count": 0}}).steps
    except Exception as error:
        return [f"a run dies: {error!r}"]
    faults = []
    for step in (*drawn, *divided, *whole, *freer):
        if step.status == "converged" and _is_outside(step):
            faults.append("converged outside a limit")
        if step.status == "max_rounds":
            faults.append("no verdict")
    # Later steps begin from other charges and taps, so only the first is the same problem.
    if drawn[0].status == "converged" and freer[0].status == "infeasible":
        faults.append("more freedom is infeasible")
    if [step.status for step in divided] != [step.status for step in whole]:
        faults.append("the regions change the verdict")
    elif all(step.status == "converged" for step in divided):
        ours, theirs = (sum(step.cost for step in steps) for steps in (divided, whole))
        gross = sum(abs(step.cost) for step in whole)  # Prices of both signs can cancel.
        if abs(ours - theirs) > REGIONS_SHARE * gross + _least_cost(scenario):
            faults.append(f"the regions change the cost: {ours:.6g} against {theirs:.6g}")
    return list(dict.fromkeys(faults))


def _least_cost(scenario: Table) -> float:
    """What it costs if the dearest devices miss their set-points by a millionth of the load, which
    is as closely as OpenDSS delivers them."""
    kw = 1e-6 * FEEDERS[scenario["feeder"]["name"]].load_kva
    return max(table["weight"] * kw**2 + table["price"] * kw for table in scenario["devices"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    seeds, kinds, passed = range(options.first, options.first + options.count), Counter(), 0
    # OpenDSS does not give back all the memory of a circuit.
    with multiprocessing.get_context("spawn").Pool(options.processes, maxtasksperchild=50) as pool:
        for seed, faults in zip(seeds, pool.imap(broken_promises, seeds), strict=True):
            passed += not faults
            kinds.update(fault.partition(":")[0] for fault in faults)
            if faults:
                print(f"seed {seed}: {'; '.join(faults)}", flush=True)
            if seed % 100 == 99:
                print(f"{passed} pass up to seed {seed}", file=sys.stderr)
    print(f"\n{passed} of {len(seeds)} pass.", *(f"{n} x {kind}." for kind, n in kinds.items()))


if __name__ == "__main__":
    main()
