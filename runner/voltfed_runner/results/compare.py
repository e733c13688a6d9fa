"""Runs side by side."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltfed.errors import InputError
from voltfed_runner.results.folder import read_summary
from voltfed_runner.results.wording import number, printable

if TYPE_CHECKING:
    from pandas import DataFrame

_FIGURES = (
    "feeder",
    "method",
    "status",
    "steps",
    "steps_outside",
    "nodes_outside",
    "limits_outside",
    "worst_violation_pu",
    "v_min",
    "v_max",
    "loading_max",
    "overloaded",
    "head_kwh",
    "peak_kw",
    "head_kw",
    "unserved_kwh",
    "unserved_kw",
    "curtailed_kwh",
    "shed_kwh",
    "losses_kwh",
    "curtailed_kw",
    "shed_kw",
    "losses_kw",
    "tap_operations",
    "capacitor_operations",
    "worst_share",
    "jain_index",
    "departures_short",
    "lacking_kwh",
    "forecast",
    "rounds",
    "cost",
    "bill",
    "wall_seconds",
)


def compare(folders: Iterable[Path | str]) -> "DataFrame":
    """A row a run, named after its folder, and a column a figure.

    A time series has energies and a snapshot has powers. A figure that a run lacks is missing
    (NA), and one that no run has is left out.
    """
    paths = [Path(out) for out in ([folders] if isinstance(folders, str | Path) else folders)]
    if not paths:
        raise InputError("nothing to compare: name at least one result folder")
    names = [Path(os.path.abspath(path)).name for path in paths]
    if len(set(names)) < len(names):
        names = [str(path) for path in paths]
    return table_of([figures_of(read_summary(path)) for path in paths], names)


def table_of(runs: list[dict[str, Any]], names: list[str]) -> "DataFrame":
    """From the `figures_of` each run."""
    import pandas as pd

    columns: dict[str, Any] = {}
    terms = dict.fromkeys(key for run in runs for key in run if key.startswith("bill_"))
    for figure in (*_FIGURES[:-1], *terms, _FIGURES[-1]):
        values = [run.get(figure) for run in runs]
        if kinds := {type(value) for value in values if value is not None}:
            gaps = kinds == {int} and None in values
            columns[figure] = pd.array(values, dtype="Int64") if gaps else values
    return pd.DataFrame(columns, index=pd.Index(names, name="run"))


def compare_text(folders: Iterable[Path | str]) -> str:
    """The same figures for a terminal: a column a run."""
    import pandas as pd

    def cell(figure: str, value: Any) -> str:
        if pd.isna(value):
            return "-"
        if isinstance(value, str):
            return value
        return (
            f"{value:.5f}" if figure in ("v_min", "v_max", "worst_violation_pu") else number(value)
        )

    frame = compare(folders)
    cells = {figure: [cell(figure, v) for v in frame[figure].tolist()] for figure in frame}
    table = pd.DataFrame(cells, index=list(frame.index)).T
    return printable(table.to_string(col_space=12))


def figures_of(summary: dict[str, Any]) -> dict[str, Any]:
    figures = summary | summary.get("snapshot", {}) | summary.get("totals", {})
    figures |= summary.get("vehicles", {})
    figures |= summary["fairness"] if "rule" in summary.get("fairness", {}) else {}
    loading = summary.get("loading", {})
    figures |= {"loading_max": loading.get("highest"), "overloaded": loading.get("overloaded")}
    figures["forecast"] = ", ".join(dict.fromkeys(summary.get("forecast", {}).values())) or None
    if not summary.get("other_limits"):
        figures["limits_outside"] = None
    bill = dict(summary.get("bill", {})) if summary.get("priced") else {}
    figures["bill"] = bill.pop("total", None)
    kept = {figure: figures.get(figure) for figure in _FIGURES}
    return kept | {f"bill_{term}": amount for term, amount in bill.items()}
