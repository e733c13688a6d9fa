"""Puts causes and checked cures together, as the ``explanation`` of summary.json."""

import json
import shlex
from typing import Any

import numpy as np

from voltfed.parties.records import RunInfo, StepRecord
from voltfed_runner.explain import cures
from voltfed_runner.explain.causes import Cause, Holder, find_causes
from voltfed_runner.explain.cures import OPTIMAL, Change
from voltfed_runner.explain.trials import Trials, meets_limits, shed_kw
from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.reader import Results
from voltfed_runner.results.totals import TOLERANCE_PU
from voltfed_runner.results.wording import SLIGHT_KW, elapsed, number
from voltfed_runner.scenario.model import Scenario

AVOIDED = 0.02
"""Shedding is avoided where less than this share of it is left."""
SHEDDING_ROUNDS = 4
"""Enough for the taps to be chosen and the limits met, if not for the cost to settle."""
MOST_CURES = 2
_STEP_COLUMNS = ("time_s", "status", "shed_kw", "v_min", "v_max", "limit_min_pu", "limit_max_pu")


def explain(
    scenario: Scenario, info: RunInfo, results: Results, worst: StepRecord | None
) -> dict[str, Any]:
    """Empty for a run that needs none. `worst` is the infeasible step that is furthest outside, if
    this process has seen it."""
    chunks = list(results.chunks("steps", _STEP_COLUMNS))
    steps = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in _STEP_COLUMNS}
    explainer = _Explainer(scenario, info, results, steps)
    found: dict[str, Any] = {}
    if results.status == "infeasible":
        found |= explainer.infeasibility(worst)
    if steps["shed_kw"].max() > SLIGHT_KW:
        found["shedding"] = explainer.shedding()
    if explainer.trials.ran_out and (found.get("shedding") or len(found["cures"]) < MOST_CURES):
        example = ', such as feeder.controls = "optimal",' * cures.can_optimise(scenario, info)
        found["note"] = (
            f"Other changes{example} were not tried, as each takes a run. "
            "To try them, raise output.explain_runs, say to 5."
        )
    if info.under_hub and results.status == "infeasible":
        found["note"] = "The limits that are shared with the other feeders may be the cause."
    return found


class _Explainer:
    def __init__(self, scenario: Scenario, info: RunInfo, results: Results, steps: Columns) -> None:
        self._scenario, self._info, self._results, self._steps = scenario, info, results, steps
        self.trials = Trials(scenario, info, results.status == "infeasible")

    def _at(self, *steps: int) -> str:
        times = " and ".join(elapsed(self._steps["time_s"][step]) for step in steps)
        return f" at {times}" if self._info.series else ""

    def _failing_steps(self, worst: StepRecord | None) -> list[int]:
        """The worst step, and those that are furthest below and above the voltage limits."""
        steps, infeasible = self._steps, self._steps["status"] == "infeasible"
        found = [worst.step] if worst else []
        for gap in (steps["limit_min_pu"] - steps["v_min"], steps["v_max"] - steps["limit_max_pu"]):
            if (gap := np.nan_to_num(gap) * infeasible).max() > TOLERANCE_PU:
                found.append(int(gap.argmax()))
        return list(dict.fromkeys(found)) or [int(infeasible.argmax())]

    def infeasibility(self, worst: StepRecord | None) -> dict[str, Any]:
        steps, failing = self._failing_steps(worst), []
        causes: list[tuple[int, Cause]] = []
        for step in steps:
            seen = worst if worst and worst.step == step else None
            again = self.trials.run({}, step) if self._info.series else seen
            own = find_causes(self._info, record) if (record := seen or again) else []
            if again and meets_limits(again):
                own = [_from_earlier_steps(cause) for cause in own]
            else:
                failing.append(step)
            known = {(c.kind, c.value > c.bound) for _, c in causes}
            causes += [(step, c) for c in own if (c.kind, c.value > c.bound) not in known]
        return {
            "causes": [self._cause_entry(step, cause) for step, cause in causes],
            "cures": self._cures([cause for _, cause in causes], steps, failing == steps),
        }

    def _cause_entry(self, step: int, cause: Cause) -> dict[str, Any]:
        text = f"At{self._at(step)[3:]}, {cause.text}" if self._info.series else cause.text
        keys = ("kind", "name", "value", "bound")
        entry = {key: getattr(cause, key) for key in keys}
        return entry | {"holder": cause.holder.value, "step": step, "text": text}

    def _cures(self, causes: list[Cause], steps: list[int], repeatable: bool) -> list[dict]:
        """A step that does not fail when it is run alone can prove no cure."""
        found: list[dict] = []
        # What lifts the lowest voltage of one step may push another's highest out.
        extremes = np.nanargmin(self._steps["v_min"]), np.nanargmax(self._steps["v_max"])
        steps = list(dict.fromkeys([*steps, *map(int, extremes)]))
        for change in cures.candidates(self._scenario, self._info, causes) if repeatable else ():
            if len(found) < MOST_CURES and self.trials.cures(change.overrides, steps):
                found.append(_cure_entry(change, f"by a run{self._at(*steps)}"))
        eased = cures.eased_limits(self._scenario, self._results)
        if eased and len(found) < MOST_CURES:
            if not (repeatable and self.trials.run(eased.overrides, steps[0])):
                found.append(_cure_entry(eased, "on this run's own power flows"))
            elif self.trials.cures(eased.overrides, steps[:1]):
                found.append(_cure_entry(eased, f"by a run{self._at(steps[0])}"))
        return found

    def shedding(self) -> dict[str, Any]:
        step = int(self._steps["shed_kw"].argmax())
        kw = float(self._steps["shed_kw"][step])
        most = "Up to " if self._info.series else ""
        entry = {"shed_kw": kw, "step": step}
        text = f"{most}{number(kw, 'kW')} of load is shed{self._at(step)}."
        # A run with no report is as a rule one of many in a program, which this would slow.
        output, record = self._scenario.output, None
        if cures.can_optimise(self._scenario, self._info) and (
            output.report or output.explain_runs
        ):
            short = {} if self._info.series else {"control.max_rounds": SHEDDING_ROUNDS}
            record = self.trials.run(OPTIMAL.overrides | short, step)
        if record and meets_limits(record):
            entry["shed_with_taps_kw"] = left = shed_kw(self._info, record)
            flag = _flags(OPTIMAL.overrides)
            if left <= max(AVOIDED * kw, SLIGHT_KW):
                text += f" Taps and capacitors could have avoided that: {flag}"
            elif left < (1 - AVOIDED) * kw:
                text += f" Taps and capacitors could have cut it to {number(left, 'kW')}: {flag}"
            else:
                text += " Taps and capacitors would not have avoided it."
        return entry | {"text": text}


def _from_earlier_steps(cause: Cause) -> Cause:
    text = (
        f"{cause.text} The step holds its limits when it is run alone, so the steps before it have "
        "spent a store's charge or left a tap out of place."
    )
    return cause._replace(holder=Holder.EARLIER_STEPS, text=text)


def _cure_entry(change: Change, checked: str) -> dict[str, Any]:
    text = f"{change.words} (checked {checked}): {_flags(change.overrides)}"
    return {"overrides": change.overrides, "text": text}


def _flags(overrides: dict[str, Any]) -> str:
    """As they are typed after ``voltfed run``."""
    pairs = (f"{k}={v if isinstance(v, str) else _toml(v)}" for k, v in overrides.items())
    return " ".join(f"--set {shlex.quote(pair)}" for pair in pairs)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k} = {_toml(v)}" for k, v in value.items() if v is not None) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
