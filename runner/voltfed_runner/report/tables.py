"""The report's tables. Every cell is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed_runner.results.reader import Results
from voltfed_runner.results.summary_text import number
from voltfed_runner.results.totals import TOLERANCE_PU

_MAX_ROWS = 12
_TEXT_COLUMNS = ("", "Node", "Device", "Area", "Limit", "Package", "Version")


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
    results: Results, kind: str, score: Floats, columns: dict[str, np.ndarray], about: str
) -> str:
    """The nodes or devices with the highest positive `score`; empty if there are none."""
    found: Ints = np.flatnonzero(score > 0)
    if not found.size:
        return ""
    source = results.tables[f"{kind}s"]
    areas = results.tables["buses"]["area"][source["bus_index"]]
    rows = [
        [source[kind][i], areas[i], *(_cell(title, values[i]) for title, values in columns.items())]
        for i in found[np.argsort(-score[found], kind="stable")][:_MAX_ROWS]
    ]
    if len(found) > len(rows):
        about += f" The first {len(rows)} of {len(found):,}; parquet/{kind}s.parquet has them all."
    return note(about) + table([kind.title(), "Area", *columns], rows)


def _cell(title: str, value: np.generic) -> str:
    plain = value.item()
    if isinstance(plain, str):
        return plain
    return f"{plain:.5f}" if title.endswith(", pu") else number(plain)


def outside_nodes(results: Results) -> str:
    nodes = results.tables["nodes"]
    columns = {"Voltage, pu": nodes["v_pu"], "Before, pu": nodes["v_before_pu"]}
    if results.summary["series"]:
        columns = {"Lowest, pu": nodes["v_min"], "Highest, pu": nodes["v_max"]}
        columns["Steps outside"] = nodes["steps_outside"]
    columns["Violation, pu"] = nodes["violation_pu"]
    return _ranked(results, "node", nodes["violation_pu"] - TOLERANCE_PU, columns, "Worst first.")


def binding_nodes(results: Results) -> str:
    nodes = results.tables["nodes"]
    lower, upper = nodes["dual_lower_max"], nodes["dual_upper_max"]
    dual = np.fmax(lower, upper)
    sides = np.array(["", "lower", "upper", "both"])[(lower > 0) + 2 * (upper > 0)]
    if results.summary["series"]:
        score = nodes["steps_binding"]
        columns = {"Limit": sides, "Steps binding": score, "Largest dual, kW²/pu²": dual}
    else:
        score = dual
        columns = {"Limit": sides, "Before, pu": nodes["v_before_pu"], "After, pu": nodes["v_pu"]}
        columns["Dual, kW²/pu²"] = dual
    about = "A dual is the cost saved for each pu² by which a limit on squared voltage is eased."
    return _ranked(results, "node", score, columns, about) or note("No limit has a positive dual.")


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
    return _ranked(results, "device", score - 1e-6, columns, about)
