"""Second copies of a model, in which to try things without disturbing a run."""

from collections.abc import Mapping
from typing import Any

from voltfed.plant.plant import Plant
from voltfed_runner.assembly.one_step import IDEAL
from voltfed_runner.assembly.shelf import Shelf
from voltfed_runner.assembly.study import Study
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario


class Twins:
    """Of a scenario with `overrides`, and with ideal links and meters."""

    def __init__(self, source: ScenarioSource, overrides: Mapping[str, Any]) -> None:
        self._source, self._overrides, self._shelf = source, {**overrides, **IDEAL}, Shelf()
        self.scenario = load_scenario(source, self._overrides)

    def of(self, plant: Plant, overrides: Mapping[str, Any]) -> Study:
        """In `plant`'s state, with its devices under control. It serves until the next."""
        scenario = load_scenario(self._source, {**self._overrides, **overrides})
        twin = Study(scenario, shelf=self._shelf)
        twin.plant.copy_from(plant)
        twin.plant.actuate(plant.setpoints)
        return twin
