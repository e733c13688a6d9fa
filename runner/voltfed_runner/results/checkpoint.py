"""checkpoint.npz, and whether a run may go on from it."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from voltfed.arrays import Checkpoint
from voltfed.errors import InputError
from voltfed_runner.results import folder
from voltfed_runner.results.files import json_data, read_json, replacing
from voltfed_runner.scenario.loading import table_of
from voltfed_runner.scenario.model import Scenario

_START_OVER = "use --force to start over"


class Stored(NamedTuple):
    """The content of a checkpoint: three groups of arrays by name."""

    grid: Checkpoint
    """What the grid asked to keep."""
    writer: Checkpoint
    """The writer's running totals."""
    files: Checkpoint
    """A CSV file's length in bytes, or a stream's number of parts and their bytes."""


def save(out: Path, stored: Stored) -> None:
    arrays: dict[str, Any] = {"format": np.array(folder.FORMAT)}
    for group, members in stored._asdict().items():
        arrays.update({f"{group}/{name}": np.asarray(value) for name, value in members.items()})
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"a checkpoint holds plain arrays, but {name} holds Python objects")
    with replacing(out / folder.CHECKPOINT) as file:
        np.savez(file, **arrays)


def load_checkpoint(out: Path, scenario: dict[str, Any]) -> Checkpoint | None:
    """The grid's state at the last checkpoint in `out`, or None if the run reached none.

    Raises InputError if `out` holds a finished run, or one of another scenario.
    """
    stored = load(out, scenario)
    return stored.grid if stored else None


def load(out: Path, scenario: dict[str, Any]) -> Stored | None:
    """As `load_checkpoint`, with the writer's share too."""
    if not (out / folder.SUMMARY).exists():
        folder.require_no_result(out)
        return None
    status = folder.read_summary(out)["status"]
    if status != "failed":
        raise InputError(f"cannot resume {out}: its run has finished ({status}); {_START_OVER}")
    path = out / folder.CHECKPOINT
    if path.exists() or (out / folder.SCENARIO).exists():
        ignored = {"federation": None}
        before, now = (
            _with_defaults(table, Scenario) | ignored
            for table in (read_json(out / folder.SCENARIO), json_data(scenario))
        )
        if change := _difference(before, now, ""):
            raise InputError(f"cannot resume {out}: {change}; {_START_OVER}")
    if not path.exists():
        return None
    stored = _read(path)
    for name, extent in stored.files.items():
        if not _is_whole(out, name, extent):
            place = out / name if name.endswith(".csv") else out / folder.PARQUET / name
            raise InputError(f"cannot resume: {place} has lost data; {_START_OVER}")
    return stored


def _read(path: Path) -> Stored:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            folder.check_format(archive["format"].item(), path)
            groups: dict[str, Checkpoint] = {group: {} for group in Stored._fields}
            for key in archive.files:
                if key != "format":
                    group, _, name = key.partition("/")
                    groups[group][name] = archive[key]
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        NotImplementedError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"cannot resume: {path} is damaged ({error}); {_START_OVER}") from error
    return Stored(**groups)


def _is_whole(out: Path, name: str, extent: np.ndarray) -> bool:
    if name.endswith(".csv"):
        return (out / name).is_file() and (out / name).stat().st_size >= int(extent)
    count, size = extent
    kept = folder.parts(out, name)[:count]
    return len(kept) == count and sum(path.stat().st_size for path in kept) == size


def _with_defaults(data: Any, model: type[BaseModel] | None) -> Any:
    """A stored table of `model`, with today's default for each key that is newer than it."""
    if model and isinstance(data, list):
        return [_with_defaults(entry, model) for entry in data]
    if not (model and isinstance(data, dict)):
        return data
    filled = dict(data)
    for key, field in model.model_fields.items():
        if key in data:
            filled[key] = _with_defaults(data[key], table_of(field.annotation))
        elif not field.is_required():
            default = field.get_default(call_default_factory=True, validated_data=data)
            filled[key] = json_data(to_jsonable_python(default))
    return filled


def _difference(before: Any, now: Any, key: str) -> str | None:
    """In words, the first place where two pieces of JSON data differ."""
    if before == now:
        return None
    if isinstance(before, dict) and isinstance(now, dict):
        pairs = [(f"{key}.{k}".lstrip("."), before.get(k), now.get(k)) for k in before | now]
    elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        pairs = [(f"{key}[{i}]", before[i], now[i]) for i in range(len(now))]
    else:
        return f"the scenario's {key} was {json.dumps(before):.80} and is now {json.dumps(now):.80}"
    return next(filter(None, (_difference(old, new, name) for name, old, new in pairs)), None)
