"""Choose the series that each element follows, and check them against the scenario's unit."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from voltfed_runner.profiles.meters import Directory
from voltfed_runner.profiles.readings import METERED, Series
from voltfed_runner.profiles.sheet import Sheet
from voltfed_runner.profiles.units import NO_POWER, Flow, Quantity
from voltfed_runner.scenario.profiles import Profile

Meter = tuple[Series, ...]
"""The channels of one meter that are used."""

_WANTED_NAMES = {
    "multiplier": "a multiplier or an irradiance",
    "price": "a price of energy",
    "kwh": "an energy",
    "head_kvar": "a reactive power",
    **dict.fromkeys(("kw", "head_kw"), "a real power"),
}
_USED = (Quantity.REAL, Quantity.REACTIVE, Quantity.FACTOR)


@dataclass(frozen=True, eq=False)
class Matching:
    meters_of: dict[str, tuple[Meter, ...]]
    """For each element that has data, in the feeder's order."""
    used: set[Series]
    notes: list[str] = field(default_factory=list)


def match_meters(
    sheet: Sheet, offered: list[Series], directory: Directory, spec: Profile, *, by_rows: bool
) -> Matching:
    meters = defaultdict(list)
    for one in [one for one in offered if one.quantity not in NO_POWER] or offered:
        meters[one.meter].append(one)
    (name, channels), *others = meters.items()
    is_named = directory.knows(name) and (by_rows or len(channels) > 1) and not spec.column
    if spec.match and not others and not is_named and not directory.table:
        meter = _channels(sheet, channels, "the meter", spec)
        _check_unit(sheet, meter, spec)
        return Matching(dict.fromkeys(directory.matched, (meter,)), set(meter))

    found: dict[str, list[list[Series]]] = defaultdict(list)
    for name, channels in meters.items():
        if element := directory.element_of(name, channels[0].label):
            if found[element] and not directory.listed_as(name):  # as "s1a" and "load.s1a"
                channels = [*found[element].pop(), *channels]
            found[element].append(channels)
    strangers = [channels[0] for name, channels in meters.items() if not directory.knows(name)]
    strangers = [one for one in strangers if one.meter or "total" not in one.label.lower()]
    if not found:
        raise sheet.error(_none_named(list(meters.values()), spec, by_rows))
    if strangers and len(found) < len(directory.matched) and not directory.table:
        raise sheet.error(  # it may be a missing one, misspelt
            f"{strangers[0].label} names no load, PV system or generator"
            + (
                directory.suggestion(strangers[0].meter)
                or "; set meters to a table of their elements"
            )
        )
    meters_of = {
        element: tuple(_channels(sheet, channels, element, spec) for channels in found[element])
        for element in directory.matched
        if element in found
    }
    used = [one for own in meters_of.values() for meter in own for one in meter]
    _check_unit(sheet, used, spec)
    notes = []
    if strangers and (by_rows or directory.table):
        notes.append(f"left out, as no element has them: {_counted(s.meter for s in strangers)}")
    read = set(map(directory.listed_as, meters))
    if silent := [
        m for m, element in directory.table.items() if m not in read and element in directory.wanted
    ]:
        notes.append(f"listed in meters, but without readings: {_counted(silent)}")
    return Matching(meters_of, set(used), notes)


def _counted(meters: Iterable[str]) -> str:
    names = list(meters)
    some = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
    return f"{len(names):,} meter{'s' * (len(names) > 1)} ({some})"


def _none_named(meters: list[list[Series]], spec: Profile, by_rows: bool) -> str:
    kind = "meter" if by_rows else "column"
    names = ", ".join(
        f'"{m[0].meter}"' if by_rows else m[0].label.removeprefix("column ") for m in meters[:8]
    )
    if spec.unit not in METERED:
        return f"the columns {names} could each hold the values; set column"
    fix = "match" if len(meters) == 1 else "column" if spec.match else "match and column"
    return (
        f"no {kind} ({names}{', ...' * (len(meters) > 8)}) is "
        + ("listed in meters or " if spec.meters else "")
        + "named for an element"
        + (f' that matches "{spec.match}"' if spec.match else "")
        + "; name them so, or set "
        + ("" if by_rows and len(meters) > 1 else f"{fix}, or set ")
        + "meters to a table of their elements"
    )


def _channels(sheet: Sheet, offered: list[Series], owner: str, spec: Profile) -> Meter:
    """A meter's real channels, and its reactive ones or else its power factor."""
    real, reactive, factor = (
        _adding_up(sheet, offered, quantity, owner, spec) for quantity in _USED
    )
    if not real:
        one = offered[0]
        if one.channel.unit and (one.quantity in NO_POWER or spec.unit not in METERED):
            raise sheet.error(_misfit(one, spec))
        if one.quantity is Quantity.SHARE:
            raise sheet.error(f'{one.label} is not a power; set unit = "multiplier"')
        raise sheet.error(
            f"{one.label} is not a real power but {one.quantity.value}, and its meter has no kW or "
            "kWh beside it; if it is one after all, say so in channels"
        )
    return (*real, *(reactive or factor))


def _adding_up(
    sheet: Sheet, offered: list[Series], quantity: Quantity, owner: str, spec: Profile
) -> list[Series]:
    """The channels whose sum, with their signs, is a meter's `quantity`."""
    found = [one for one in offered if one.quantity is quantity]
    # A meter may give both power and energy, or both its net and its two directions.
    found = [one for one in found if one.channel.is_energy != (spec.unit != "kwh")] or found
    found = [one for one in found if one.channel.flow is Flow.NET] or found
    inward = [one for one in found if one.channel.flow is not Flow.EXPORT]
    for alike in inward, [one for one in found if one not in inward]:
        directed = all(one.channel.flow in (Flow.IMPORT, Flow.EXPORT) for one in alike)
        totals = any("total" in one.label.lower() for one in alike)
        if len(alike) > 1 and (
            not directed or totals or len({s.label for s in alike}) < len(alike)
        ):
            first, second = alike[:2]
            pair = f"{first.label} and {second.label}"
            if first.number and second.number:
                pair = f"columns {first.number} and {second.number}"
            raise sheet.error(
                f"{pair} are both for {owner}'s {quantity.value}; set "
                'channels to say which is "import", "export" or to "ignore"'
            )
    return found


def _misfit(one: Series, spec: Profile) -> str:
    if one.quantity is Quantity.SUN and spec.unit in METERED:
        return f'{one.label} is an irradiance, in {one.channel.unit}; set unit = "multiplier"'
    return (
        f"{one.label} is in {one.channel.unit}, which is not {_WANTED_NAMES[spec.unit]}; set "
        "column to another, or column_unit if its heading is wrong"
    )


def _check_unit(sheet: Sheet, used: Iterable[Series], spec: Profile) -> None:
    """Refuse real channels whose own unit shows that the scenario's is a mistake."""
    real = [one for one in used if one.quantity is Quantity.REAL and not one.channel.fits]
    stated = [one for one in real if one.channel.is_energy is not None]
    if spec.unit in ("kw", "kwh"):  # kWh/h is a power, and an hour's energy
        stated = [one for one in stated if not str(one.channel.unit).endswith("/h")]
    if stated and spec.unit not in METERED:
        raise sheet.error(_misfit(stated[0], spec))
    agrees = any(one.channel.is_energy == (spec.unit == "kwh") for one in stated)
    if stated and (spec.unit == "multiplier" or not agrees):
        if stated[0].channel.is_energy:
            raise sheet.error(f'{stated[0].label} is an energy, not a real power; set unit = "kwh"')
        hint = ', or column_unit = "pu" if it holds multipliers' * (spec.unit == "multiplier")
        raise sheet.error(f'{stated[0].label} is a power; set unit = "kw"{hint}')
