"""A run's first lines: its verdict, and all that the verdict alone would hide."""

from collections.abc import Iterator
from typing import Any

from voltfed_runner.results.wording import SLIGHT_KW, count, elapsed, number

_NAMED = 3


def headline(summary: dict[str, Any]) -> dict[str, Any]:
    """As summary.json has it."""
    return {"verdict": verdict(summary), "caveats": list(caveats(summary))}


def _lost(summary: dict[str, Any], what: str) -> str:
    """How much was unserved, shed or curtailed; empty if next to nothing was."""
    unit = "kWh" if "totals" in summary else "kW"
    figures = summary.get("totals") or summary.get("snapshot") or {}
    value = figures.get(f"{what}_{unit.lower()}") or 0.0
    return number(value, unit) if value > SLIGHT_KW * (what != "unserved") else ""


def _is_in_doubt(summary: dict[str, Any]) -> bool:
    """The true voltages are not known, and their estimates leave room for a violation."""
    in_doubt = summary.get("meters", {}).get("nodes_in_doubt")
    return summary.get("voltages_are") == "estimated" and bool(in_doubt)


def is_good(summary: dict[str, Any]) -> bool:
    """Whether the run ended well, with every limit met and nobody cut off."""
    unmet = summary["nodes_outside"] or summary.get("limits_outside") or summary.get("worsened")
    unmet = unmet or _is_in_doubt(summary)
    dead = summary.get("nodes_dead") or _lost(summary, "unserved")
    short = _lost(summary, "shed") or summary.get("vehicles", {}).get("departures_short")
    return summary["status"] in ("converged", "completed") and not (unmet or dead or short)


def verdict(summary: dict[str, Any]) -> str:
    """One sentence: how the run ended, what load had no supply, and whether every limit is met."""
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
    unserved = _lost(summary, "unserved")
    if unserved or summary.get("nodes_dead"):
        met = met.replace("every node", "every energised node")
    state = ", and ".join(failing) or met
    state += ", by estimate" * (summary.get("voltages_are") == "estimated")
    state = f"{unserved} of load is unserved, and {state}" if unserved else state
    if totals:
        steps = count(totals["steps"], "step")
        state += f" in {totals['steps_outside']:,} of {steps}" if failing else f" over {steps}"
        opening = {"infeasible": "Infeasible", "max_rounds": "Not converged"}.get(status)
        return f"{opening or 'Completed'}: {state}."
    if status == "converged" and summary.get("method") == "none":
        return f"Without control, {state}."
    openings = {"infeasible": "Infeasible after", "max_rounds": "Not converged after"}
    return f"{openings.get(status, 'Converged in')} {rounds}: {state}."


def caveats(summary: dict[str, Any]) -> Iterator[str]:
    """Sentences, the gravest first."""
    if dead := summary.get("nodes_dead"):
        devices = summary["dead_devices"]
        among = f", with {_some(devices)}" if devices else ""
        when = " for some or all of the run" * summary["series"]
        yield f"{count(dead, 'node')} {'is' if dead == 1 else 'are'} dead{when}{among}."
    if shed := _lost(summary, "shed"):
        preset = " To use taps, capacitors and inverters instead, see --preset operator."
        yield f"{shed} of load is shed." + preset * summary.get("sheds_by_default", False)
    meters = summary.get("meters", {})
    if bad := meters.get("bad"):
        yield f"Meters that were set aside as bad: {_some(bad)}. See bad_meters.csv."
    if unexplained := meters.get("unexplained"):
        yield f"The model does not account for the readings near {_some(unexplained)}."
    if summary.get("voltages_are") == "estimated" and (unchecked := meters.get("unchecked")):
        yield f"No other meter can check {_some(unchecked)}, so a 3% error there goes unseen."
    if _is_in_doubt(summary):
        yield (
            f"Within their estimates' uncertainty, {count(meters['nodes_in_doubt'], 'node')} could "
            f"be up to {meters['doubt_pu']:.4f} pu outside the limits."
        )
    if short := summary.get("vehicles", {}).get("departures_short"):
        lacking = number(summary["vehicles"]["lacking_kwh"], "kWh")
        yield f"Vehicles leave {lacking} short of charge, in {count(short, 'departure')}."
    if curtailed := _lost(summary, "curtailed"):
        yield f"{curtailed} of generation is curtailed."
    if worsened := summary.get("worsened"):
        worst, when = worsened[0], f" at {elapsed(worsened[0]['time_s'])}" * summary["series"]
        more = f", and worsens {count(len(worsened) - 1, 'other overload')}" * (len(worsened) > 1)
        yield (
            f"Control takes {worst['element']} from {worst['before']:.1%} to {worst['after']:.1%} "
            f"of its rating{when}{more}. To hold ratings, add [[limits.ratings]]."
        )
    if held := summary.get("constant_power"):
        loads, more_kw = count(held["loads"], "load"), held["more_kw"]
        change = "up to " * summary["series"] + number(abs(more_kw), "kW")
        yield (
            f"Control turns {loads} to constant power, which {'adds' if more_kw > 0 else 'saves'} "
            f"{change}. To keep their own models, set voltage_dependent = true under [[devices]]."
        )
    if blocked := summary.get("held_back"):
        yield f"control.block_taps stops {_some(blocked)} from moving as the model would have it."


def _some(names: list[str]) -> str:
    more = len(names) - _NAMED
    return ", ".join(names[:_NAMED]) + (f" and {more:,} more" if more > 0 else "")
