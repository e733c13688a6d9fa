"""Reads a scenario's ``[[profiles]]`` for the feeder's elements."""

from collections.abc import Sequence

from voltfed.plant.demand import Profile
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.study.problems import Problems


def read_profiles(scenario: Scenario, elements: Sequence[str], problems: Problems) -> list[Profile]:
    profiles: list[Profile] = []
    if scenario.time and scenario.profiles:
        from voltfed_runner.profiles import read_profile  # It imports pandas.

        names = [name for name in elements if not name.startswith("storage.")]
        for k, table in enumerate(scenario.profiles):
            with problems.at(f"profiles[{k}]"):
                profiles.append(
                    read_profile(table, names, scenario.time.duration, scenario.time.step)
                )
    return profiles
