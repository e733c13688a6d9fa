"""Runs one load step again, in process, with a change to the scenario."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from voltfed.errors import VoltfedError
from voltfed.names import matching
from voltfed.parties.records import RunInfo, StepRecord
from voltfed_runner.assembly import Study
from voltfed_runner.assembly.one_step import IDEAL, run_step
from voltfed_runner.assembly.shelf import Shelf
from voltfed_runner.results.totals import TOLERANCE_PU
from voltfed_runner.scenario.loading import load_scenario
from voltfed_runner.scenario.model import Scenario

MOST_RUNS = 10
NODE_BUDGET = 3000
"""By default, the runs times the feeder's nodes stay below this: about two seconds in all."""
CURE_RUNS, CURE_BUDGET = 3, 30_000
"""An infeasible or a fair run gets at least this many, as long as they stay within this larger
budget."""
PLAN_COST = 5
"""A load step that plans ahead counts as this many."""

Overrides = Mapping[str, Any]


def meets_limits(record: StepRecord) -> bool:
    low, high = record.v_limits_pu
    outside = np.fmax(low - record.v_pu, record.v_pu - high) > TOLERANCE_PU
    return not outside.any() and not (record.limits and record.limits.outside.any())


def shed_kw(info: RunInfo, record: StepRecord) -> float:
    is_load = [name.startswith("load.") for name in info.devices]
    return float((record.setpoints - record.preferred)[is_load, 0].clip(0).sum())


class Trials:
    """A bounded number of runs. To be quick, they have one controller and ideal meters."""

    def __init__(self, scenario: Scenario, info: RunInfo, is_needed: bool = False) -> None:
        self._scenario, self._info, self._shelf = scenario, info, Shelf()
        self._done: dict[str, StepRecord | None] = {}
        self._is_alone = not (
            scenario.signals or scenario.bridge or info.under_hub or scenario.federation.shared
        )
        self.possible = self._is_alone and scenario.control.method == "newton"
        size = len(info.nodes) * (PLAN_COST if scenario.control.horizon else 1)
        left = scenario.output.explain_runs
        least = min(CURE_BUDGET // max(size, 1), CURE_RUNS) * is_needed
        self._left = (
            min(max(NODE_BUDGET // max(size, 1), least), MOST_RUNS) if left is None else left
        )
        self.ran_out = False

    def run(self, overrides: Overrides, step: int) -> StepRecord | None:
        """None if no run is left, or if the changed scenario is refused or diverges."""
        key = json.dumps([overrides, step])
        if key not in self._done:
            if not self.possible or not self._left:
                self.ran_out = self.possible
                return None
            self._left -= 1
            self._done[key] = self._run(overrides, step)
        return self._done[key]

    def without_control(self, step: int) -> StepRecord | None:
        """This one takes a single power flow, and does not count."""
        is_possible = self._is_alone and self._scenario.output.explain
        return self._run({"control.method": "none"}, step) if is_possible else None

    def cures(self, overrides: Overrides, steps: list[int]) -> bool:
        records = (self.run(overrides, step) for step in steps)
        return all(r is not None and r.status == "converged" and meets_limits(r) for r in records)

    def _run(self, overrides: Overrides, step: int) -> StepRecord | None:
        try:
            scenario = load_scenario(self._scenario, {**IDEAL, **overrides})
            alone = {"regions": {"count": 0}, "devices": self._without_regions(scenario)}
            return run_step(Study(load_scenario(scenario, alone), shelf=self._shelf), step)
        except VoltfedError:
            return None

    def _without_regions(self, scenario: Scenario) -> list[dict[str, Any]] | None:
        """The devices' tables, with a table for each device in place of ``in_regions_only``."""
        if "devices" not in scenario.model_fields_set:
            return None
        info = self._info
        tables: list[dict[str, Any]] = []
        inside = [info.devices[k] for k in np.flatnonzero(info.bus_area[info.device_bus])]
        for table in scenario.devices:
            keys = table.model_dump(mode="json", exclude_unset=True, exclude={"in_regions_only"})
            names = (inside[k] for k in matching(table.match, inside))
            tables += [keys | {"match": n} for n in names] if table.in_regions_only else [keys]
        return tables
