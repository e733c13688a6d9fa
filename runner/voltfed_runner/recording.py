"""The observer of a whole run: it stores the results, and ends them with the report."""

from pathlib import Path
from typing import Any

from voltfed_runner.report import write_report
from voltfed_runner.results.writer import ResultWriter
from voltfed_runner.scenario.model import Scenario


class Recorder(ResultWriter):
    """`stored` is the scenario as given, where the paths of `scenario` lead to copies."""

    def __init__(
        self,
        out: Path,
        scenario: Scenario,
        stored: dict[str, Any] | None = None,
        *,
        resume: bool = False,
    ) -> None:
        stored = stored or scenario.model_dump(mode="json")
        super().__init__(out, scenario.output, stored, resume=resume)

    def present(self, summary: dict[str, Any]) -> None:
        if self._output.report:
            write_report(self._out, summary=summary)
