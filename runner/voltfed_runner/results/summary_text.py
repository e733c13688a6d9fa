"""A run's summary in words, for the terminal and the report. Standard library only."""

from typing import Any

_NAMED_NODES = 8


def number(value: float | None, unit: str = "") -> str:
    """A figure to about four digits or more, without an exponent at ordinary sizes."""
    if value is None:
        return "unknown"
    if isinstance(value, int) or 10_000 <= abs(value) < 1e15:
        text = f"{value:,.0f}"
    else:
        text = f"{value:,.1f}" if 100 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"{text} {unit}".rstrip()


def count(value: int, noun: str) -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}"


def elapsed(time_s: float) -> str:
    """``13:15``, or ``day 3, 13:15`` after the first day."""
    days, seconds = divmod(round(time_s), 86_400)
    clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}"
    clock += f":{seconds % 60:02d}" if seconds % 60 else ""
    return f"day {days + 1}, {clock}" if days else clock


def verdict(summary: dict[str, Any]) -> str:
    """One sentence: how the run ended, and whether the voltages are within their limits."""
    status, totals = summary["status"], summary.get("totals")
    rounds = count(summary["rounds"] or 0, "round")
    if status == "failed":
        if totals:
            return f"Failed after {totals['steps']:,} of {count(totals['steps_planned'], 'step')}."
        return f"Failed after {rounds}." if summary["rounds"] else "Failed with no round recorded."
    outside, nodes = summary["nodes_outside"], count(summary["nodes"], "node")
    if outside:
        state = f"{outside:,} of {nodes} {'is' if outside == 1 else 'are'} outside the limits"
    else:
        state = "every node is within the limits"
    if totals:
        steps = count(totals["steps"], "step")
        state += f" in {totals['steps_outside']:,} of {steps}" if outside else f" over {steps}"
        opening = {"infeasible": "Infeasible", "max_rounds": "Not converged"}.get(status)
        return f"{opening or 'Completed'}: {state}."
    if status == "converged" and summary.get("method") == "none":
        return f"Without control, {state}."
    openings = {"infeasible": "Infeasible after", "max_rounds": "Not converged after"}
    return f"{openings.get(status, 'Converged in')} {rounds}: {state}."


def outside_nodes(summary: dict[str, Any]) -> str:
    """The worst nodes by name; empty if none is outside."""
    names = summary.get("outside", [])
    more = len(names) - _NAMED_NODES
    return ", ".join(names[:_NAMED_NODES]) + (f" and {more:,} more" if more > 0 else "")


def figures(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """What the control cost and what the feeder did, as labels and values."""
    totals, snapshot = summary.get("totals"), summary.get("snapshot")
    label = "Cost, all steps" if totals else "Cost"
    rows = [(label, number(summary["cost"], "kW^2"))] if summary["cost"] is not None else []
    if both := totals or snapshot:
        unit = "kWh" if totals else "kW"
        for label, key in (("Curtailed", "curtailed"), ("Load shed", "shed"), ("Losses", "losses")):
            rows.append((label, number(both[f"{key}_{unit.lower()}"], unit)))
        rows.append(("Tap operations", number(both["tap_operations"])))
    if totals:
        rows.append(("Rounds", number(summary["rounds"])))
        for label, key in (("Infeasible", "steps_infeasible"), ("Unconverged", "steps_max_rounds")):
            if totals[key]:
                rows.append((f"{label} steps", number(totals[key])))
        if totals["steps_outside"]:
            worst = f"{totals['worst_violation_pu']:.5f} pu at {elapsed(totals['worst_time_s'])}"
            rows.append(("Worst violation", worst))
    return rows


def spans(summary: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """The voltage ranges that are known, each with its label: before control, then after."""
    if summary.get("series"):
        found = [("First round", summary.get("before", {})), ("All steps", summary)]
    elif summary.get("method") == "none" and summary["rounds"] == 1:
        found = [("Voltages", summary)]
    else:
        last = "Last round" if summary["status"] == "failed" else "After"
        found = [("Before", summary.get("before", {})), (last, summary)]
    return [(label, span) for label, span in found if span.get("v_min") is not None]


def describe(summary: dict[str, Any]) -> str:
    """A few plain lines: the verdict, the voltages before and after, and the cost."""
    rows = [("Error", summary["error"])] if summary.get("error") else []
    for label, span in spans(summary):
        text = f"{span['v_min']:.5f} to {span['v_max']:.5f} pu"
        if span["nodes_outside"] is not None:
            text += f", {count(span['nodes_outside'], 'node')} outside"
        rows.append((label, text))
    if names := outside_nodes(summary):
        rows.append(("Outside", names))
    rows += figures(summary)
    width = max((len(label) for label, _ in rows), default=0)
    lines = [verdict(summary), *(f"  {label:<{width}}  {text}" for label, text in rows)]
    return printable("\n".join(lines))


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
