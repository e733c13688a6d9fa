"""The report's tables, whole, as the data that tables.js shows."""

import csv
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from voltfed_runner.results import folder
from voltfed_runner.results.metering import COLUMNS as ESTIMATES
from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.reader import Results
from voltfed_runner.results.wording import elapsed

MOST_LOG_ROWS = 5_000
"""Of the tables that grow with a run's length."""

Table = dict[str, Any]


def tables(results: Results) -> list[Table]:
    series, found = bool(results.summary.get("series")), list(_logs(results))
    for name, describe in _TABLES.items():
        if len((own := results.tables[name]).get("bus_index", ())):
            title, about, score, columns = describe(own, series)
            first, *rest = ((key, values) for key, values in columns.items() if _is_known(values))
            area = ("Area", results.tables["buses"]["area"][own["bus_index"]])
            order = np.argsort(-np.nan_to_num(score), kind="stable")
            ordered = {key: values[order] for key, values in (first, area, *rest)}
            found.append(_table(title, about, ordered) | {"bus": own["bus_index"][order]})
    return found


def _is_known(values: np.ndarray | None) -> bool:
    return values is not None and (values.dtype.kind != "f" or not np.isnan(values).all())


def _table(title: str, about: str, columns: dict[str, Any]) -> Table:
    return {"title": title, "about": about, "header": list(columns), "columns": [*columns.values()]}


def _dead(own: Columns, series: bool) -> dict[str, Any]:
    if (steps := own.get("steps_dead")) is None or not steps.any():
        return {}
    return {"Steps dead": steps} if series else {"State": np.where(steps, "dead", "")}


def _nodes(own: Columns, series: bool) -> tuple[str, str, np.ndarray, dict]:
    dual = np.fmax(own["dual_lower_max"], own["dual_upper_max"])
    columns = {"Node": own["node"], "Before, pu": own["v_before_pu"], "After, pu": own["v_pu"]}
    if series:
        columns = {"Node": own["node"], "Lowest, pu": own["v_min"], "Highest, pu": own["v_max"]}
        columns |= {"Steps outside": own["steps_outside"], "Steps binding": own["steps_binding"]}
    if "sigma_pu" in own:
        titles = "Last measured, pu", "Last estimated, pu", "Its standard deviation, pu"
        columns |= {title: own[key] for title, key in zip(titles, ESTIMATES, strict=True)}
    columns |= {"Violation, pu": own["violation_pu"], "Largest dual" if series else "Dual": dual}
    score = np.where(own["steps_outside"] > 0, 2 + own["violation_pu"], dual / (1 + dual.max()))
    about = "Those outside the limits come first, and then those whose limits bind."
    return "Nodes", about, score, columns | _dead(own, series)


def _devices(own: Columns, series: bool) -> tuple[str, str, np.ndarray, dict]:
    more_kw, more_kvar = (
        own["p_kw"] - own["p_preferred_kw"],
        own["q_kvar"] - own["q_preferred_kvar"],
    )
    columns = {"Device": own["device"], "kW": own["p_kw"], "kvar": own["q_kvar"]}
    columns |= {"Change, kW": more_kw, "Change, kvar": more_kvar}
    score, about = np.hypot(more_kw, more_kvar), "Powers are injections, so a load's are negative."
    if series:
        columns |= {"Curtailed, kWh": own["curtailed_kwh"], "Shed, kWh": own["shed_kwh"]}
        score, about = own["curtailed_kwh"] + own["shed_kwh"], f"{about} They are the last step's."
    columns |= {"Stored, kWh": own["energy_kwh"]}
    if "capacity_kwh" in own:
        columns["Charge, %"] = 100 * own["energy_kwh"] / own["capacity_kwh"]
    if own.get("undelivered_kva", np.zeros(0)).any():
        columns["Most off its set-point, kVA"] = own["undelivered_kva"]
    return "Devices", about, score, columns | _dead(own, series)


def _branches(own: Columns, series: bool) -> tuple[str, str, np.ndarray, dict]:
    columns = {"Element": own["element"]}
    if "loading_before" in own and not series:
        columns["Before, %"] = 100 * own["loading_before"]
    columns |= {"Highest loading, %" if series else "Loading, %": 100 * own["loading_max"]}
    columns |= {"Normal rating, A": own["normal_amps"]}
    columns |= {"Rating": np.where(own["rating_assumed"], "assumed", "the model's")}
    columns |= (
        {"Steps overloaded": own["steps_overloaded"]}
        if series
        else {"Losses, kW": own["losses_kw"]}
    )
    about = "A rating is a limit only under [[limits.ratings]]. Where the model gives none, "
    about += "OpenDSS assumes one, which may be far from the truth."
    return "Lines and transformers", about, own["loading_max"], columns


def _limits(own: Columns, series: bool) -> tuple[str, str, np.ndarray, dict]:
    columns = {"Name": own["name"], "Kind": own["kind"], "Unit": own["unit"]}
    columns |= {key.title(): own[f"worst_{key}"] for key in ("value", "bound", "margin")}
    columns |= {"Dual": own["dual_max"]} | (
        {"Steps outside": own["steps_outside"]} if series else {}
    )
    used = 1 - own["worst_margin"] / np.fmax(abs(own["worst_bound"]), 1e-9)
    about = "Each is shown at its least margin, with its largest dual."
    return "Other limits", about, used, columns


def _positions(own: Columns, series: bool) -> tuple[str, str, np.ndarray, dict]:
    columns = {"Element": own["element"], "Last position": own["position"]}
    columns |= {"Steps with a move": own["moves"]} if series else {}
    about = "A regulator's tap in pu, or the number of a capacitor's steps that are closed."
    return "Taps and capacitors", about, own["moves"], columns


_TABLES = {
    "nodes": _nodes,
    "devices": _devices,
    "branches": _branches,
    "limits": _limits,
    "positions": _positions,
}


def _logs(results: Results) -> Iterator[Table]:
    columns: dict[str, list]
    if rows := _first_rows(results, folder.ACTIONS):
        columns = {"Step": [int(row["step"]) for row in rows]}
        columns["Time"] = [elapsed(float(row["time_s"])) for row in rows]
        columns = columns if results.summary["series"] else {}
        columns |= {title: [row[title.lower()] for row in rows] for title in ("Action", "By")}
        yield _table("Moves", _about_log(rows, folder.ACTIONS), columns)
    if rows := _first_rows(results, "departures.csv"):
        columns = {"Vehicle": [row["vehicle"] for row in rows]}
        columns["Departure"] = [elapsed(float(row["departure_s"])) for row in rows]
        for title in ("Needed", "Lacking"):
            columns[f"{title}, kWh"] = [float(row[f"{title.lower()}_kwh"]) for row in rows]
        yield _table("Departures", _about_log(rows, "departures.csv"), columns)


def _first_rows(results: Results, name: str) -> list[dict[str, str]]:
    """A kill may have cut the last row short."""
    if not (path := results.folder / name).exists():
        return []
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        return [row for row in islice(csv.DictReader(file), MOST_LOG_ROWS) if all(row.values())]


def _about_log(rows: list, name: str) -> str:
    return f"The first {len(rows):,}; {name} has them all." * (len(rows) == MOST_LOG_ROWS)
