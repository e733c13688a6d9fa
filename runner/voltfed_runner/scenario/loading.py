"""From what a user names, and any overrides, to a checked Scenario."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed.text import read_text
from voltfed_runner.feeders.bundled import bundled_scenarios
from voltfed_runner.scenario.model import Scenario

MOST_BYTES = 10_000_000
_EITHER = {"count": "roots", "roots": "count", "master": "name", "name": "master"}

ScenarioSource = str | Path | Mapping[str, Any] | Scenario


def load_scenario(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario from a TOML file, a bundled scenario's name, a .dss master file or a mapping.

    `overrides` maps dotted keys, such as ``control.gradient`` or ``devices.0.weight``, to values.
    """
    data, folder, origin = _read(source)
    for key, value in (overrides or {}).items():
        _override(data, key, value)
    try:
        return Scenario.model_validate(data).anchored(folder)
    except ValidationError as error:
        lines = "\n".join(_problems(error)).splitlines()
        raise InputError("\n".join(f"{origin}: {line}" for line in lines)) from None
    except (ValueError, OSError, RuntimeError) as error:
        raise InputError(f"{origin}: a path cannot be used: {error}") from None


def parse_overrides(assignments: list[str]) -> dict[str, Any]:
    """``key=value`` texts as overrides. A value is TOML if it can be, and else plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set {assignment!r}: write key=value, as in control.method=none")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            overrides[key] = text
    return overrides


def _read(source: ScenarioSource) -> tuple[dict[str, Any], Path, str]:
    if isinstance(source, Scenario):
        return source.model_dump(mode="json", exclude_unset=True), Path.cwd(), "scenario"
    if isinstance(source, Mapping):
        return copy.deepcopy(dict(source)), Path.cwd(), "scenario"
    path, bundled = Path(source), bundled_scenarios()
    if not path.is_file():
        if str(source).lower() not in bundled:
            hint = suggestion(str(source), bundled) or f"; those are {', '.join(bundled)}"
            raise InputError(f"{source} is neither a file nor a bundled scenario{hint}")
        path = bundled[str(source).lower()]
    if path.suffix.lower() == ".dss":
        return {"feeder": {"master": path.name}}, path.absolute().parent, str(source)
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(f"{path} has {size:,} bytes; a scenario may have {MOST_BYTES:,}")
    try:
        return tomllib.loads(read_text(path)), path.absolute().parent, str(source)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ""
        if re.search("escape|hex value", str(error), re.IGNORECASE):
            hint = "; write a Windows path in single quotes, or with forward slashes"
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *path, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    table: Any = data
    try:
        for part in path:
            table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
        table[int(last) if isinstance(table, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        hint = "; name an entry of a list by its number, as in devices.0.weight"
        raise InputError(f"--set {key}: the scenario has no such place{hint}") from None
    if path in (["regions"], ["feeder"]) and last in _EITHER:
        table.pop(_EITHER[last], None)


def _problems(error: ValidationError) -> Iterator[str]:
    for problem in error.errors():
        place = problem["loc"]
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            text = f"unknown key{_key_hint(place)}"
        elif problem["type"] == "missing":
            text = "this is required"
        elif problem["type"] == "model_type":
            text = "this must be a table"
        elif problem["type"] == "tuple_type":
            text = f"this must be a list; for a list of tables, write [[{key}]]"
        elif problem["type"] != "value_error":
            text = f"{text.replace('Input should', 'must')}, not {problem['input']!r:.60}"
        yield f"{key}: {text}" if key else text


def _key_hint(place: tuple[int | str, ...]) -> str:
    """The closest key of the same table, or else the table that has this key."""
    model: type[BaseModel] | None = Scenario
    for part in place[:-1]:
        if isinstance(part, str) and model:
            model = table_of(model.model_fields[part].annotation)
    key = str(place[-1])
    homes = [
        f"{name}.{key}"
        for name, field in Scenario.model_fields.items()
        if key in getattr(table_of(field.annotation), "model_fields", ())
    ]
    close = suggestion(key, model.model_fields if model else ())
    return close or (f"; did you mean {homes[0]!r}?" if homes else "")


def table_of(annotation: Any) -> type[BaseModel] | None:
    """The model inside a field's type, such as ``Time | None`` or ``tuple[Devices, ...]``."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(table_of, get_args(annotation))), None)
