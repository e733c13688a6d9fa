"""Control with a third of the loaded buses metered, 0.1% noise, bad meters and a wrong model.

Usage: python -m benchmarks.estimation [faults] [buses] [alarms] [model] [phase] [import]
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from voltfed.opendss.loading import load_model
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.parties.roles import controller_for
from voltfed.transport.in_process import run_in_process
from voltfed_runner import load_scenario
from voltfed_runner.assembly import Study
from voltfed_runner.feeders.bundled import bundled_feeders
from voltfed_runner.results.metering import CHECKED_PU

NOISE_PU = 1e-3
CASES: dict[str, dict[str, Any]] = {
    "ieee13": {"feeder": {"name": "ieee13", "controls": "off"}, "regions": {"count": 2}}
    | {"devices": [{"match": "load.6[1-7][1-5]*"}]},
    "ieee123": load_scenario("ieee123").model_dump(mode="json", exclude_unset=True),
    "street": {"feeder": {"name": "street", "load_scale": 0.3}, "regions": {"count": 2}}
    | {"devices": [{"match": "pvsystem.*"}], "limits": {"v_min": 0.94, "v_max": 1.08}},
}
"""Each has loads that are no devices. `street` is at noon."""
LATERALS = {"ieee13": "652", "ieee123": "114", "street": "house17"}
_LATERAL_123 = [(107, 108, 109), (109, 109, 110), (110, 110, 111), (111, 110, 112)]
_LATERAL_123 += [(112, 112, 113), (113, 113, 114)]
FAULTS = ({"gain": 1.03}, {"gain": 0.97}, {"stuck": True})


class Run:
    """In one process, with every record kept."""

    info: RunInfo

    def __init__(self, name: str, overrides: dict[str, Any] | None = None) -> None:
        self.rounds: list[RoundRecord] = []
        self.steps: list[StepRecord] = []
        self.round, self.step = self.rounds.append, self.steps.append
        self.study = Study(
            load_scenario(CASES[name], {"output.solution": False, **(overrides or {})})
        )
        observer: Any = self
        run_in_process([self.study.grid(observer), *map(controller_for, self.study.controllers)])
        self.last = self.steps[-1]

    def start(self, info: RunInfo) -> None:
        self.info = info

    def finish(self, status: str) -> None:
        self.status = status

    def checkpoint(self, state: Any) -> None: ...

    @property
    def violation_pu(self) -> float:
        """Of the true voltages at the end."""
        low, high = self.last.v_limits_pu
        return float(np.nanmax(np.fmax(low - self.last.v_pu, self.last.v_pu - high)))

    @property
    def named(self) -> dict[str, float]:
        """When each meter was first set aside."""
        changes = (change for step in self.steps if step.estimates for change in step.estimates.bad)
        return {name: time_s for time_s, bad in reversed(list(changes)) for name in bad}


@cache
def _loaded_buses(name: str) -> list[str]:
    feeder = Study(load_scenario(CASES[name])).feeder
    return [feeder.buses[bus] for bus in np.unique(feeder.injections.bus)]


def metered(name: str, seed: int) -> dict[str, Any]:
    buses = _loaded_buses(name)
    chosen = np.random.default_rng(seed).choice(buses, round(len(buses) / 3), replace=False)
    return {"meters.nodes": chosen.tolist(), "meters.noise_pu": NOISE_PU, "links.seed": seed}


def believed(name: str, folder: Path, factors: Iterator[float], *edits: str) -> dict[str, Any]:
    """A model whose lines are each longer by one of `factors`."""
    master = bundled_feeders()[name]
    lines = load_model(master).Lines
    lengths = [f"line.{lines.Name()}.length={lines.Length() * next(factors)!r}" for _ in lines]
    (path := folder / "believed.dss").write_text(
        "\n".join([f'redirect "{master}"', *lengths, *edits])
    )
    return {"control.model": str(path)}


def faults(name: str, _: Path, whole_buses: bool = False) -> str:
    healthy = Run(name, meters := metered(name, 0))
    assert healthy.last.estimates and healthy.info.meters
    is_phase = abs(healthy.study.feeder.no_load_pu[healthy.study.meters.metered]) > 0.5
    checked = healthy.last.estimates.detectable_pu <= CHECKED_PU
    nodes, rows = np.array(healthy.info.meters)[is_phase & checked].tolist(), []
    places = {node: {node} for node in nodes}
    if whole_buses:
        buses = [node.rpartition(".")[0] for node in nodes]
        places = {
            b: {n for n in nodes if n.startswith(f"{b}.")} for b in buses if buses.count(b) > 1
        }
    for place, own in places.items():
        for fault in FAULTS:
            run = Run(name, meters | {"meters.faults": [{"match": place, **fault}]})
            soon = {node for node, time_s in run.named.items() if time_s < 10}
            named = own <= soon and all(n == place or n.startswith(f"{place}.") for n in run.named)
            rows.append((named, run.violation_pu, run.last.cost / healthy.last.cost - 1))
    named, violation_pu, dearer = np.array(rows).T
    return (
        f"{named.sum():.0f} of {len(rows)} faults named alone within 10 rounds "
        f"({(is_phase & ~checked).sum()} of {is_phase.sum()} meters cannot be checked); "
        f"worst violation {violation_pu.max():.4f} pu; cost at most {dearer.max():+.1%}"
    )


def alarms(name: str, folder: Path) -> str:
    """The load changes at every step, so that each takes new rounds."""
    (path := folder / "load.csv").write_text(
        "minutes,load\n" + "".join(f"{k},{1 + 0.1 * np.sin(k / 3):.4f}\n" for k in range(800))
    )
    series = {"time": {"duration": "800min", "step": "1min", "shapes": "duty"}}
    series |= {"profiles": [{"file": str(path), "match": "load.*", "column": "load"}]}
    run = Run(name, metered(name, 1) | series | {"meters.load_error": 0.3})
    return f"{len(run.named)} false alarms in {len(run.rounds):,} rounds"


def model(name: str, folder: Path) -> str:
    optimum, rows = Run(name).last.cost, []
    for seed in range(12):
        random = np.random.default_rng(seed)
        kinds = [1.2], [1 / 1.2], [0.8], [0.8, 1.2]
        factors = iter(random.choice(kinds[seed % 4], 1000).tolist())
        wrong = believed(name, folder, factors) | {"meters.load_error": 0.3}
        run = Run(name, metered(name, seed) | wrong)
        dearer = run.last.cost / optimum - 1
        rows.append((run.violation_pu, dearer, len(run.named), run.status != "converged"))
    violation_pu, dearer, named, unsettled = np.array(rows).T
    return (
        f"worst violation {violation_pu.max():.4f} pu; median cost {np.median(dearer):+.1%}, "
        f"at most {dearer.max():+.1%}; {named.sum():.0f} meters named; {unsettled.sum():.0f} of "
        f"{len(rows)} runs not converged"
    )


def phase(name: str, folder: Path) -> str:
    """The model has the far end's last lateral on another phase, and lines 20% too long."""
    optimum, bus, found = Run(name).last.cost, LATERALS[name], []
    edits = {
        "ieee13": ["line.684652.bus1=684.3 bus2=652.3", "load.652.bus1=652.3"],
        "ieee123": [
            *(f"line.l{k}.bus1={a}.2 bus2={b}.2" for k, a, b in _LATERAL_123),
            *(f"load.s{bus}a.bus1={bus}.2" for bus in (109, 111, 112, 113, 114)),
        ],
        "street": [
            "line.service17.bus1=pole9.2.4 bus2=house17.2.4",
            *(f"{unit}17.bus1=house17.2.4" for unit in ("load.house", "pvsystem.roof")),
        ],
    }[name]
    for has_meter in (False, True):
        meters = metered(name, 0)
        meters["meters.nodes"] = [b for b in meters["meters.nodes"] if b != bus] + [bus] * has_meter
        wrong = believed(name, folder, iter([1.2] * 1000), *edits) | {"meters.load_error": 0.3}
        run = Run(name, meters | wrong)
        found.append(
            f"{'with' if has_meter else 'without'} a meter on it: "
            f"violation {run.violation_pu:.4f} pu, "
            f"cost {run.last.cost / optimum - 1:+.0%}, named {sorted(run.named)}"
        )
    return "; ".join(found)


def fixed_import(name: str, _: Path) -> str:
    free = Run(name).last.head_kw
    wanted, errors = free - 0.1 * abs(free) * np.sign(free), []
    for seed in range(10):
        held = {"limits.head_kw": [wanted, wanted], "meters.load_error": 0.3}
        errors.append(abs(Run(name, metered(name, seed) | held).last.head_kw / wanted - 1))
    return f"an import of {wanted:,.0f} kW is held to {max(errors):.2%}"


STUDIES: dict[str, Callable[[str, Path], str]] = {
    "faults": faults,
    "buses": partial(faults, whole_buses=True),
    "alarms": alarms,
    "model": model,
    "phase": phase,
    "import": fixed_import,
}


def main(*studies: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for study in studies or STUDIES:
            for name in CASES:
                print(f"{study}, {name}: {STUDIES[study](name, Path(scratch))}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
