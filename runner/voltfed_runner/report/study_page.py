"""The report of a study: its findings in words, some plots, and its table."""

from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from voltfed_runner.report.markup import note
from voltfed_runner.report.page import write_page

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_ROWS = 50_000


class Plot(NamedTuple):
    """`traces` and `layout` are Plotly's. A user's name in them must go through `html.escape`."""

    title: str
    about: str
    traces: list[dict[str, Any]]
    layout: dict[str, Any]


def axes(x_title: str, y_title: str) -> dict[str, Any]:
    titles = {"xaxis": x_title, "yaxis": y_title}
    return {
        axis: {"title": {"text": escape(text)}, "zeroline": False} for axis, text in titles.items()
    }


def write_study_page(
    out: Path,
    name: str,
    lines: Sequence[str],
    plots: Sequence[Plot],
    frame: "DataFrame",
    good: bool,
) -> None:
    """The first of `lines` is the heading."""
    shown = frame.head(MOST_ROWS)
    columns = [
        own.astype(float).to_numpy()
        if own.dtype.kind in "iuf"
        else own.fillna("").astype(str).tolist()
        for _, own in shown.items()
    ]
    about = f"These are the first {MOST_ROWS:,} rows." * (len(shown) < len(frame))
    table = {"title": f"{name}.csv", "about": about, "header": list(frame), "columns": columns}
    heading = f"<h1>{escape(lines[0])}</h1>" + "".join(map(note, lines[1:]))
    write_page(
        out,
        title=f"voltfed {name}",
        body=f'<header class="{"good" if good else "poor"}">{heading}</header>\n'
        '<section><div id="charts"></div></section>\n<div id="tables"></div>',
        data={"plots": [plot._asdict() for plot in plots], "table": table},
        scripts=("common.js", "tables.js", "study.js"),
    )
