"""What the known sources document, and their files leave unsaid. The scenario's keys win."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from voltfed_runner.profiles.numbers import decimal_mark, read_numbers
from voltfed_runner.profiles.sheet import Column, Sheet, Source
from voltfed_runner.scenario.profiles import SeriesFile

Spec = TypeVar("Spec", bound=SeriesFile)


class Publisher(NamedTuple):
    name: str
    signature: list[str]
    """Patterns, each of which fits a heading, the file's format, or the title above its table."""
    keys: Mapping[str, Any] = {}
    zone: str | None = None
    units: Mapping[str, str] = {}
    """By a pattern of headings."""
    columns: Mapping[str, str] = {}
    """The usual one for each thing that may be wanted."""


_CET, _NEM_TIME, _SUN = "Europe/Brussels", "Etc/GMT-10", "W/m2"
_ENDS, _INSIDE = {"time_marks": "end"}, {"time_marks": "inside"}
_DMY, _GHI = {"date_order": "dmy"}, {"multiplier": "ghi"}
_PVGIS_PARTS = ("gb(i)", "gd(i)", "gr(i)")

PUBLISHERS = (
    Publisher("ENTSO-E", [r"mtu \(cet\)"], _DMY, _CET),
    Publisher("ENTSO-E", [r"mtu \(.*"], _DMY),
    Publisher(
        "AEMO", ["settlementdate", "rrp|totaldemand"], _ENDS | {"time_column": "settlementdate"},
        _NEM_TIME, {"rrp": "$/MWh", "totaldemand": "MW"}, {"price": "rrp", "kw": "totaldemand"},
    ),
    Publisher(
        "Nord Pool", [r"delivery start \(cet\)"], _DMY, _CET, {r".*price \([a-z]{3}\)": "$/MWh"}
    ),
    Publisher("Nord Pool", ["hours", "sys"], _DMY, _CET, {"(?!date|hours)[^/]+": "$/MWh"}),
    Publisher("TMY3", [r"time \(hh:mm\)", r"etr \(.*"], _ENDS, columns=_GHI),
    Publisher("EPW", ["format: epw"], _ENDS, columns=_GHI),
    Publisher(
        "NSRDB", ["title: .*(nsrdb|location id|ghi units).*", "minute"], _INSIDE,
        units={"(clearsky )?(ghi|dni|dhi)": _SUN}, columns=_GHI,
    ),
    Publisher(
        "PVGIS", ["time", "h_sun"], _INSIDE, "UTC", {"p": "W", r"g[bdr]?\(i\)": _SUN},
        {"multiplier": "g(i)", "kw": "p"},
    ),
    Publisher(
        "PVGIS", [r"time\(utc\)", r"g\(h\)"], units={r"g[bd]?\([hn]\)": _SUN},
        columns={"multiplier": "g(h)"},
    ),
    Publisher(
        "PVWatts", ["plane of array irradiance.*", "ac system output.*"],
        columns={"multiplier": "plane of array irradiance", "kw": "ac system output"},
    ),
    Publisher("NEM12", ["format: nem12"], {"meter_column": "nmi"}, _NEM_TIME),
    Publisher("Green Button", ["format: green button"], {"meter_column": "meter"}),
    Publisher(
        "ACN", ["connectiontime", "disconnecttime", "donechargingtime", "kwhdelivered"],
        columns={"arrival": "connectiontime", "departure": "disconnecttime", "kwh": "kwhdelivered"},
    ),
)  # fmt: skip


def publisher_of(head: Sheet) -> Publisher:
    names = [f"format: {head.format}", f"title: {head.title}", *(c.heading for c in head.columns)]
    for publisher in PUBLISHERS:
        if all(any(re.fullmatch(own, name, re.I) for name in names) for own in publisher.signature):
            return publisher
    return Publisher(head.format, [])


def as_published(source: Source, spec: Spec, wanted: str) -> tuple[Source, Spec]:
    """With the publisher's units and zone in the head, and its keys where `spec` has none."""
    publisher = publisher_of(source.head)
    names = {column.name for column in source.head.columns}
    if names >= {*_PVGIS_PARTS} and "g(i)" not in names:
        source = source.each(lambda block: _with_sum(block, spec))
    columns = []
    for column in source.head.columns:
        units = (unit for key, unit in publisher.units.items() if re.fullmatch(key, column.name))
        columns.append(replace(column, known_unit=next(units, "")))
    keys, usual = dict(publisher.keys), publisher.columns.get(wanted)
    if getattr(spec, "match", None) and any(usual in (c.name, c.stem) for c in columns):
        keys["column"] = usual
    unset = {key: value for key, value in keys.items() if getattr(spec, key, "") is None}
    head = replace(source.head, columns=columns, format=publisher.name, zone=publisher.zone)
    return replace(source, head=head), spec.model_copy(update=unset)


def _with_sum(block: Sheet, spec: SeriesFile) -> Sheet:
    """PVGIS gives the irradiance on the panel either whole, or as its three parts."""
    parts = [column for column in block.columns if column.name in _PVGIS_PARTS]
    mark = decimal_mark(block, parts, [], spec) or "."
    whole = pa.array(sum(read_numbers(block, part, mark) for part in parts))
    return replace(block, columns=[*block.columns, Column("G(i)", len(block.columns) + 1, whole)])
