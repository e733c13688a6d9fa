"""A run's summary in words, for the terminal and the report. Standard library only."""

from typing import Any

from voltfed_runner.results.headline import caveats, verdict
from voltfed_runner.results.wording import amount, count, elapsed, number, printable

_NAMED_NODES = 8
_NAMED_LIMITS = 3
_NAMED_ACTIONS = 20


def outside_nodes(summary: dict[str, Any]) -> str:
    """The worst nodes by name; empty if none is outside."""
    names = summary.get("outside", [])
    more = len(names) - _NAMED_NODES
    return ", ".join(names[:_NAMED_NODES]) + (f" and {more:,} more" if more > 0 else "")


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
        if unserved := both.get(f"unserved_{unit.lower()}"):
            rows.append(("Unserved", number(unserved, unit)))
        rows.append(("Tap operations", number(both["tap_operations"])))
        if both["capacitor_operations"]:
            rows.append(("Capacitor operations", number(both["capacitor_operations"])))
    if totals:
        rows.append(("Rounds", number(summary["rounds"])))
        for label, key in (("Infeasible", "steps_infeasible"), ("Unconverged", "steps_max_rounds")):
            if totals[key]:
                rows.append((f"{label} steps", number(totals[key])))
        if summary["nodes_outside"] and totals["steps_outside"]:
            worst = f"{totals['worst_violation_pu']:.5f} pu at {elapsed(totals['worst_time_s'])}"
            rows.append(("Worst violation", worst))
    return rows


def actions(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """What to do, in order. For a series, only how many moves there are."""
    moves = summary.get("moves", 0)
    if summary.get("series"):
        return [("Actions", f"{count(moves, 'move')}, listed in actions.csv")] * (moves > 0)
    texts = [
        row["action"] + ", by its own control" * (row["by"] == "model")
        for row in summary.get("actions", ())[:_NAMED_ACTIONS]
    ]
    texts += [f"and {moves - len(texts):,} more, in actions.csv"] * (moves > len(texts))
    texts += summary.get("device_actions", ())
    return [("" if k else "Actions", text) for k, text in enumerate(texts)]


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
    if "rule" in (fair := summary.get("fairness", {})):
        text = f"{fair['rule']}; the worst share lost is {fair['worst_share']:.1%}, at "
        text += f"{fair['worst_device']}, and Jain's index is {fair['jain_index']:.3f}."
        if "extra_lost_kw" in fair:
            when = f" in load step {fair['step']}" * summary["series"]
            text += f" It loses {number(fair['extra_lost_kw'], 'kW')} more than the least{when}."
        rows.append(("Fairness", text))
    if meters := summary.get("meters"):
        shown = "estimates" if summary["voltages_are"] == "estimated" else "the true ones"
        text = f"{meters['count']:,}, of which {len(meters['unchecked']):,} cannot be checked. "
        text += f"The estimate's standard deviation is up to {meters['sigma_pu']:.4f} pu, at "
        rows.append(("Meters", f"{text}{meters['sigma_node']}. The voltages above are {shown}."))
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
    rows += figures(summary) + actions(summary) + details(summary) + explanation(summary)
    width = max((len(label) for label, _ in rows), default=0)
    lines = [
        verdict(summary),
        *caveats(summary),
        *(f"  {label:<{width}}  {text}" for label, text in rows),
    ]
    return printable("\n".join(lines))
