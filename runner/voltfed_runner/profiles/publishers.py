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
    signature: str
    """Found in the file's format and its headings, in lower case and each followed by a bar."""
    keys: Mapping[str, Any] = {}
    zone: str | None = None
    units: Mapping[str, str] = {}
    """By a pattern of headings."""
    columns: Mapping[str, str] = {}
    """The usual one for each thing that may be wanted."""


_CET, _NEM_TIME, _SUN = "Europe/Brussels", "Etc/GMT-10", "W/m2"
_ENDS, _INSIDE = {"time_marks": "end"}, {"time_marks": "inside"}
_GHI = {"multiplier": "ghi"}
_PVGIS_PARTS = ("gb(i)", "gd(i)", "gr(i)")

PUBLISHERS = (
    Publisher("ENTSO-E", r"\|mtu \(cet\)\|", {"date_order": "dmy"}, _CET),
    Publisher("ENTSO-E", r"\|mtu \(", {"date_order": "dmy"}),
    Publisher(
        "AEMO", r"\|settlementdate\|(.*\|)?(rrp|totaldemand)\|",
        _ENDS | {"time_column": "settlementdate"}, _NEM_TIME,
        {"rrp": "$/MWh", "totaldemand": "MW"}, {"price": "rrp", "kw": "totaldemand"},
    ),
    Publisher(
        "Nord Pool", r"\|delivery start \(cet\)\|delivery end \(cet\)\|", {"date_order": "dmy"},
        _CET, {r".*price \([a-z]{3}\)": "price per MWh"},
    ),
    Publisher(
        "Nord Pool", r"\|hours\|sys\|", {"date_order": "dmy"}, _CET,
        {r"(?!date|hours).+": "price per MWh"},
    ),
    Publisher("TMY3", r"\|time \(hh:mm\)\|etr \(", _ENDS, columns=_GHI),
    Publisher("EPW", r"^epw\|", _ENDS, columns=_GHI),
    Publisher(
        "NSRDB", r"\|year\|month\|day\|hour\|minute\|(.*\|)?dni\|", _INSIDE,
        units={"(clearsky )?(ghi|dni|dhi)": _SUN}, columns=_GHI,
    ),
    Publisher(
        "PVGIS", r"\|time\|(.*\|)?h_sun\|", _INSIDE, "UTC",
        {"p": "W", r"g[bdr]?\(i\)": _SUN}, {"multiplier": "g(i)", "kw": "p"},
    ),
    Publisher(
        "PVGIS", r"\|time\(utc\)\|(.*\|)?g\(h\)\|", units={r"g[bd]?\([hn]\)": _SUN},
        columns={"multiplier": "g(h)"},
    ),
    Publisher(
        "PVWatts", r"\|plane of array irradiance.*\|ac system output",
        columns={"multiplier": "plane of array irradiance", "kw": "ac system output"},
    ),
    Publisher("NEM12", r"^nem12\|", {"meter_column": "nmi"}, _NEM_TIME),
    Publisher("Green Button", r"^green button\|", {"meter_column": "meter"}),
    Publisher(
        "ACN", r"^(?=.*\|donechargingtime\|)(?=.*\|kwhdelivered\|)(?=.*\|disconnecttime\|)",
        columns={"arrival": "connectiontime", "departure": "disconnecttime", "kwh": "kwhdelivered"},
    ),
)  # fmt: skip


def publisher_of(head: Sheet) -> Publisher:
    names = "".join(f"{name}|" for name in [head.format.lower(), *(c.name for c in head.columns)])
    found = (own for own in PUBLISHERS if re.search(own.signature, names))
    return next(found, Publisher(head.format, ""))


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
