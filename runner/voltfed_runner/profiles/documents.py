"""JSON records and Green Button's XML, as plain tables. A row is a record or a reading."""

import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import pyarrow as pa

from voltfed.errors import InputError
from voltfed.text import read_text
from voltfed_runner.profiles.sheet import Sheet, made_sheet
from voltfed_runner.scenario.profiles import TableFile

MOST_DEPTH = 3
"""At which a JSON document's list of records is looked for."""

# The codes of NAESB's ESPI, which Green Button follows.
_UNITS = {"72": "Wh", "38": "W", "73": "varh", "63": "var"}
_DIRECTIONS = {"1": "import", "19": "export", "4": "net", "2": "lagging", "3": "leading"}


def open_json(spec: TableFile) -> Sheet:
    """The longest list of objects, less their nested members, or object of lists."""
    try:
        document = json.loads(read_text(spec.file, spec.encoding), parse_float=str, parse_int=str)
    except json.JSONDecodeError as error:
        raise InputError(f"{spec.file}, line {error.lineno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{spec.file}: the JSON is nested too deeply") from None
    records = max(_lists(document, MOST_DEPTH), key=len, default=[])
    keys = {key: None for record in records for key, own in record.items() if isinstance(own, str)}
    columns = {
        key: [own.strip() if isinstance(own := r.get(key), str) else "" for r in records]
        for key in keys
    }
    return made_sheet(spec.file, "JSON", columns, range(1, len(records) + 1))


def _lists(node: Any, depth: int) -> Iterator[list[dict[str, Any]]]:
    if isinstance(node, list) and all(isinstance(record, dict) for record in node):
        yield node
    elif isinstance(node, dict) and node and all(_is_column(own) for own in node.values()):
        yield [dict(zip(node, row, strict=True)) for row in zip_longest(*node.values())]
    elif isinstance(node, dict) and depth:
        for member in node.values():
            yield from _lists(member, depth - 1)


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(cell, dict | list) for cell in node)


class _Entry(NamedTuple):
    """Of the Atom feed: one resource, and the links by which it belongs to others."""

    element: Element
    own: str
    related: list[str]


def open_green_button(spec: TableFile) -> Sheet:
    """The electricity readings. Of those of one meter and channel, the finest are taken."""
    entries, streams = _entries(spec), defaultdict[tuple[str, ...], dict](dict)
    for block in entries["IntervalBlock"]:
        kind = _reading_type(spec.file, block, entries)
        unit = _UNITS.get(kind.findtext("{*}uom", "").strip())
        if len(kind) and not unit:
            continue  # gas, water or money
        direction = _DIRECTIONS.get(kind.findtext("{*}flowDirection", "").strip(), "")
        meter = block.own.lower().partition("usagepoint/")[2].partition("/")[0] or "1"
        power = kind.findtext("{*}powerOfTenMultiplier", "").strip() or "0"
        for reading in block.element.iterfind(".//{*}IntervalReading"):
            length, start, value = (
                reading.findtext(f".//{{*}}{name}", "").strip()
                for name in ("duration", "start", "value")
            )
            if not (start.isdecimal() and len(start) < 12 and (length or "0").isdecimal()):
                raise InputError(f"{spec.file}: a reading's start or duration is not in seconds")
            value = f"{value}e{power}" if value and power != "0" else value
            by_length = streams[meter, unit or "", direction]
            by_length.setdefault(int(length or 0), []).append((int(start), value))
    rows = [(*key, *reading) for key, own in streams.items() for reading in _finest(own)]
    if not rows:
        raise InputError(f"{spec.file}: this XML has no Green Button readings of electricity")
    meters, units, directions, starts, values = zip(*rows, strict=True)
    times = pa.array(np.array(starts, "datetime64[s]")).cast(pa.string())
    columns = {"meter": meters, "UOM": units, "direction": directions, "time (UTC)": times}
    return made_sheet(
        spec.file, "Green Button", columns | {"value": values}, range(1, len(rows) + 1)
    )


def _finest(by_length: dict[int, list[tuple[int, str]]]) -> list[tuple[int, str]]:
    """A day's or a bill's total may be there beside the readings that it adds up."""
    kept: list[tuple[int, str]] = []
    for length, readings in sorted(by_length.items()):
        finer = np.sort([start for start, _ in kept])
        spans = np.array([[start, start + length] for start, _ in readings])
        is_free = np.diff(np.searchsorted(finer, spans))[:, 0] == 0
        kept += [reading for reading, free in zip(readings, is_free, strict=True) if free]
    return kept


def _entries(spec: TableFile) -> dict[str, list[_Entry]]:
    text = read_text(spec.file, spec.encoding).lstrip()
    if "<!ENTITY" in text:
        raise InputError(f"{spec.file}: XML that defines entities is not read")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{spec.file}: this is no table, nor well-formed XML: {error}") from None
    found = defaultdict(list)
    for entry in root.findall(".//{*}entry") or [root]:
        links = [(k.get("rel"), k.get("href", "").rstrip("/")) for k in entry.iterfind("{*}link")]
        own = dict(links).get("self") or dict(links).get("up") or ""
        related = [href for rel, href in links if rel == "related"]
        for kind in "IntervalBlock", "MeterReading", "ReadingType":
            for element in entry.iterfind(f".//{{*}}{kind}"):
                found[kind].append(_Entry(element, own, related))
    return found


def _reading_type(path: Path, block: _Entry, entries: dict[str, list[_Entry]]) -> Element:
    """The block lies below its MeterReading, which links to it. It is empty if there is none."""
    types = entries["ReadingType"]
    for reading in entries["MeterReading"]:
        if any(f"{block.own}/".startswith(f"{href}/") for href in [reading.own, *reading.related]):
            for kind in (kind for kind in types if kind.own in reading.related):
                return kind.element
    if len(types) > 1:
        raise InputError(f'{path}: no link leads from the readings "{block.own}" to their unit')
    return types[0].element if types else Element("ReadingType")
