"""What a rule of fairness has cost, in power that is lost beyond the least."""

from typing import Any

import numpy as np

from voltfed.parties.records import RunInfo
from voltfed_runner.explain.trials import Trials, meets_limits
from voltfed_runner.results.reader import Results
from voltfed_runner.scenario.model import Scenario


def cost_of_fairness(scenario: Scenario, info: RunInfo, results: Results) -> dict[str, Any]:
    """The load step that lost most is run again, for the least total."""
    chunks = results.chunks("steps", ("curtailed_kw", "shed_kw"))
    lost_kw = np.concatenate([chunk["curtailed_kw"] + chunk["shed_kw"] for chunk in chunks])
    step, trials = int(lost_kw.argmax()), Trials(scenario, info, is_needed=True)
    found = {"rule": scenario.cost.fairness, "step": step, "lost_kw": float(lost_kw[step])}
    is_worth_it = lost_kw[step] > 0 and scenario.output.explain
    record = trials.run({"cost.fairness": "efficient"}, step) if is_worth_it else None
    if record and meets_limits(record):
        is_customer = [not name.startswith(("storage.", "vehicle.")) for name in info.devices]
        less_kw = (abs(record.preferred) - abs(record.setpoints))[is_customer, 0]
        found["extra_lost_kw"] = max(float(lost_kw[step] - less_kw.clip(0).sum()), 0.0)
    return found
