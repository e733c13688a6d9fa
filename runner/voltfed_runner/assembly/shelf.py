"""Keeps a model that has been read, for the next run."""

from typing import Any

from voltfed_runner.assembly.model import Opened, open_circuit
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.model import Scenario


class Shelf:
    """It holds one circuit, so each `open` ends the use of the last."""

    def __init__(self) -> None:
        self._kept: tuple[Any, Opened] | None = None

    def open(self, scenario: Scenario, problems: Problems) -> Opened:
        """As `open_circuit`. The model is read again only if the scenario changes it otherwise, or
        if its engine cannot be put back as it was."""
        kept, key, self._kept = self._kept, _changes(scenario), None
        if not (kept and kept[0] == key and kept[1].circuit.rewind()):
            del kept
            kept = key, open_circuit(scenario, problems)
        self._kept = None if problems else kept
        return kept[1]


def _changes(scenario: Scenario) -> Any:
    """All that `open_circuit` takes from a scenario."""
    feeder, time = scenario.feeder, scenario.time
    switching = [(k, e.action, e.match) for k, e in enumerate(scenario.events)]
    return (
        feeder.model_dump(exclude={"load_scale", "controls"}),
        (feeder.controls == "off", bool(time) and feeder.controls == "active"),
        time and (time.shapes, time.step, time.start),
        [event for event in switching if event[1] in ("open", "close", "tap")],
        scenario.bridge,
        (time, scenario.control) if feeder.vehicles else None,
    )
