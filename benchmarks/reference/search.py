"""The best whole positions of taps and capacitors, by branch and bound over the AC optimum."""

import math

import numpy as np

from benchmarks.reference.case import Case
from benchmarks.reference.engine import Engine
from benchmarks.reference.optimum import Optimum, Problem

WHOLE = 1e-3
"""A position this near a whole step, in steps, is on it."""
PRUNED = 1e-4
"""A branch that cannot better the best cost by this share is dropped."""


def _grids(case: Case, elements: list[str]) -> dict[str, np.ndarray]:
    engine, grids = Engine(case.scenario), {}
    for name in elements:
        if name.startswith("capacitor."):
            grids[name] = np.arange(engine.number(name, "numsteps") + 1)
        else:
            engine.dss(f"edit {name} wdg={engine.regulated_winding(name)}")
            low, high, steps = (engine.number(name, key) for key in ("mintap", "maxtap", "numtaps"))
            grids[name] = np.linspace(low, high, round(steps) + 1)
    return grids


def best_positions(
    case: Case, elements: list[str], cost_scale: float
) -> tuple[Optimum | None, int]:
    """The optimum over all positions of `elements`, with moves free; and the problems solved.

    Each branch is bounded by its optimum with the positions continuous. None if none is feasible.
    """
    grids = _grids(case, elements)
    start = {n: float(g[-1]) if n.startswith("capacitor.") else 1.0 for n, g in grids.items()}
    problem = Problem(case, start, tuple(elements))
    best, solved = None, 0
    branches = [{name: (0, len(grid) - 1) for name, grid in grids.items()}]
    while branches:
        branch = branches.pop()
        ranges = {name: (grids[name][a], grids[name][b]) for name, (a, b) in branch.items()}
        found, solved = problem.solve(cost_scale, ranges), solved + 1
        if not found.solved or (best and found.cost >= best.cost - PRUNED * abs(cost_scale)):
            continue
        places = {n: np.interp(found.positions[n], g, np.arange(len(g))) for n, g in grids.items()}
        name = max(places, key=lambda n: abs(places[n] - round(places[n])))
        if abs(places[name] - round(places[name])) < WHOLE:
            best = found
            continue
        (low, high), below = branch[name], math.floor(places[name])
        halves = [branch | {name: (low, below)}, branch | {name: (below + 1, high)}]
        branches += halves if places[name] - below > 0.5 else halves[::-1]
    return best, solved
