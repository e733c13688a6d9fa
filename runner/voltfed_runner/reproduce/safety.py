"""Voltage safety: the paper's scatter and traces, and what brings the safety."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from voltfed_runner.reproduce import style
from voltfed_runner.reproduce.runs import (
    GRADIENTS,
    IMPROVED_CONTROL,
    LIMITS_PU,
    LINEAR_CONTROL,
    Run,
    Runs,
    nodes_outside,
)
from voltfed_runner.reproduce.section import Section, Table, agreement

_PAPER = {
    "no control": "severe under-voltage",
    "linear control": "many nodes below the limit",
    "improved control": "every node within the limits",
}
_RESULT = {"Lowest, pu": ".5f", "Nodes outside": ",d", "Cost, kW²": ",.1f"}


def voltages(runs: Runs) -> Section:
    section = Section(
        "Voltages under no, linear and improved control",
        f"OpenDSS's voltages after {runs.rounds:,} rounds with the paper's step sizes. Linear "
        "control uses the linear gradient and the lossless model's voltages; improved control, "
        "the improved gradient and measured voltages. A node is outside when it is more than "
        "1e-4 pu beyond a limit. Each trace is a region's lowest node before control.",
        "on both feeders, linear control settles with many nodes below 0.95 pu, and improved "
        "control lifts every node into the limits. It gives pictures, and no numbers.",
    )
    summary: list[list[object]] = []
    nodes: list[list[object]] = []
    traces: list[list[object]] = []
    scatter_figure, scatter_axes = style.panels(1, len(runs.cases), 3.6, wspace=0.2)
    trace_figure, trace_axes = style.panels(1, len(runs.cases), 3.6, wspace=0.2)
    for case, scatter, trace in zip(runs.cases, scatter_axes, trace_axes, strict=True):
        linear, improved = (runs.primal_dual(case, *c) for c in (LINEAR_CONTROL, IMPROVED_CONTROL))
        v_pu = np.array([improved.last.v_first_pu, linear.last.v_pu, improved.last.v_pu])
        costs = (0.0, linear.last.cost, improved.last.cost)
        outside = [nodes_outside(v) for v in v_pu]
        for (control, paper), v, count, cost in zip(
            _PAPER.items(), v_pu, outside, costs, strict=True
        ):
            summary.append([case.title, control, v.min(), count, cost, paper])
        nodes += [[case.title, n, *v] for n, v in zip(linear.info.nodes, v_pu.T, strict=True)]
        for control, run in (("linear control", linear), ("improved control", improved)):
            traces += [
                [case.title, control, k + 1, run.info.nodes[node], round, v[k]]
                for k, node in enumerate(run.traced)
                for round, v in enumerate(run.traces_pu, start=1)
            ]
        _draw_scatter(scatter, case.title, v_pu)
        _draw_traces(trace, case.title, linear, improved)
        section.ours.append(
            f"{case.title}: linear control leaves {outside[1]:,} nodes outside "
            f"({agreement(outside[1] > 0)}), and improved control {outside[2]:,} "
            f"({agreement(outside[2] == 0)}), with the lowest at {v_pu[2].min():.5f} pu."
        )
    node_columns = ["Feeder", "Node", *(f"{control}, pu" for control in _PAPER)]
    trace_columns = ["Feeder", "Control", "Region", "Node", "Round", "Voltage, pu"]
    section.tables = [
        Table("voltages", {"Feeder": "", "Control": "", **_RESULT, "The paper": ""}, summary),
        Table("voltages-nodes", dict.fromkeys(node_columns, ""), nodes, on_page=False),
        Table("voltages-traces", dict.fromkeys(trace_columns, ""), traces, on_page=False),
    ]
    section.add_picture("voltages-nodes", "Every node's voltage, by control", scatter_figure)
    section.add_picture("voltages-traces", "Each region's lowest node, by round", trace_figure)
    return section


def _draw_scatter(axes: Axes, title: str, v_pu: np.ndarray) -> None:
    size = 9 if v_pu.shape[1] < 1000 else 1.5
    for control, v, colour in zip(
        _PAPER, v_pu, (style.GREY, style.ORANGE, style.BLUE), strict=True
    ):
        axes.scatter(np.arange(len(v)), v, size, colour, linewidths=0, label=control)
    style.draw_limits(axes, LIMITS_PU)
    axes.set(title=title, xlabel="Node, depth first from the source", ylabel="Voltage, pu")
    axes.legend(loc="lower left", markerscale=(25 / size) ** 0.5, handletextpad=0)


def _draw_traces(axes: Axes, title: str, linear: Run, improved: Run) -> None:
    rounds = np.arange(1, len(improved.traces_pu) + 1)
    for k, node in enumerate(improved.traced):
        label = f"region {k + 1}, {improved.info.nodes[node]}"
        axes.plot(rounds, np.array(improved.traces_pu)[:, k], color=style.colour(k), label=label)
        axes.plot(rounds, np.array(linear.traces_pu)[:, k], "--", color=style.colour(k))
    axes.axhline(LIMITS_PU[0], color=style.RED, linestyle=":", linewidth=1)
    title += ": improved control solid, linear dashed"
    axes.set(title=title, xlabel="Round", ylabel="Voltage, pu", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.legend(loc="lower right")


def sources(runs: Runs) -> Section:
    section = Section(
        "Gradient against voltage source",
        f"Primal-dual for {runs.rounds:,} rounds with the paper's step sizes, with each gradient "
        "acting on the lossless model's voltages and on measured ones. The voltages shown are "
        "OpenDSS's. The optimum is from the optimiser with the exact gradient.",
        "its two controls differ in both the gradient and the voltages, and it credits the "
        "gradient with the safety.",
    )
    names = {LINEAR_CONTROL: "linear control", IMPROVED_CONTROL: "improved control"}
    rows: list[list[object]] = []
    for case in runs.cases:
        lowest = {}
        for source, gradient in product(("model", "measured"), GRADIENTS):
            last = runs.primal_dual(case, gradient, source).last
            lowest[gradient, source] = last.v_pu.min()
            result = (last.v_pu.min(), nodes_outside(last.v_pu), last.cost)
            rows.append([case.title, gradient, source, *result, names.get((gradient, source))])
        best = runs.optimum(case).last
        result = (best.v_pu.min(), nodes_outside(best.v_pu), best.cost)
        rows.append([case.title, "optimum", None, *result, None])
        by_gradient = lowest["improved", "model"] - lowest[LINEAR_CONTROL]
        by_source = lowest["linear", "measured"] - lowest[LINEAR_CONTROL]
        cause = "the gradient" if by_gradient > by_source else "measuring"
        section.ours.append(
            f"{case.title}: from linear control, the improved gradient alone moves the lowest "
            f"voltage by {by_gradient:+.1e} pu, and measured voltages alone by {by_source:+.1e} "
            f"pu. So {cause} brings the safety, {agreement(by_gradient > by_source)}."
        )
    columns = {"Feeder": "", "Gradient": "", "Voltages": "", **_RESULT, "The paper's name": ""}
    section.tables = [Table("sources", columns, rows)]
    return section
