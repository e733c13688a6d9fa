"""Changes to a scenario that may cure its causes, as overrides. None is checked here."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from voltfed.names import matching
from voltfed.parties.records import RunInfo
from voltfed_runner.explain.causes import Cause, Holder
from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.reader import Results
from voltfed_runner.scenario.model import Scenario

GRAIN_PU = 0.005
"""Voltages are offered in whole multiples of this."""
SHEDDING_PRICE = 5.0
"""Of a kWh: fifty times what the preset pays for curtailment."""
ROOM = 0.02
"""An eased limit leaves this share of room beyond the value that was reached."""


class Change(NamedTuple):
    words: str
    overrides: dict[str, Any]


OPTIMAL = Change("Let the optimiser move the taps and capacitors", {"feeder.controls": "optimal"})


def can_optimise(scenario: Scenario, info: RunInfo) -> bool:
    has_some = any(own.state != "optimal" for own in info.regulators) or "capacitor" in info.spare
    return has_some and scenario.feeder.controls != "optimal"


def candidates(scenario: Scenario, info: RunInfo, causes: list[Cause]) -> Iterator[Change]:
    """Those that leave the limits as they are, the likeliest first."""
    holders = {cause.holder for cause in causes}
    voltages = [cause for cause in causes if cause.kind == "voltage"]
    at_source = [cause for cause in voltages if cause.holder == Holder.SOURCE]
    if at_source:
        yield _source(at_source[0].bound - _side(at_source[0]) * GRAIN_PU)
    elif can_optimise(scenario, info):
        yield OPTIMAL
    for cause in voltages:
        if cause.holder == Holder.REGULATOR:
            yield _regulator(scenario, cause)
    if len(voltages) == 1 and not at_source:
        gap_pu = abs(voltages[0].value - voltages[0].bound) + GRAIN_PU
        wanted = info.source_pu - _side(voltages[0]) * GRAIN_PU * math.ceil(gap_pu / GRAIN_PU)
        if scenario.limits.v_min <= wanted <= scenario.limits.v_max:
            yield _source(wanted)
    if holders & {Holder.DEVICES, Holder.NO_DEVICE, Holder.OTHER_LIMIT}:
        yield from _more_control(scenario, info)
    if at_source and can_optimise(scenario, info):
        source = _source(at_source[0].bound - _side(at_source[0]) * GRAIN_PU)
        words = f"{source.words}, and l{OPTIMAL.words[1:]}"
        yield Change(words, source.overrides | OPTIMAL.overrides)


def _side(cause: Cause) -> int:
    return 1 if cause.value > cause.bound else -1


def _source(v_pu: float) -> Change:
    return Change(f"Set the source to {v_pu:.3f} pu", {"feeder.source_pu": round(v_pu, 3)})


def _regulator(scenario: Scenario, cause: Cause) -> Change:
    """Far enough that the edge of the regulator's band is within the limit."""
    commands, side = list(scenario.feeder.commands), _side(cause)
    active = [own for own in cause.regulators if own.state == "active"]
    volts = math.ceil(abs(cause.value - cause.bound) / active[0].pu_per_volt + active[0].band)
    commands += [f"edit {own.name} vreg={own.vreg - side * volts:g}" for own in active]
    names = ", ".join(own.name for own in active)
    words = f"{'Lower' if side > 0 else 'Raise'} the set-point of {names} by {volts} V"
    return Change(words, {"feeder.commands": commands})


def _more_control(scenario: Scenario, info: RunInfo) -> Iterator[Change]:
    """Under the preset, shedding load comes last, and has a price that says so."""
    kinds = {name.partition(".")[0] for name in info.devices}
    given = scenario.devices or [t for t in scenario.device_tables if t.match[:-2] in kinds]
    tables = [table.model_dump(mode="json", exclude_unset=True) for table in given]
    left_out = ("capacitor", "load") if scenario.preset else ("capacitor",)
    if spare := [kind for kind in info.spare if kind not in left_out]:
        tables = [*({"match": f"{kind}.*"} for kind in spare), *tables]
        yield Change(f"Control every {' and '.join(spare)} element", {"devices": tables})
    if scenario.preset:
        tables = [*tables, {"match": "load.*", "min_fraction": 0.3, "price": SHEDDING_PRICE}]
        yield Change("Let loads be shed down to 30%, as the last resort", {"devices": tables})
    freed = [
        {key: value for key, value in table.items() if key not in ("min_fraction", "power_factor")}
        | ({"min_fraction": 0.0} if table["match"].lower().startswith("load.") else {})
        for table in tables
    ]
    if freed != tables:
        yield Change(
            "Let loads be shed entirely, and inverters use any power factor", {"devices": freed}
        )


def eased_limits(scenario: Scenario, results: Results) -> Change | None:
    """Limits that every step of the run has met; None if a failing one has no such key."""
    summary, limits = results.summary, scenario.limits
    overrides: dict[str, Any] = {}
    if summary["nodes_outside"]:
        low = GRAIN_PU * math.floor(summary["v_min"] / GRAIN_PU + 0.02)
        high = GRAIN_PU * math.ceil(summary["v_max"] / GRAIN_PU - 0.02)
        overrides |= {"limits.v_min": round(low, 4)} if low < limits.v_min - 1e-9 else {}
        overrides |= {"limits.v_max": round(high, 4)} if high > limits.v_max + 1e-9 else {}
        if any(event.action == "limits" for event in scenario.events):
            return None
    table: Columns = results.tables["limits"]
    factors: dict[str, float] = {}
    for row in table["steps_outside"].nonzero()[0] if table else ():
        kind, value, bound = (table[key][row] for key in ("kind", "worst_value", "worst_bound"))
        if kind in ("current", "kva"):
            element = table["name"][row].partition("@")[0]
            factors[element] = max(factors.get(element, 1.0), value / bound * (1 + ROOM))
        elif kind == "unbalance":
            eased = _rounded(value * (1 + ROOM))
            overrides["limits.unbalance"] = max(overrides.get("limits.unbalance", 0.0), eased)
        elif kind in ("head_kw", "head_kvar") and (sides := _plain_range(getattr(limits, kind))):
            room = ROOM * max(abs(value), 1.0)
            eased_sides = min(sides[0], value - room), max(sides[1], value + room)
            overrides[f"limits.{kind}"] = [_rounded(side) for side in eased_sides]
        else:
            return None
    if factors:
        overrides["limits.ratings"] = _eased_ratings(scenario, factors)
    return Change("Ease the limits to what the devices reach", overrides) if overrides else None


def _plain_range(sides: Any) -> tuple[float, float] | None:
    return sides if sides and all(isinstance(side, int | float) for side in sides) else None


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _eased_ratings(scenario: Scenario, factors: dict[str, float]) -> list[dict[str, Any]]:
    """Each table that rates a failing element is raised by what its worst one needs."""
    tables, left = [], dict(factors)
    for rating in reversed(scenario.limits.ratings):  # The last that matches decides.
        names = list(left)
        own = [left.pop(names[k]) for k in matching(rating.match, names)]
        key = "amps" if rating.amps else "kva" if rating.kva else "share"
        size = (getattr(rating, key) or 1.0) * max(own, default=1.0)
        tables.append({"match": rating.match, key: _rounded(size) if own else size})
    return tables[::-1]
