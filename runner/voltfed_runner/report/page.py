"""The report's sections, in the order that they are read."""

import json
from collections.abc import Iterator
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from voltfed_runner.report import feeder_plots, tables, time_plots
from voltfed_runner.report.history import read_history
from voltfed_runner.results import folder, summary_text
from voltfed_runner.results.files import write_text
from voltfed_runner.results.reader import Results
from voltfed_runner.results.summary_text import count, number

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{css}</style>
</head>
<body>
{body}
</body>
</html>
"""


def write_report(out: Path | str, *, summary: dict[str, Any] | None = None) -> Path:
    """Write report.html from the files in `out`, and return its path.

    `summary` stands in for summary.json, which a run that is ending writes last.
    """
    out = Path(out)
    results = Results(out, summary or folder.read_summary(out))
    body = [_verdict(results.summary), _figures(results.summary)]
    body += [
        f"<section>\n<h2>{title}</h2>\n{content}\n</section>"
        for title, content in _sections(results)
        if content
    ]
    css = resources.files("voltfed_runner.report").joinpath("page.css").read_text("utf-8")
    title = escape(f"voltfed: {results.summary.get('feeder', 'run')}, {results.status}")
    write_text(out / folder.REPORT, _PAGE.format(title=title, css=css, body="\n".join(body)))
    return out / folder.REPORT


def _limits_pu(summary: dict[str, Any]) -> tuple[float, float] | None:
    limits = summary.get("limits", {})
    return None if limits.get("v_min") is None else (limits["v_min"], limits["v_max"])


def _verdict(summary: dict[str, Any]) -> str:
    unmet = summary["nodes_outside"] or summary.get("limits_outside")
    tone = "poor" if unmet or folder.exit_status(summary) else "good"
    tone = "failed" if summary["status"] == "failed" else tone
    lines = [f"<h1>{escape(summary_text.verdict(summary))}</h1>"]
    if error := summary.get("error"):
        lines.append(f"<p>{escape(error)}</p>")
    if names := summary_text.outside_nodes(summary):
        lines.append(f"<p>Outside the limits, worst first: {escape(names)}.</p>")
    if names := summary_text.unmet_limits(summary):
        lines.append(f"<p>Not met, worst first: {escape(names)}.</p>")
    if "feeder" in summary:
        facts = [summary["feeder"]]
        facts += [count(summary[f"{noun}s"], noun) for noun in ("node", "device", "region")]
        if limits := _limits_pu(summary):
            facts.append(f"limits {limits[0]:g} to {limits[1]:g} pu")
        if summary["method"]:
            facts.append(f"method {summary['method']}")
        lines.append(tables.note(" · ".join(facts)))
    return f'<header class="{tone}">\n' + "\n".join(lines) + "\n</header>"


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
    ranges = tables.table(header, rows) if rows else ""
    return f"<dl>{cards}</dl>\n{ranges}\n{_lines(summary_text.details(summary))}"


def _lines(rows: list[tuple[str, str]]) -> str:
    return "\n".join(
        f'<p class="line"><span>{escape(label)}</span>{escape(text)}</p>' for label, text in rows
    )


def _sections(results: Results) -> Iterator[tuple[str, str]]:
    """Titles and HTML. A section with nothing to show is empty."""
    yield "Why", _lines(summary_text.explanation(results.summary))
    if results.tables["buses"]:
        yield from _plots(results)
    if results.nodes and not np.isnan(results.tables["nodes"]["v_min"]).all():
        yield "Nodes outside the limits", tables.outside_nodes(results)
        yield "Binding nodes", tables.binding_nodes(results)
        yield "Other limits", tables.other_limits(results)
        yield "Most loaded lines and transformers", tables.loaded_branches(results)
        yield "Devices moved most", tables.moved_devices(results)
        yield "Devices off their set-points", tables.undelivered(results)
        yield "Taps and capacitors", tables.positions(results)
        yield "State of charge", tables.stores(results)
        yield "Vehicles that left short", tables.shortfalls(results)
    yield "Notes on the model", "\n".join(map(tables.note, results.summary.get("setup_notes", ())))
    if results.scenario:
        scenario = escape(json.dumps(results.scenario, indent=2, ensure_ascii=False))
        versions = tables.table(["Package", "Version"], results.versions.items())
        yield (
            "Inputs",
            f"<details><summary>Scenario</summary><pre>{scenario}</pre></details>\n"
            f"<details><summary>Versions</summary>{versions}</details>",
        )


def _plots(results: Results) -> list[tuple[str, str]]:
    summary, buses, nodes = results.summary, results.tables["buses"], results.tables["nodes"]
    history, limits = read_history(results), _limits_pu(summary)
    steps = history.steps if summary.get("series") else None
    controlled = summary.get("method") != "none"
    if steps:
        titles = ("First rounds", "Last rounds") if controlled else ("", "All steps")
        columns = ("v_first_min", "v_first_max"), ("v_min", "v_max")
        scope = " Over all steps: a step's first round has the control left by the step before."
    else:
        last = "Last round" if results.status == "failed" else "After control"
        titles = ("Before control", last) if controlled else ("", "Without control")
        columns, scope = (("v_before_pu", "v_before_pu"), ("v_pu", "v_pu")), ""
    states = [
        feeder_plots.State(title, nodes[low], nodes[high])
        for title, (low, high) in zip(titles, columns, strict=True)
        if title and nodes and not np.isnan(nodes[low]).all()
    ]
    plots, unit = [], summary_text.cost_unit(summary).replace("^2", "²")
    if steps:
        time = time_plots.TimeAxis(steps)
        width = f"Each point covers {steps.width:,} steps, and shows their" * (steps.width > 1)
        image = time.envelope(controlled=controlled)
        plots.append(("Voltage over time", width and f"{width} extremes.", image))
    feeder = feeder_plots.FeederMap(buses)
    about = "" if feeder.geographic else "A schematic, as the model has too few coordinates. "
    about += "The square is the source. A line has the colour of the worst phase at its far "
    about += "bus, and a dot marks a bus outside the limits."
    image = feeder.voltages(nodes.get("bus_index", np.empty(0, np.int64)), states, limits)
    plots.append(("Feeder map", about + scope * controlled, image))
    about = "A dot marks an overloaded line or transformer. A bus shows its dearest phase."
    about += " Loading is the highest of the run, and prices are the last step's." * bool(steps)
    image = feeder.loading_and_prices(results.tables["branches"], results.tables["prices"])
    plots.append(("Loading and prices", about, image))
    if states:
        image = feeder_plots.voltage_profile(buses, nodes, states, limits, series=bool(steps))
        plots.append(("Voltage against distance", "The dashed lines are the limits.", image))
    if history.rounds and len(history.rounds.low["round"]) > 1:
        start = summary_text.elapsed(history.rounds_time_s)
        about = f"The step that took most rounds, at {start}." if steps else ""
        image = time_plots.convergence(history.rounds, history.rounds_limits_pu or limits, unit)
        plots.append(("Convergence", about, image))
    if steps:
        about = width and f"{width} mean."
        plots.append(("Curtailment, losses and taps", about, time.operation()))
        if history.stores:
            about += " A plan is the one made at its horizon's start." * ("forecast" in summary)
            plots.append(("Storage", f"All stores together. {about}", time.storage(history.stores)))
        if history.costs:
            plots.append(("Bill", "", time.bill(history.costs)))
    return [
        (title, f'{tables.note(about)}<img alt="{title}" src="{image}">')
        for title, about, image in plots
        if image
    ]
