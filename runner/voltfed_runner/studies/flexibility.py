"""Flexibility: the region of kW and kvar that a feeder can draw at its source within its limits."""

from pathlib import Path

import pandas as pd

from voltfed.errors import InputError
from voltfed.parties.records import StepRecord
from voltfed_runner.analysis.region import (
    ONE_STEP,
    Point,
    boundary,
    delivered,
    distinct,
    furthest_of,
)
from voltfed_runner.analysis.response import solved_steps
from voltfed_runner.assembly.one_step import LastRecords, check_step, run_step
from voltfed_runner.explain.causes import find_causes
from voltfed_runner.explain.trials import meets_limits
from voltfed_runner.report.study_page import Plot, axes
from voltfed_runner.results.wording import number
from voltfed_runner.scenario.loading import ScenarioSource
from voltfed_runner.simulating.simulation import Overrides, Simulation
from voltfed_runner.studies.findings import (
    ADD_DEVICES,
    NO_DEVICE,
    Findings,
    Progress,
    check_folder,
    quietly,
)


def flexibility(
    scenario: ScenarioSource, out: str | Path | None = None, *, overrides: Overrides | None = None,
    step: int = 0, force: bool = False, progress: Progress = quietly,
) -> pd.DataFrame:  # fmt: skip
    """The boundary at one load `step`, anticlockwise: `head_kw` and `head_kvar` drawn from the
    source, and the `cost` there."""
    check_folder("flexibility", out, force)
    with Simulation(scenario, overrides) as simulation:
        check_step(simulation.scenario, step)
        if not simulation.devices and not simulation.stepped:
            raise InputError(f"{NO_DEVICE}, so it has nothing to offer{ADD_DEVICES}")
        plant = next(plant for plant in solved_steps(simulation.study()) if plant.step == step)
        twin = simulation.twins.of(plant, ONE_STEP)
        best = run_step(twin, step, records := LastRecords())
        points = (
            boundary(furthest_of(simulation.twins, plant), progress) if meets_limits(best) else []
        )

        def in_series(overrides: Overrides) -> StepRecord:
            return run_step(simulation.twins.of(plant, overrides), step)

        solve = in_series if step else simulation.solve
        points = [found for point in distinct(points) if (found := delivered(solve, point))]
    frame = pd.DataFrame(points, columns=Point._fields)
    if not points:
        causes = [cause.text for cause in find_causes(records.info, best)]
        lines = ["The feeder has nothing to offer, as its limits cannot be met.", *causes]
        return Findings("flexibility", frame, lines, exit_status=3).written(out)
    (kw, most_kw), (kvar, most_kvar) = (
        own.agg(["min", "max"]) for own in (frame.head_kw, frame.head_kvar)
    )
    lines = [
        f"The feeder can draw {number(kw)} to {number(most_kw, 'kW')}, and {number(kvar)} to "
        f"{number(most_kvar, 'kvar')}, within its limits.",
        f"At least cost it draws {number(best.head_kw, 'kW')} and "
        f"{number(best.head_kvar, 'kvar')}.",
    ]
    return Findings("flexibility", frame, lines, [_plot(frame, best)]).written(out)


def _plot(frame: pd.DataFrame, best: StepRecord) -> Plot:
    ring = pd.concat([frame, frame.head(1)])
    marker = {"size": 8, "color": ring.cost.to_numpy(), "colorscale": "Viridis"}
    region = {"x": ring.head_kw.to_numpy(), "y": ring.head_kvar.to_numpy(), "name": "Boundary"}
    region |= {
        "fill": "toself",
        "mode": "lines+markers",
        "text": [f"cost {c:,.4g}" for c in ring.cost],
    }
    region |= {"marker": marker | {"colorbar": {"title": {"text": "Cost"}}}}
    cheapest = {"x": [best.head_kw], "y": [best.head_kvar], "name": "Least cost", "mode": "markers"}
    return Plot("What the feeder can draw", "", [region, cheapest], axes("kW", "kvar"))
