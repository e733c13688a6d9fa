"""The lines and transformers that control has taken further above a rating of the model's own."""

from typing import Any

import numpy as np

from voltfed.parties.records import RunInfo
from voltfed_runner.explain.trials import Trials
from voltfed_runner.results.ledgers import MOST_LISTED, OVERLOAD
from voltfed_runner.results.parquet import Columns
from voltfed_runner.scenario.model import Scenario

MOST_STEPS = 3
"""That are run again without control."""


def worsened(scenario: Scenario, info: RunInfo, branches: Columns) -> list[dict[str, Any]]:
    """Each at its highest loading, the highest first.

    A snapshot's first round has no set-points. Other runs have no power flow without control, so
    the load steps of their worst overloads are run again.
    """
    after, steps = branches["loading_max"], branches["worst_step"]
    over = np.flatnonzero((after > OVERLOAD) & ~info.branches.assumed)
    if not over.size or scenario.control.method == "none":
        return []
    over, before = over[np.argsort(-after[over], kind="stable")], branches["loading_before"]
    if info.series or not info.controlled:
        before, trials = np.full(len(after), np.nan), Trials(scenario, info)
        for step in list(dict.fromkeys(steps[over].tolist()))[:MOST_STEPS]:
            if record := trials.without_control(step):
                np.copyto(before, np.asarray(record.loading), where=steps == step)
    return [
        {
            "element": info.branches.names[k],
            "before": float(before[k]),
            "after": float(after[k]),
            "time_s": float(steps[k] * scenario.time.step) if scenario.time else 0.0,
        }
        for k in over[after[over] > before[over] * OVERLOAD][:MOST_LISTED]
    ]
