"""Reads a scenario's ``[[profiles]]`` for the feeder's elements, and says what they gave."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.model import Scenario

if TYPE_CHECKING:
    from voltfed_runner.profiles import ProfileTable


def read_profiles(
    scenario: Scenario,
    elements: Sequence[str],
    problems: Problems,
    kvar_per_kw: Mapping[str, float] | None = None,
) -> "list[ProfileTable]":
    """`kvar_per_kw` is each element's ratio in the model."""
    profiles = []
    if (time := scenario.time) and scenario.profiles:
        from voltfed_runner.profiles import read_profile  # It imports pandas.

        names = _followers(elements)
        for k, table in enumerate(scenario.profiles):
            with problems.at(f"profiles[{k}]"):
                profiles.append(read_profile(table, names, time.duration, time.step, kvar_per_kw))
    return profiles


def profile_notes(profiles: "Sequence[ProfileTable]", elements: Sequence[str]) -> list[str]:
    if not profiles:
        return []
    with_data = len({name for profile in profiles for name in profile.elements})
    others = len(_followers(elements)) - with_data
    filled = sum(profile.filled for profile in profiles)
    counts = (
        f"Profiles: {_counted(with_data, 'element has', 'elements have')} data, "
        f"{_counted(others, 'keeps its own shape', 'keep their own shapes')}, and "
        f"{_counted(filled, 'reading was', 'readings were')} filled in."
    )
    own = [f"profiles[{k}]: {note}." for k, table in enumerate(profiles) for note in table.notes]
    return [counts, *own]


def file_notes(profiles: "Sequence[ProfileTable]") -> list[str]:
    return [f"profiles[{k}]: {table.account}" for k, table in enumerate(profiles)]


def _followers(elements: Sequence[str]) -> list[str]:
    return [name for name in elements if name.startswith(("load.", "pvsystem.", "generator."))]


def _counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"
