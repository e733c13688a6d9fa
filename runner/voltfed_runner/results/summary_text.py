"""A run's summary in words, for the terminal and the report. Standard library only."""

from typing import Any

_NAMED_NODES = 8
_NAMED_LIMITS = 3


def number(value: float | None, unit: str = "") -> str:
    """A figure to about four digits or more, without an exponent at ordinary sizes."""
    if value is None:
        return "unknown"
    if isinstance(value, int) or 10_000 <= abs(value) < 1e15:
        text = f"{value:,.0f}"
    else:
        text = f"{value:,.1f}" if 100 <= abs(value) < 1e15 else f"{value:.4g}"
    text = "0" if abs(value) < 1e-9 else text  # It is rounding.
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
    """One sentence: how the run ended, and whether every limit is met."""
    status, totals = summary["status"], summary.get("totals")
    rounds = count(summary["rounds"] or 0, "round")
    if status == "failed":
        if totals:
            return f"Failed after {totals['steps']:,} of {count(totals['steps_planned'], 'step')}."
        return f"Failed after {rounds}." if summary["rounds"] else "Failed with no round recorded."
    outside, nodes = summary["nodes_outside"], count(summary["nodes"], "node")
    failing = []
    if outside:
        failing.append(
            f"{outside:,} of {nodes} {'is' if outside == 1 else 'are'} outside the limits"
        )
    if unmet := summary.get("limits_outside"):
        limits = count(summary["other_limits"], "other limit" if outside else "limit")
        limits += "" if outside else " other than voltage"
        failing.append(f"{unmet:,} of {limits} {'is' if unmet == 1 else 'are'} not met")
    met = "every limit is met" if summary.get("other_limits") else "every node is within the limits"
    state = ", and ".join(failing) or met
    if totals:
        steps = count(totals["steps"], "step")
        state += f" in {totals['steps_outside']:,} of {steps}" if failing else f" over {steps}"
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


def amount(value: float, unit: str) -> str:
    """A limit's value. A plain ratio, such as unbalance, is shown in percent."""
    if unit == "pu":
        return f"{value:.4f} pu"
    return number(float(value), unit) if unit else f"{100 * value:.4g}%"


def unmet_limits(summary: dict[str, Any]) -> str:
    """The worst limits other than voltage; empty if all are met."""
    rows = summary.get("outside_limits", [])[:_NAMED_LIMITS]
    more = summary.get("limits_outside", 0) - len(rows)
    return "; ".join(
        f"{row['kind']} at {row['name']} is {amount(row['value'], row['unit'])}, "
        f"limit {amount(row['bound'], row['unit'])}"
        for row in rows
    ) + (f"; and {more:,} more" if more > 0 else "")


def cost_unit(summary: dict[str, Any]) -> str:
    return "per hour" if summary.get("priced") else "kW^2"


def figures(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """What the control cost and what the feeder did, as labels and values."""
    totals, snapshot = summary.get("totals"), summary.get("snapshot")
    label = "Cost, all steps" if totals else "Cost"
    rows = []
    if totals and summary.get("priced"):
        rows.append(("Bill", number(summary["bill"]["total"])))
        rows.append(("Peak import", number(summary["peak_kw"], "kW")))
    elif summary["cost"] is not None:
        rows.append((label, number(summary["cost"], cost_unit(summary))))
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
        if summary["nodes_outside"] and totals["steps_outside"]:
            worst = f"{totals['worst_violation_pu']:.5f} pu at {elapsed(totals['worst_time_s'])}"
            rows.append(("Worst violation", worst))
    return rows


def details(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """What takes a sentence: the cost by term, loading, neutrals, vehicles and forecasts."""
    rows = []
    if summary.get("priced"):
        terms = (f"{k} {number(v)}" for k, v in summary.get("bill", {}).items() if k != "total")
        rows.append(("By term", ", ".join(terms)))
    if loading := summary.get("loading"):
        rating = "an assumed" if loading["rating_assumed"] else "its normal"
        text = f"{loading['element']}, at {loading['highest']:.0%} of {rating} rating"
        if loading["overloaded"] > 1:
            text += f"; {loading['overloaded']:,} are above theirs"
            if loading["overloaded_assumed"]:
                text += f" ({loading['overloaded_assumed']:,} assumed)"
        rows.append(("Most loaded", text))
    if neutral := summary.get("neutral"):
        rows.append(("Neutral", f"up to {neutral['v_max']:.5f} pu to ground, at {neutral['bus']}"))
    if off := summary.get("undelivered"):
        most = f"{off['device']} by {number(off['most_kva'], 'kVA')}"
        rows.append(("Undelivered", f"{count(off['devices'], 'device')} off set-point; {most}"))
    if vehicles := summary.get("vehicles"):
        text = f"{vehicles['departures_short']:,} of {count(vehicles['departures'], 'departure')}"
        text += " short of charge" + "".join(
            f"; {row['vehicle']} lacks {number(row['lacking_kwh'], 'kWh')} "
            f"at {elapsed(row['departure_s'])}"
            for row in vehicles["short"][:_NAMED_LIMITS]
        )
        rows.append(("Vehicles", text))
    if forecast := summary.get("forecast"):
        rows.append(("Forecast", "; ".join(f"{what}: {how}" for what, how in forecast.items())))
    return rows + [("Note", note) for note in summary.get("notes", ())]


def explanation(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Why the run is infeasible or sheds load, and what was found to help."""
    found = summary.get("explanation") or {}
    rows = [("Fails", cause["text"]) for cause in found.get("causes", ())]
    rows += [("Cure", cure["text"]) for cure in found.get("cures", ())]
    rows += [("Shedding", found["shedding"]["text"])] if "shedding" in found else []
    return rows + ([("Note", found["note"])] if "note" in found else [])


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
    if names := unmet_limits(summary):
        rows.append(("Not met", names))
    rows += figures(summary) + details(summary) + explanation(summary)
    width = max((len(label) for label, _ in rows), default=0)
    lines = [verdict(summary), *(f"  {label:<{width}}  {text}" for label, text in rows)]
    return printable("\n".join(lines))


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
