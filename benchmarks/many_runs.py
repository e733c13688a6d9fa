"""Load steps, further runs, `step()`, memory and sweeps, on ckt7 and the 8500-node feeder."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import psutil

from benchmarks.bare import BareLoop
from benchmarks.startup import master_8500
from benchmarks.table import Outcome, Ratio, interleave
from voltfed.opendss.loading import load_model
from voltfed.opendss.solver import TOLERANCE_PU
from voltfed_runner import Simulation, run, sweep
from voltfed_runner.feeders.fetch import MASTERS

FEW, MANY = 4, 28
_DAY = " ".join(f"{1 + 0.05 * np.sin(k / 4):.4f}" for k in range(96))
SHAPE = [f"new loadshape.wave npts=96 minterval=15 mult=[{_DAY}]", "batchedit load..* yearly=wave"]
"""A synthetic shape, so that every load moves at every step."""
BINDING_PU = {"ckt7": 0.96, "ieee8500": 0.955}


def scenario_of(name: str, controls: str = "frozen", binds: bool = True) -> dict[str, Any]:
    master = master_8500().parents[2] / MASTERS[name]
    limits = {"v_min": BINDING_PU[name] if binds else 0.8, "v_max": 1.12}
    feeder = {"master": str(master), "controls": controls, "commands": SHAPE}
    return {"feeder": feeder, "limits": limits, "output": {"explain": False}}


def _ms(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return 1e3 * (time.perf_counter() - start)


def _load_step(scenario: dict[str, Any]) -> dict[str, float]:
    """Ours is the difference between two whole runs, with their files."""
    few, many = (
        _ms(partial(run, scenario | {"time": {"duration": 900 * steps}})) for steps in (FEW, MANY)
    )
    dss = load_model(scenario["feeder"]["master"], SHAPE)
    dss.Text.Command(f"set tolerance={TOLERANCE_PU} maxiterations=300 maxcontroliter=100")
    dss.Solution.Solve()
    held = "controlmode=off" * (scenario["feeder"]["controls"] == "frozen")
    dss.Text.Command(f"set mode=yearly number=1 stepsize=15m {held}")
    plain = _ms(lambda: [(dss.Solution.Solve(), dss.Circuit.AllBusMagPu()) for _ in range(MANY)])
    return {"ours": (many - few) / (MANY - FEW), "plain": plain / MANY}


def _further_run(scenario: dict[str, Any], simulation: Simulation) -> dict[str, float]:
    level = {"feeder.load_scale": 1.02}
    fresh = _ms(lambda: run(scenario, overrides=level))
    return {"ours": fresh, "plain": _ms(lambda: simulation.run(level))}


def _step(simulation: Simulation) -> dict[str, float]:
    preferred = simulation.reset().preferred
    shares = np.random.default_rng(0).uniform(0.8, 1, (40, len(preferred), 1))
    simulation.step(*preferred.T)
    ours = _ms(lambda: [simulation.step(*own.T) for own in shares * preferred])
    bare = BareLoop(simulation.study(), batch=False)
    bare.round(preferred, TOLERANCE_PU)
    plain = _ms(lambda: [bare.round(own, TOLERANCE_PU) for own in shares * preferred])
    return {"ours": ours / len(shares), "plain": plain / len(shares)}


def _growth_mb(work: Callable[[int], Any], runs: int) -> float:
    """The slope of the resident memory by run, after as many to warm up."""
    sizes = []
    for k in range(2 * runs):
        work(k)
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return float(np.polyfit(range(runs), sizes[runs:], 1)[0])


def measure(quick: bool) -> Outcome:
    ratios, repeats = [], 1 if quick else 3

    def add(title: str, trial: Callable, times: int = repeats, **target: Any) -> None:
        found = interleave(times, trial)
        ratios.append(Ratio(title, found["ours"], found["plain"], "ms", **target))

    for name in list(BINDING_PU)[: 2 - quick]:
        for title, scenario, target, times in (
            ("limits bind", scenario_of(name), 3, repeats),
            ("limits bind, with optimal taps", scenario_of(name, "optimal"), 6, 1),
            ("nothing binds", scenario_of(name, binds=False), 1.5, repeats),
        ):
            title = f"A load step in which {title}, over a plain one, {name}"
            add(title, partial(_load_step, scenario), times, at_most=target)
        with Simulation(scenario := scenario_of(name)) as simulation:
            simulation.run()
            title = f"`run()` over `Simulation.run()`, {name}"
            add(title, partial(_further_run, scenario, simulation), at_least=4)
            title = f"`step()` over a plain set, solve and read, {name}"
            add(title, partial(_step, simulation), at_most=1.3)

    levels = {"feeder.load_scale": np.linspace(1, 1.1, 8 if quick else 60)}
    points = partial(sweep, scenario_of("ckt7"), levels)
    on_cores = {"ours": partial(points, workers=1), "plain": partial(points, workers=2)}
    title = "A sweep of ckt7 on one core, over on two"
    add(title, lambda: {side: _ms(work) for side, work in on_cores.items()}, 1, at_least=1.7)
    runs, bundled = 5 if quick else 60, ("ieee13", "ieee37", "ieee123")
    with Simulation("ieee123") as simulation:
        one = _growth_mb(lambda k: simulation.run({"feeder.load_scale": 1.5 + k / 1000}), runs)
    many = _growth_mb(lambda k: run(bundled[k % 3]), runs)
    note = (
        f"Each further run adds {one:.3f} MB with one model, and {many:.3f} MB with three in turn"
    )
    return Outcome(ratios, [f"{note} (target: at most 0.05)."])
