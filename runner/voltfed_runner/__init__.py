"""Run voltfed from Python.

These names are the public interface, with `voltfed.control.DeviceKind` and `DeviceState`, and the
errors in `voltfed.errors`. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voltfed_runner.api import build, run
    from voltfed_runner.results.compare import compare
    from voltfed_runner.results.reader import Results, load_results
    from voltfed_runner.scenario.loading import load_scenario
    from voltfed_runner.scenario.model import Scenario
    from voltfed_runner.sensitivity import sensitivities
    from voltfed_runner.simulating.episode import Observation
    from voltfed_runner.simulating.simulation import Simulation
    from voltfed_runner.studies.envelopes import envelopes
    from voltfed_runner.studies.flexibility import flexibility
    from voltfed_runner.studies.hosting import hosting
    from voltfed_runner.studies.sweep import sweep

__all__ = [
    "Observation",
    "Results",
    "Scenario",
    "Simulation",
    "build",
    "compare",
    "envelopes",
    "flexibility",
    "hosting",
    "load_results",
    "load_scenario",
    "run",
    "sensitivities",
    "sweep",
]

_HOMES = {
    "envelopes": "studies.envelopes",
    "flexibility": "studies.flexibility",
    "hosting": "studies.hosting",
    "Observation": "simulating.episode",
    "Simulation": "simulating.simulation",
    "sweep": "studies.sweep",
    "Results": "results.reader",
    "Scenario": "scenario.model",
    "build": "api",
    "compare": "results.compare",
    "load_results": "results.reader",
    "load_scenario": "scenario.loading",
    "run": "api",
    "sensitivities": "sensitivity",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
