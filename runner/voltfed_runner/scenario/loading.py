"""From what a user names, and any overrides, to a checked Scenario."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed.text import read_text
from voltfed_runner.feeders.bundled import bundled_scenarios
from voltfed_runner.scenario.model import Scenario

MOST_BYTES = 10_000_000
_PATH_KEY = re.compile(
    r"feeder\.master|control\.model|profiles\W\d+\W+meters|(?!federation).*\Wfile"
)
_EITHER = {"count": "roots", "roots": "count", "master": "name", "name": "master"}

ScenarioSource = str | Path | Mapping[str, Any] | Scenario


def load_scenario(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario from a TOML file, a bundled scenario's name, a .dss master file or a mapping.

    `overrides` maps dotted keys, such as ``control.gradient`` or ``devices.0.weight``, to values.
    A model or profile that they name is sought beside the scenario, then in the working folder.
    """
    data, folder, origin = _read(source)
    for key, value in (overrides or {}).items():
        if _PATH_KEY.fullmatch(key) and isinstance(value, str | Path):
            value = _locate(value, folder)
        _override(data, key, copy.deepcopy(value))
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
            (overrides[key],) = tomllib.loads(f"value = {text}").values()
        except (ValueError, RecursionError):
            overrides[key] = text
    return overrides


def _locate(path: str | Path, folder: Path) -> str | Path:
    here = os.path.exists(path) and not os.path.exists(folder / path)
    return os.path.abspath(path) if here else path


def _read(source: ScenarioSource) -> tuple[dict[str, Any], Path, str]:
    if isinstance(source, Scenario):
        return source.model_dump(mode="json", exclude_unset=True), Path.cwd(), "scenario"
    if isinstance(source, Mapping):
        return copy.deepcopy(dict(source)), Path.cwd(), "scenario"
    path, bundled = Path(source), bundled_scenarios()
    if not os.path.isfile(path):
        if str(source).lower() not in bundled:
            hint = suggestion(str(source), bundled) or f"; those are {', '.join(bundled)}"
            raise InputError(f"{str(source)!r} is neither a file nor a bundled scenario{hint}")
        path = bundled[str(source).lower()]
    if path.suffix.lower() == ".dss":
        return {"feeder": {"master": path.name}}, path.absolute().parent, str(source)
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(f"{path} has {size:,} bytes; a scenario may have {MOST_BYTES:,}")
    text = read_text(path)
    try:
        return tomllib.loads(text), path.absolute().parent, str(source)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_toml_hint(error, text)}") from None


def _toml_hint(error: Exception, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if re.search("escape|hex value", str(error), re.IGNORECASE):
        return "; write a Windows path in single quotes, or with forward slashes"
    if re.search(r"(?im)^\s*new\s+\S*circuit\.", text):
        return "; an OpenDSS model's name must end in .dss, or be given as feeder.master"
    if re.search("[\u2018\u2019\u201c\u201d\u00a0]", line):
        return "; the line has curly quotes or a no-break space, as word processors write them"
    if re.search(r"=\s*\d+,\d", line):
        return "; write numbers with a decimal point"
    if re.search(r"=\s*(?!true|false)\d*[A-Za-z]", line):
        return '; write text and times in quotes, as in "15min", and true or false in lower case'
    return ""


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *path, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    table: Any = data
    try:
        for part, following in zip(path, [*path, last][1:], strict=True):
            if isinstance(table, list):
                table = table[int(part)]
            else:
                table = table.setdefault(part, [] if following.isdigit() else {})
        table[int(last) if isinstance(table, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        hint = "; name an entry of a list by its number, as in devices.0.weight"
        raise InputError(f"--set {key}: the scenario has no such place{hint}") from None
    if path in (["regions"], ["feeder"]) and last in _EITHER:
        table.pop(_EITHER[last], None)


def _problems(error: ValidationError) -> Iterator[str]:
    for problem in error.errors():
        place, table = _place(problem["loc"], problem["type"] == "extra_forbidden")
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            text = f"unknown key{_key_hint(place, table)}"
        elif problem["type"] == "missing":
            text = "this is required"
        elif problem["type"] == "model_type":
            text = "this must be a table"
        elif problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
            text = f"this must be a list of tables: write [[{key}]]"
        elif problem["type"] in ("tuple_type", "list_type"):
            text = f"this must be a list in square brackets, not {problem['input']!r:.60}"
        elif problem["type"] == "too_long":
            most, count = problem["ctx"]["max_length"], len(problem["input"])
            text = f"{count:,} entries are more than the limit of {most:,}"
        elif problem["type"] == "path_type":
            text = f"this must be a path in quotes, not {problem['input']!r:.60}"
        elif problem["type"] != "value_error":
            text = f"{text.replace('Input should', 'must')}, not {problem['input']!r:.60}"
        yield f"{key}: {text}" if key else text


def _place(
    location: tuple[int | str, ...], ends_unknown: bool
) -> tuple[list[int | str], type[BaseModel] | None]:
    """The keys of an error's location, and the table that they lead into.

    Where a key takes several forms, Pydantic puts the form's name among them. That is left out.
    """
    place: list[int | str] = []
    model: type[BaseModel] | None = Scenario
    for at, part in enumerate(location, 1):
        if model and isinstance(part, str) and part in keys_of(model):
            model = table_of(keys_of(model)[part].annotation)
        elif model and isinstance(part, str) and not (ends_unknown and at == len(location)):
            continue
        place.append(part)
    return place, model


def _key_hint(place: list[int | str], model: type[BaseModel] | None) -> str:
    """The closest key of the same table, or else the table that has this key."""
    key = str(place[-1])
    homes = [
        f"{name}.{key}"
        for name, field in Scenario.model_fields.items()
        if key in getattr(table_of(field.annotation), "model_fields", ())
    ]
    known = keys_of(model) if model else {}
    close = suggestion(key, known)
    if homes and (not close or len(place) == 1):
        return f"; did you mean {homes[0]!r}?"
    return close or (f"; the keys here are {', '.join(known)}" if known else "")


def keys_of(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """A table's fields, as a scenario names them."""
    return {field.alias or name: field for name, field in model.model_fields.items()}


def table_of(annotation: Any) -> type[BaseModel] | None:
    """The model inside a field's type, such as ``Time | None`` or ``tuple[Devices, ...]``."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(table_of, get_args(annotation))), None)
