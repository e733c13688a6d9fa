"""Draws DIR/duals.png from what HELICS's recorder wrote:  python plot.py DIR

It needs nothing of voltfed's: topics.json names every number in the record.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

PANELS = {
    ("duals", "p"): "Price of a kW at the root",
    ("boundary", "dual_sum"): "Weighted sum of duals",
    ("boundary", "v_pu"): "Voltage at the root, pu",
}

folder = Path(sys.argv[1])
topics = json.loads((folder / "topics.json").read_text(encoding="utf-8"))["topics"]
names = {topic["key"]: topic["names"] for topic in topics}
series = defaultdict(dict)
for point in json.loads((folder / "recorder" / "record.json").read_text())["points"]:
    values = dict(zip(names[point["key"]], json.loads(point["value"]), strict=True))
    for name, value in values.items():
        node, _, field = name.partition(":")
        series[point["key"].rpartition("/")[2], field, node][values["round"]] = value

figure = Figure(figsize=(11, 3.4), layout="constrained")
for axes, (panel, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
    for (*kind, node), by_round in series.items():
        if tuple(kind) == panel:
            axes.plot(by_round.keys(), by_round.values(), marker=".", label=node)
            print(f"{title}, at {node}: {by_round[max(by_round)]:.4g}")
    axes.set(title=title, xlabel="Round")
    axes.legend(fontsize="small")
figure.savefig(folder / "duals.png", dpi=100)
