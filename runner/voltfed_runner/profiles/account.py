"""Say what was understood of a file: its columns, units, interval, span and total."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from voltfed.arrays import Floats
from voltfed_runner.profiles.readings import Export, Series
from voltfed_runner.profiles.sheet import Sheet
from voltfed_runner.profiles.stamps import Stamps, spoken
from voltfed_runner.profiles.table import SAME_TIME_S, ProfileTable
from voltfed_runner.profiles.timeline import Span
from voltfed_runner.profiles.units import Flow, Quantity
from voltfed_runner.results.wording import number
from voltfed_runner.scenario.profiles import Profile

_MOST_NAMED = 3
_DEAR = 5.0
"""For a kWh, in most currencies."""
_TAKEN_AS = {
    "multiplier": "a multiplier",
    "price": "money per kWh",
    "kwh": "kWh",
    "head_kvar": "kvar",
    **dict.fromkeys(("kw", "head_kw"), "kW"),
}


def name_of(sheet: Sheet) -> str:
    return f"{sheet.path.name} ({sheet.format})" if sheet.format else sheet.path.name


def moment(time_s: float, stamps: Stamps, timezone: str | None) -> str:
    """On the clock of `timezone`, or else on the file's own."""
    if not stamps.dated:
        return spoken(time_s)
    try:
        at = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(time_s))
        if timezone:
            at = at.astimezone(ZoneInfo(timezone))
        elif stamps.offset_s is not None:
            nearest = abs(stamps.wall_s - stamps.offset_s - time_s).argmin()
            at += timedelta(seconds=stamps.offset_s[nearest])
    except OverflowError:
        return "beyond the calendar"
    date = f"{at.day} {at:%b}" if stamps.yearless else at.date().isoformat()
    return f"{date} {at:%H:%M}"


def what_was_read(head: Sheet, export: Export, span: Span, spec: Profile) -> str:
    series = [one for group in export.groups for one in group.series]
    values = "; ".join(_described(one, spec) for one in series[:_MOST_NAMED])
    values += f"; and {len(series) - _MOST_NAMED:,} more" * (len(series) > _MOST_NAMED)
    values += f", times {spec.scale:g}" * (spec.scale != 1)
    times = " and ".join(column.label for column in export.clock) or "the rows' order"
    times += ", at each interval's end" * export.marks_end
    first, end, start = (
        moment(at_s, export.stamps, spec.timezone)
        for at_s in (span.first_s, span.end_s, span.start_of_run_s)
    )
    every = f"every {spoken(span.interval_s)} " * bool(span.interval_s)
    clock = " of any year" * export.stamps.yearless
    clock += f" in {spec.timezone}" * bool(spec.timezone and export.stamps.dated)
    return (
        f"{name_of(head)} gives {values}. Its times, from {times}, run {every}from {first} to "
        f"{end}{clock}. From {start}, the run takes "
    )


def _described(one: Series, spec: Profile) -> str:
    unit = one.channel.unit
    if one.quantity is Quantity.FACTOR:
        return f"{one.label} as a power factor"
    words = f"in {unit}" if unit else f"as {_TAKEN_AS.get(spec.unit, 'it is')}"
    if not unit and one.quantity is Quantity.REACTIVE:
        words = words.replace("W", "var")
    return f"{one.label} {words}" + ", as export" * (one.channel.flow is Flow.EXPORT)


def account_of(
    read: str, has_units: bool, table: ProfileTable, spec: Profile, steps: int, step_s: float
) -> str:
    """`read` goes on with what the run takes in its `steps`."""
    weights = _weights(table, steps, step_s or 1.0)
    sums = (weights @ table.values)[table.column_of]
    if spec.unit in ("kw", "kwh"):
        return f"{read}{number(sums.sum() * step_s / 3600, 'kWh')}."
    taken, unit = table.values[weights > 0], _TAKEN_AS.get(spec.unit, "")
    unit = {"multiplier": "", "price": " per kWh"}.get(spec.unit, f" {unit}")
    is_dear = spec.unit == "price" and not has_units and abs(sums.mean()) / steps > _DEAR
    return (
        f"{read}{taken.min():.4g} to {taken.max():.4g}{unit}, with a mean of "
        f"{sums.mean() / steps:.4g}."
        + ' If the file\'s prices are per MWh, set column_unit = "EUR/MWh" or the like.'
        * bool(is_dear)
    )


def _weights(table: ProfileTable, steps: int, step_s: float) -> Floats:
    """(T,) how many load steps take each row, or shares of it."""
    firsts = np.ceil((table.times_s - SAME_TIME_S) / step_s).clip(0, steps)
    counts = np.diff(firsts, append=steps)
    if table.interpolate:
        middles_s = (firsts + (counts - 1) / 2)[:-1] * step_s
        passed_on = counts[:-1] * (middles_s - table.times_s[:-1]) / np.diff(table.times_s)
        counts += np.r_[0, passed_on] - np.r_[passed_on, 0]
    return counts
