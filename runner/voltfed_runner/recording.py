"""The observer of a whole run: it stores the results, explains them, and draws the report."""

from pathlib import Path
from typing import Any

import numpy as np

from voltfed.parties.records import StepRecord
from voltfed_runner.explain import explain, worsened
from voltfed_runner.explain.fairness import cost_of_fairness
from voltfed_runner.report import write_report
from voltfed_runner.results.reader import Results
from voltfed_runner.results.totals import TOLERANCE_PU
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
        self._local = scenario
        self._worst: tuple[float, StepRecord] | None = None

    def step(self, record: StepRecord) -> None:
        super().step(record)
        if record.status == "infeasible":
            excess = _excess(record)
            if self._worst is None or excess > self._worst[0]:
                self._worst = excess, record

    def present(self, summary: dict[str, Any]) -> None:
        if summary["status"] != "failed":
            summary["worsened"] = worsened(self._local, self._info, self._totals.ledgers.branches)
            if self._local.cost.fairness and "fairness" in summary:
                so_far = Results(self._out, summary)
                summary["fairness"] |= cost_of_fairness(self._local, self._info, so_far)
            if self._output.explain and self._info.controlled:
                summary |= self._explanation(summary)
        if self._output.report:
            write_report(self._out, summary=summary)

    def _explanation(self, summary: dict[str, Any]) -> dict[str, Any]:
        figures = summary.get("snapshot") or summary["totals"]
        if summary["status"] != "infeasible" and not figures.get(
            "shed_kw", figures.get("shed_kwh")
        ):
            return {}
        try:
            worst = self._worst[1] if self._worst else None
            found = explain(self._local, self._info, Results(self._out, summary), worst)
        except (Exception, KeyboardInterrupt) as error:  # The run itself is done, and must be kept.
            found = {"note": f"The run could not be explained: {error!r}"}
        return {"explanation": found} if found else {}


def _excess(record: StepRecord) -> float:
    """How far the worst limit is passed, in units of its tolerance."""
    low, high = record.v_limits_pu
    excess = np.fmax(low - record.v_pu, record.v_pu - high) / TOLERANCE_PU
    if limits := record.limits:
        excess = np.append(excess, -limits.margin / limits.tolerance)
    return float(np.fmax.reduce(excess, initial=0.0))
