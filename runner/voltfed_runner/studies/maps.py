"""A feeder's map, with a value at some of its buses."""

from collections.abc import Sequence
from html import escape

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed_runner.assembly import Study
from voltfed_runner.report import geometry
from voltfed_runner.report.study_page import Plot

_DECADES = 10.0 ** np.arange(-1, 8)


def bus_map(study: Study, buses: Ints, values: Floats, unit: str, notes: Sequence[str]) -> Plot:
    """The colours are on a logarithmic scale."""
    tree, (x, y) = study.circuit.tree, study.feeder.bus_xy.T
    table = {"x": x, "y": y, "parent": tree.parent, "distance_km": tree.distance_km}
    xy, is_geographic = geometry.positions(table)
    ends = np.stack([xy[1:], xy[tree.parent[1:]], np.nan * xy[1:]], axis=1).reshape(-1, 2) - xy[0]
    lines = {"mode": "lines", "line": {"color": "#b8c0c9", "width": 1}, "hoverinfo": "skip"}
    names = (study.feeder.buses[k] for k in buses)
    colours = np.log10(np.maximum(values, _DECADES[0]))
    scale = {"tickvals": np.log10(_DECADES), "ticktext": [f"{x:,g} {unit}" for x in _DECADES]}
    dots = {
        "mode": "markers",
        "hoverinfo": "text",
        "text": [
            escape(f"{n}: {v:,.1f} {unit}, {t}")
            for n, v, t in zip(names, values, notes, strict=True)
        ],
        "marker": {"size": 9, "color": colours, "colorscale": "Viridis", "colorbar": scale},
    }
    traces = [
        dict(zip("xy", own.T, strict=True)) | style
        for own, style in ((ends, lines), (xy[buses] - xy[0], dots))
    ]
    hidden = {"visible": False}
    layout = {"xaxis": hidden, "yaxis": hidden | {"scaleanchor": "x"} if is_geographic else hidden}
    return Plot(
        "Map",
        "Hover over a bus for its figure.",
        traces,
        layout | {"showlegend": False, "hovermode": "closest"},
    )
