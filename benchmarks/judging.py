"""Sets a run beside the independent reference."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.reference import Case, Replayed, replay
from voltfed_runner import Results, run

if TYPE_CHECKING:
    from benchmarks.reference.optimum import Optimum

SHARED = Path(__file__).resolve().parents[2] / "shared/feeders"
QUIET = {"output.explain": False}


def replayed(case: Case, results: Results) -> list[Replayed]:
    """The set-points and positions that the run stored for each of the case's steps."""
    powers = results.setpoints_frame()
    kva = (powers["p_kw"] + 1j * powers["q_kvar"]).iloc[case.steps]
    positions = results.positions_frame()
    moves = positions.iloc[case.steps].to_dict("records") if len(positions) else []
    asked = results.asked_frame()["p_asked_kw"].notna().any(axis=1).iloc[case.steps]
    rows = [row if given else {} for row, given in zip(kva.to_dict("records"), asked, strict=True)]
    return replay(case, rows, moves)


@dataclass(frozen=True)
class Judged:
    results: Results
    steps: list[Replayed]
    cost: float
    """Of the replay, over all periods."""
    best: "Optimum"

    @property
    def gap(self) -> float:
        """The replay's cost above the optimum, as a share of that, or of 0.1 if it is less."""
        return (self.cost - self.best.cost) / max(abs(self.best.cost), 0.1)

    @property
    def within_limits(self) -> bool:
        return all(step.within_limits for step in self.steps)

    @property
    def price_error(self) -> float:
        """The largest error in a nodal price, as a share of the largest price."""
        ours = self.results.prices_frame()
        theirs = np.array([self.best.prices[node] for node in ours.index])
        errors = abs(ours["price_kw"] + 1j * ours["price_kvar"] - theirs).to_numpy()
        return float(errors.max() / max(abs(theirs).max(), 1e-9))


def judge(
    scenario: dict[str, Any], overrides: dict[str, Any] | None = None, best: "Optimum | None" = None
) -> Judged:
    """Run a scenario, replay it, and find the optimum at its last positions, unless given."""
    from benchmarks.reference.optimum import Problem  # It needs casadi, which a replay does not.

    results = run(scenario, overrides=QUIET | (overrides or {}))
    case = Case(scenario, results.nodes)
    steps = replayed(case, results)
    cost = sum(step.cost for step in steps) * case.hours
    if len(steps) > 1:
        peak_kw = max(0.0, *(step.head_kva.real for step in steps))
        cost += scenario.get("cost", {}).get("demand_charge", 0.0) * peak_kw
    best = best or Problem(case, results.positions).solve(max(abs(cost), 1.0))
    return Judged(results, steps, cost, best)
