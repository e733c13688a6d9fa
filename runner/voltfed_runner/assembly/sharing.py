"""Feeders that share limits and costs: what they must have in common, and their hub's data."""

from collections.abc import Sequence

from voltfed.errors import InputError
from voltfed.parties.hub import HubSpec
from voltfed_runner.assembly.study import Study
from voltfed_runner.results.checkpoint import START_OVER
from voltfed_runner.scenario.federation import Shared
from voltfed_runner.scenario.model import Scenario

_IN_COMMON = (
    "control.period",
    "control.max_rounds",
    "control.iterations",
    "limits.soft",
    "time.step",
    "time.duration",
)


def require_in_step(scenario: Scenario, main: Scenario) -> None:
    """Under a hub every feeder has a round in the same periods, and plans in the same exchanges."""
    needs = {
        'control.method = "newton"': scenario.control.method == "newton",
        "ideal links, carried as values": scenario.ideal_links,
        "no [[events]]; use profiles": not scenario.events,
        "no control.horizon": not scenario.control.horizon,
        "no [bridge]": not scenario.bridge,
    }
    for key in _IN_COMMON:
        table, _, name = key.partition(".")
        own, first = (getattr(getattr(s, table), name, None) for s in (scenario, main))
        needs[f"the same {key} in every feeder"] = own == first
    if unmet := [need for need, met in needs.items() if not met]:
        raise InputError("\n".join(f"federation.shared needs {need}" for need in unmet))


def hub_spec(shared: Shared, prefixes: Sequence[str], studies: Sequence[Study]) -> HubSpec:
    for signal in (signal for study in studies for signal in study.signals):
        if not signal.is_output:
            raise InputError(f"{signal.place}: under federation.shared, signals can only go out")
    ccs = [study.controllers[0] for study in studies]
    if len(studies) < len(prefixes) or len({cc.first_period for cc in ccs}) > 1:
        raise InputError(
            "cannot resume: the feeders share limits and costs, but did not stop at the same "
            f"checkpoint; {START_OVER}"
        )
    return HubSpec(
        prefixes=tuple(prefixes),
        timing=ccs[0].timing,
        first_period=ccs[0].first_period,
        iterations=ccs[0].settings.iterations,
        soft=ccs[0].settings.soft,
        **dict(shared),
    )
