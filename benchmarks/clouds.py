"""How closely each method holds the voltage limit under passing clouds, by the links' delay.

Usage: python -m benchmarks.clouds [SCENARIO] [--plot FILE]

The figure is the highest voltage's excess over its limit, from the 30th load step on.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.table import markdown
from voltfed.arrays import Floats
from voltfed_runner import run
from voltfed_runner.scenario.loading import ScenarioSource

DELAYS = ("0s", "50ms", "200ms", "1s", "3s")
METHODS = {"newton": "The default", "primal-dual": "Algorithm 1"}
FIRST_STEP = 30
V_MAX_PU = 1.05


def track(scenario: ScenarioSource, method: str, delay: str) -> tuple[Floats, float]:
    """The highest voltage in each load step, and the mean cost."""
    faults = [] if delay == "0s" else [{"delay": delay}]
    overrides = {"control.method": method, "links.faults": faults, "output.explain": False}
    steps = run(scenario, overrides=overrides).steps_frame()
    return steps["v_max"].to_numpy(), float(steps["cost"].mean())


def excess_pu(v_max_pu: Floats) -> Floats:
    return np.maximum(v_max_pu[FIRST_STEP:] - V_MAX_PU, 0)


def plot(path: Path, highest: dict[str, Floats]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    for (name, v_pu), colour in zip(
        highest.items(), ("0.7", "tab:orange", "tab:blue"), strict=True
    ):
        axes.plot(v_pu, label=name, color=colour, linewidth=1.2)
    axes.axhline(V_MAX_PU, color="black", linestyle=":", linewidth=1)
    axes.set(xlabel="Time, s", ylabel="Highest voltage, pu")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="clouds")
    parser.add_argument("--plot", type=Path, help="draw the runs with a delay of 1 s")
    options = parser.parse_args()
    found = {(m, d): track(options.scenario, m, d) for d in DELAYS for m in METHODS}
    rows = []
    for delay in DELAYS:
        ours, theirs = (excess_pu(found[method, delay][0]) for method in METHODS)
        figures = (f"{each.mean():.1e} ({each.max():.1e})" for each in (ours, theirs))
        cost = found["newton", delay][1] / found["newton", DELAYS[0]][1] - 1
        rows.append([delay, *figures, f"{ours.mean() / theirs.mean():.2f}", f"{cost:+.1%}"])
    excesses = (f"{name}: mean (worst), pu" for name in METHODS.values())
    print(markdown(("Delay", *excesses, "Ratio of the means", "The default's cost"), rows))
    if options.plot:
        highest = {"No control": track(options.scenario, "none", "0s")[0]}
        plot(options.plot, highest | {METHODS[m]: found[m, "1s"][0] for m in reversed(METHODS)})


if __name__ == "__main__":
    main()
