"""The report's tables. Every cell is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed_runner.results.reader import Results
from voltfed_runner.results.summary_text import amount, elapsed, number
from voltfed_runner.results.totals import TOLERANCE_PU

_MAX_ROWS = 12
_KEYS = {"nodes": "node", "devices": "device", "limits": "name"}
"""The column that names a table's rows, where that is not ``element``."""
_TEXT_COLUMNS = {"", "Node", "Device", "Area", "Limit", "Package", "Version", "Element", "Kind"}
_TEXT_COLUMNS |= {"Name", "Rating", "Vehicle"}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    kinds = ["" if title in _TEXT_COLUMNS else ' class="number"' for title in header]

    def line(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{escape(cell)}</{tag}>' for kind, cell in pairs)}</tr>"

    body = "\n".join([line("th", header), *(line("td", row) for row in rows)])
    return f'<div class="scroll"><table>\n{body}\n</table></div>'


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _ranked(
    results: Results, name: str, score: Floats, columns: dict[str, np.ndarray], about: str
) -> str:
    """The rows of the table `name` with the highest positive `score`; empty if there are none."""
    found: Ints = np.flatnonzero(score > 0)
    if not found.size:
        return ""
    source, kind = results.tables[name], _KEYS.get(name, "element")
    areas = results.tables["buses"]["area"][source["bus_index"]]
    rows = [
        [source[kind][i], areas[i], *(_cell(title, values[i]) for title, values in columns.items())]
        for i in found[np.argsort(-score[found], kind="stable")][:_MAX_ROWS]
    ]
    if len(found) > len(rows):
        about += f" The first {len(rows)} of {len(found):,}; parquet/{name}.parquet has them all."
    return note(about) + table([kind.title(), "Area", *columns], rows)


def _cell(title: str, value: np.generic | str) -> str:
    plain = value if isinstance(value, str) else value.item()
    if isinstance(plain, str):
        return plain
    if title.startswith(("Loading", "Charge")):
        return f"{plain:.1%}" if plain == plain else ""
    return f"{plain:.5f}" if title.endswith(", pu") else number(plain)


def outside_nodes(results: Results) -> str:
    nodes = results.tables["nodes"]
    columns = {"Voltage, pu": nodes["v_pu"], "Before, pu": nodes["v_before_pu"]}
    if results.summary["series"]:
        columns = {"Lowest, pu": nodes["v_min"], "Highest, pu": nodes["v_max"]}
        columns["Steps outside"] = nodes["steps_outside"]
    columns["Violation, pu"] = nodes["violation_pu"]
    return _ranked(results, "nodes", nodes["violation_pu"] - TOLERANCE_PU, columns, "Worst first.")


def binding_nodes(results: Results) -> str:
    nodes = results.tables["nodes"]
    lower, upper = nodes["dual_lower_max"], nodes["dual_upper_max"]
    dual = np.fmax(lower, upper)
    sides = np.array(["", "lower", "upper", "both"])[(lower > 0) + 2 * (upper > 0)]
    unit = "per pu²" if results.summary.get("priced") else "kW²/pu²"
    if results.summary["series"]:
        score = nodes["steps_binding"]
        columns = {"Limit": sides, "Steps binding": score, f"Largest dual, {unit}": dual}
    else:
        score = dual
        columns = {"Limit": sides, "Before, pu": nodes["v_before_pu"], "After, pu": nodes["v_pu"]}
        columns[f"Dual, {unit}"] = dual
    about = "A dual is the cost saved for each pu² by which a limit on squared voltage is eased."
    return _ranked(results, "nodes", score, columns, about) or note(
        "No voltage limit has a positive dual."
    )


def moved_devices(results: Results) -> str:
    devices = results.tables["devices"]
    if results.summary["series"]:
        columns = {"Curtailed, kWh": devices["curtailed_kwh"], "Shed, kWh": devices["shed_kwh"]}
        score, about = devices["curtailed_kwh"] + devices["shed_kwh"], "By energy given up."
    else:
        p, q = devices["p_kw"], devices["q_kvar"]
        dp, dq = p - devices["p_preferred_kw"], q - devices["q_preferred_kvar"]
        columns = {"p, kW": p, "q, kvar": q, "Change in p, kW": dp, "Change in q, kvar": dq}
        score = np.hypot(dp, dq)
        about = "Injections, so a load is negative, and their change from the preferred point."
    return _ranked(results, "devices", score - 1e-6, columns, about)


def other_limits(results: Results) -> str:
    """Those that were not met come first, then those that bind, then the nearest."""
    if not (limits := results.tables["limits"]):
        return ""
    used = 1 - limits["worst_margin"] / np.fmax(abs(limits["worst_bound"]), 1e-9)
    score = 3 + np.arctan(used) + 4 * (limits["dual_max"] > 0) + 8 * (limits["steps_outside"] > 0)
    columns = {"Kind": limits["kind"]}
    for title in ("Value", "Bound", "Margin"):
        pairs = zip(limits[f"worst_{title.lower()}"], limits["unit"], strict=True)
        columns[title] = np.array([amount(value, unit) for value, unit in pairs])
    columns["Dual"] = limits["dual_max"]
    about = "A dual is the cost saved for each unit by which a limit is eased."
    if results.summary["series"]:
        columns["Steps outside"] = limits["steps_outside"]
        about += " Each limit is shown at its least margin, with its largest dual."
    return _ranked(results, "limits", score, columns, about)


def loaded_branches(results: Results) -> str:
    if not (branches := results.tables["branches"]):
        return ""
    columns = {
        "Loading": branches["loading_max"],
        "Normal rating, A": branches["normal_amps"],
        "Rating": np.where(branches["rating_assumed"], "assumed", "the model's"),
    }
    if results.summary["series"]:
        columns["Steps overloaded"] = branches["steps_overloaded"]
    else:
        columns["Losses, kW"] = branches["losses_kw"]
    about = "A rating is a limit only under [[limits.ratings]]. Where the model gives none, "
    about += "OpenDSS assumes one, which may be far from the truth."
    return _ranked(results, "branches", branches["loading_max"], columns, about)


def positions(results: Results) -> str:
    if not (own := results.tables["positions"]):
        return ""
    columns = {"Last position": np.array([f"{value:g}" for value in own["position"]])}
    if results.summary["series"]:
        columns["Steps with a move"] = own["moves"]
    about = "A regulator's tap in pu, or the number of a capacitor's steps that are closed."
    return _ranked(results, "positions", 1.0 + own["moves"], columns, about)


def stores(results: Results) -> str:
    devices = results.tables["devices"]
    if "capacity_kwh" not in devices:
        return ""
    energy, capacity = devices["energy_kwh"], devices["capacity_kwh"]
    columns = {"Stored, kWh": energy, "Capacity, kWh": capacity, "Charge": energy / capacity}
    return _ranked(results, "devices", capacity, columns, "At the end of the run, largest first.")


def undelivered(results: Results) -> str:
    devices = results.tables["devices"]
    if "undelivered_kva" not in devices:
        return ""
    columns = {
        "Asked, kW": devices["p_asked_kw"],
        "Delivered, kW": devices["p_kw"],
        "Asked, kvar": devices["q_asked_kvar"],
        "Delivered, kvar": devices["q_kvar"],
        "Most off, kVA": devices["undelivered_kva"],
    }
    about = "The last set-points, and the furthest that each device was from one."
    return _ranked(results, "devices", devices["undelivered_kva"], columns, about)


def shortfalls(results: Results) -> str:
    short = results.summary.get("vehicles", {}).get("short", [])[:_MAX_ROWS]
    rows = [
        [r["vehicle"], elapsed(r["departure_s"]), number(r["needed_kwh"]), number(r["lacking_kwh"])]
        for r in short
    ]
    header = ["Vehicle", "Departure", "Needed, kWh", "Lacking, kWh"]
    about = note("Worst first; departures.csv has them all.")
    return about + table(header, rows) if rows else ""
