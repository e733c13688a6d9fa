"""The Parquet streams that grow by a record at each load step."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from voltfed.arrays import Ints
from voltfed.parties.records import RunInfo, StepRecord
from voltfed_runner.results.metering import COLUMNS
from voltfed_runner.results.parquet import Stream


class History(NamedTuple):
    """A stream with a row for each step and label."""

    quantity: str | None
    """The entry of ``output.record`` that turns it on; None if it is always stored."""
    key: str
    labels: Sequence[str]
    columns: tuple[str, ...]
    read: Callable[[Any], Sequence[Any]]
    """From a StepRecord, the vector of each column."""

    def stream(self, out: Path, name: str) -> Stream:
        return Stream(out, name, ("step", "time_s"), (self.key, self.labels), self.columns)


def histories(info: RunInfo, stores: Ints, record: Sequence[str]) -> dict[str, History]:
    """Those that a run stores, by name. `stores` are the devices that hold energy."""
    store_names = [info.devices[device] for device in stores]
    limits = [f"{k}:{n}" for k, n in zip(info.limits.kinds, info.limits.names, strict=True)]
    limit_columns = ("value", "low", "high", "margin", "dual_lower", "dual_upper")

    def asked(step: StepRecord) -> Any:
        return (math.nan, math.nan) if step.asked is None else step.asked.T

    def estimated(step: StepRecord) -> Any:
        return (math.nan,) * len(COLUMNS) if step.estimates is None else step.estimates[:3]

    every = {
        "voltages": History("voltages", "node", info.nodes, ("v_pu",), lambda s: [s.v_pu]),
        "neutrals": History(
            "voltages",
            "node",
            info.nodes if info.four_wire else (),
            ("v_ground_pu", "v_neutral_pu"),
            lambda s: (s.v_ground_pu, s.v_neutral_pu),
        ),
        "estimates": History(
            "voltages", "node", info.nodes if info.estimated_by else (), COLUMNS, estimated
        ),
        "duals": History(
            "duals",
            "node",
            info.nodes,
            ("dual_lower", "dual_upper"),
            lambda s: (s.dual_lower, s.dual_upper),
        ),
        "limits": History(
            "duals",
            "limit",
            limits,
            limit_columns,
            lambda s: [getattr(s.limits, column) for column in limit_columns],
        ),
        "setpoints": History(
            "setpoints",
            "device",
            info.devices,
            ("p_kw", "q_kvar", "p_preferred_kw"),
            lambda s: (*s.setpoints.T, s.preferred[:, 0]),
        ),
        "asked": History(
            "setpoints",
            "device",
            info.devices if info.controlled else (),
            ("p_asked_kw", "q_asked_kvar"),
            asked,
        ),
        "injections": History(
            "setpoints",
            "element",
            (info.elements or ()) if info.series else (),
            ("p_kw", "q_kvar"),
            lambda s: s.solution.powers.T,
        ),
        "storage": History(
            "storage", "device", store_names, ("energy_kwh",), lambda s: [s.energy_kwh[stores]]
        ),
        "plans": History(
            "storage",
            "device",
            store_names if info.forecast else (),
            ("p_planned_kw", "planned_kwh"),
            lambda s: s.planned[stores].T,
        ),
        "positions": History(
            None, "element", info.stepped.names, ("position",), lambda s: [s.positions]
        ),
        "costs": History(
            None, "term", info.cost_terms, ("cost",), lambda s: [list(s.costs.values())]
        ),
        "loading": History(
            "loading", "element", info.branches.names, ("loading",), lambda s: [s.loading]
        ),
        "prices": History(
            "prices",
            "node",
            info.price_nodes.names,
            ("price_kw", "price_kvar"),
            lambda s: s.prices.T,
        ),
    }
    return {name: h for name, h in every.items() if h.labels and h.quantity in (None, *record)}
