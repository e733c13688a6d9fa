"""The report's page: its first lines as plain HTML, and the rest as data that its scripts show."""

import json
from collections.abc import Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from voltfed_runner.report import geometry
from voltfed_runner.report.charts import charts
from voltfed_runner.report.frames import choose_frames, deflated, layers
from voltfed_runner.report.history import read_history
from voltfed_runner.report.markup import note, table
from voltfed_runner.report.tables import tables
from voltfed_runner.results import folder, headline, summary_text
from voltfed_runner.results.files import write_text
from voltfed_runner.results.reader import Results
from voltfed_runner.results.wording import count, number

_SCRIPTS = ("common.js", "charts.js", "tables.js", "explorer.js", "main.js")


def write_report(out: Path | str, *, summary: dict[str, Any] | None = None) -> Path:
    """Write report.html from the files in `out`, and return its path.

    `summary` stands in for summary.json, which a run that is ending writes last.
    """
    out = Path(out)
    results = Results(out, summary or folder.read_summary(out))
    summary = results.summary
    body = Template(_own("run.html")).substitute(
        first="\n".join([_verdict(summary), _figures(summary)]), last=_inputs(results)
    )
    title = f"voltfed: {summary.get('feeder', 'run')}, {results.status}"
    return write_page(out, title, body, _data(results), _SCRIPTS)


def write_page(out: Path, title: str, body: str, data: Any, scripts: Sequence[str]) -> Path:
    """One file, with its `body` in HTML, the `data` for its `scripts`, and Plotly."""
    plotly = resources.files("plotly").joinpath("package_data/plotly.min.js")
    page = Template(_own("page.html")).substitute(
        title=escape(title),
        css=_own("page.css"),
        body=body,
        data=deflated(json.dumps(data, default=_listed, separators=(",", ":")).encode()),
        plotly=plotly.read_text("utf-8"),
        scripts="\n".join(map(_own, scripts)),
    )
    write_text(out / folder.REPORT, page)
    return out / folder.REPORT


def _own(name: str) -> str:
    return resources.files("voltfed_runner.report").joinpath(name).read_text("utf-8")


def _listed(values: np.ndarray | np.generic) -> Any:
    """For JSON. Numbers keep 9 digits, which places a bus within a metre, and NaN is null."""
    if values.dtype.kind != "f" or not values.ndim:
        return values.tolist()
    if values.ndim > 1:
        return list(np.asarray(values))
    return [float(f"{x:.9g}") if abs(x) < np.inf else None for x in values.tolist()]


def _data(results: Results) -> dict[str, Any]:
    if not (results.tables["buses"] and results.tables["nodes"]):
        return {"charts": [], "tables": []}
    frames = choose_frames(results)
    return {
        "charts": charts(results, read_history(results), frames),
        "tables": tables(results),
        "frames": frames._asdict(),
        "layers": layers(results, frames),
        **_feeder(results),
    }


def _feeder(results: Results) -> dict[str, Any]:
    buses, nodes = results.tables["buses"], results.tables["nodes"]
    xy, is_geographic = geometry.positions(buses)
    phases, distance = geometry.phases(nodes, buses), buses["distance_km"]
    found: dict[str, Any] = {
        "geographic": is_geographic,
        "distanceTitle": "Distance from the source, km"
        if distance.any()
        else "Branches from the source",
        "buses": {
            "name": buses["bus"],
            **{key: buses[key] for key in ("parent", "area")},
            **dict(zip("xy", (xy - xy[0]).T, strict=True)),
            "distance": distance if distance.any() else geometry.hops(buses["parent"]),
        },
    }
    keys = {"nodes": "node", "devices": "device", "branches": "element", "prices": "node"}
    for name, key in (keys | {"positions": "element"}).items():
        table = results.tables[name]
        found[name] = {"name": table.get(key, ()), "bus": table.get("bus_index", ())}
    upstream = geometry.upstream_nodes(nodes["bus_index"], phases, buses["parent"])
    found["nodes"] |= {"phase": phases, "upstream": upstream}
    return found


def _verdict(summary: dict[str, Any]) -> str:
    tone = "good" if headline.is_good(summary) else "poor"
    tone = "failed" if summary["status"] == "failed" else tone
    lines = [summary["error"]] if summary.get("error") else []
    lines += headline.caveats(summary)
    if names := summary_text.outside_nodes(summary):
        lines.append(f"Outside the limits, worst first: {names}.")
    if names := summary_text.unmet_limits(summary):
        lines.append(f"Not met, worst first: {names}.")
    html = [
        f"<h1>{escape(headline.verdict(summary))}</h1>",
        *(f"<p>{escape(x)}</p>" for x in lines),
    ]
    if "feeder" in summary:
        facts, limits = [summary["feeder"]], summary["limits"]
        facts += [count(summary[f"{noun}s"], noun) for noun in ("node", "device", "region")]
        if limits["v_min"] is not None:
            facts.append(f"limits {limits['v_min']:g} to {limits['v_max']:g} pu")
        facts += [f"{key} {summary[key]}" for key in ("method", "preset") if summary.get(key)]
        html.append(note(" · ".join(facts)))
    return f'<header class="{tone}">\n' + "\n".join(html) + "\n</header>"


def _figures(summary: dict[str, Any]) -> str:
    cards = "".join(
        f"<div><dt>{label}</dt><dd>{escape(value.replace('^2', '²'))}</dd></div>"
        for label, value in summary_text.figures(summary)
    )
    rows = [
        [
            label,
            *(f"{span[end]:.5f} at {span[f'{end}_node']}" for end in ("v_min", "v_max")),
            number(span["nodes_outside"]),
        ]
        for label, span in summary_text.spans(summary)
    ]
    header = ["", "Lowest voltage, pu", "Highest voltage, pu", "Nodes outside"]
    parts = (summary_text.actions, summary_text.explanation, summary_text.details)
    lines = (
        f'<p class="line"><span>{escape(label)}</span>{escape(text)}</p>'
        for part in parts
        for label, text in part(summary)
    )
    return "\n".join([f"<dl>{cards}</dl>", table(header, rows) if rows else "", *lines])


def _inputs(results: Results) -> str:
    html = list(map(note, results.summary.get("setup_notes", ())))
    if results.scenario:
        scenario = escape(json.dumps(results.scenario, indent=2, ensure_ascii=False))
        versions = table(["Package", "Version"], results.versions.items())
        html.append(f"<details><summary>Scenario</summary><pre>{scenario}</pre></details>")
        html.append(f"<details><summary>Versions</summary>{versions}</details>")
    return "\n".join(["<section>\n<h2>Inputs</h2>", *html, "</section>"]) if html else ""
