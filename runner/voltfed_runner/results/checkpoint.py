"""checkpoint.npz, and whether a run may go on from it."""

import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, TypeAdapter

from voltfed.arrays import Checkpoint
from voltfed.errors import InputError
from voltfed_runner.results import folder
from voltfed_runner.results.files import json_data, read_json, replacing, sync
from voltfed_runner.scenario.loading import table_of
from voltfed_runner.scenario.model import Scenario

START_OVER = "use --force to start over"
INPUTS_KEY = "input_digests"
"""The entry of a loaded checkpoint that holds the run's digests of its input files, as JSON."""


class Stored(NamedTuple):
    """The content of a checkpoint: three groups of arrays by name."""

    grid: Checkpoint
    """What the grid asked to keep."""
    writer: Checkpoint
    """The writer's running totals."""
    files: Checkpoint
    """A CSV file's length in bytes, or a stream's number of parts and their bytes."""


def save(out: Path, stored: Stored) -> None:
    """Replace the checkpoint, once it and the data that it counts on are on the disk itself.

    After a power cut the folder thus has either the last checkpoint or this one, with its data.
    """
    arrays: dict[str, Any] = {"format": np.array(folder.FORMAT)}
    for group, members in stored._asdict().items():
        arrays.update({f"{group}/{name}": np.asarray(value) for name, value in members.items()})
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"a checkpoint holds plain arrays, but {name} holds Python objects")
    for path in _new_data(out, stored.files):
        sync(path)
    with replacing(out / folder.CHECKPOINT, durable=True) as file:
        np.savez(file, **arrays)


def _new_data(out: Path, files: Checkpoint) -> list[Path]:
    """What `files` counts on beyond the last checkpoint's data, and then the folders of those."""
    earlier: Checkpoint = {}
    with suppress(InputError):
        earlier = _read(out / folder.CHECKPOINT, only="files").files
    paths = []
    for name, extent in files.items():
        if name.endswith(".csv"):
            paths.append(out / name)
        else:
            first = int(earlier[name][0]) if name in earlier else 0
            paths += [folder.part_path(out, name, k) for k in range(first, int(extent[0]))]
    folders = dict.fromkeys([*(path.parent for path in paths), out / folder.PARQUET, out])
    return [*paths, *filter(Path.is_dir, folders)]


def has_finished(out: Path, scenario: dict[str, Any]) -> bool:
    """Whether `out` holds a finished run. Raises InputError if that is of another scenario."""
    if not (out / folder.SUMMARY).exists() or folder.read_summary(out)["status"] == "failed":
        return False
    _require_same(out, scenario)
    return True


def stored_inputs(out: Path) -> Checkpoint:
    """The digests of the files that the run in `out` read, under INPUTS_KEY, if it has any."""
    if not (path := out / folder.INPUTS).exists():
        return {}
    if not isinstance(digests := read_json(path).get("sha256"), dict):
        raise InputError(f"cannot resume: {path} is damaged; {START_OVER}")
    return {INPUTS_KEY: np.array(json.dumps(digests))}


def load_checkpoint(out: Path, scenario: dict[str, Any]) -> Checkpoint | None:
    """The grid's state at the last checkpoint in `out`, or None if the run reached none.

    Raises InputError if `out` holds a finished run, or one of another scenario.
    """
    stored = load(out, scenario)
    return stored.grid | stored_inputs(out) if stored else None


def load(out: Path, scenario: dict[str, Any]) -> Stored | None:
    """As `load_checkpoint`, with the writer's share too."""
    if not (out / folder.SUMMARY).exists():
        folder.require_no_result(out)
        return None
    status = folder.read_summary(out)["status"]
    if status != "failed":
        raise InputError(f"cannot resume {out}: its run has finished ({status}); {START_OVER}")
    path = out / folder.CHECKPOINT
    if path.exists() or (out / folder.SCENARIO).exists():
        _require_same(out, scenario)
    if not path.exists():
        return None
    stored = _read(path)
    for name, extent in stored.files.items():
        if not _is_whole(out, name, extent):
            place = out / name if name.endswith(".csv") else out / folder.PARQUET / name
            raise InputError(f"cannot resume: {place} has lost data; {START_OVER}")
    return stored


def _require_same(out: Path, scenario: dict[str, Any]) -> None:
    """Files are known by their digests, wherever they are. A folder without any has their names."""
    stored, by_name = folder.read_scenario(out / folder.SCENARIO), not stored_inputs(out)
    before, now = (
        comparable(table, Scenario, by_name) | {"federation": None}
        for table in (stored, json_data(scenario))
    )
    if change := _difference(before, now, ""):
        raise InputError(f"cannot resume {out}: {change}; {START_OVER}")


def _read(path: Path, only: str = "") -> Stored:
    """The checkpoint, or `only` one of its groups."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            folder.check_format(archive["format"].item(), path)
            groups: dict[str, Checkpoint] = {group: {} for group in Stored._fields}
            for key in archive.files:
                if key != "format" and key.startswith(only):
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
        raise InputError(f"cannot resume: {path} is damaged ({error}); {START_OVER}") from error
    return Stored(**groups)


def _is_whole(out: Path, name: str, extent: np.ndarray) -> bool:
    if name.endswith(".csv"):
        return (out / name).is_file() and (out / name).stat().st_size >= int(extent)
    count, size = extent
    kept = folder.parts(out, name)[:count]
    return len(kept) == count and sum(path.stat().st_size for path in kept) == size


def comparable(data: Any, model: type[BaseModel] | None, by_name: bool = False) -> Any:
    """A stored table of `model`, with today's default for each key that is newer than it.

    Its files lose their folders, and their names too unless they are compared `by_name`.
    """
    if model and isinstance(data, list):
        return [comparable(entry, model, by_name) for entry in data]
    if not (model and isinstance(data, dict)):
        return data
    filled = dict(data)
    for key, field in model.model_fields.items():
        if isinstance(value := data.get(key), str) and _is_path(field.annotation):
            filled[key] = PureWindowsPath(value).name if by_name else "a file"
        elif isinstance(value, str) and key == "kind" and ".py:" in value:
            filled[key] = PureWindowsPath(value).name
        elif key in data:
            filled[key] = comparable(value, table_of(field.annotation), by_name)
        elif not field.is_required():
            default = field.get_default(call_default_factory=True)
            filled[key] = json_data(TypeAdapter(Any).dump_python(default, mode="json"))
    return filled


def _is_path(annotation: Any) -> bool:
    return annotation is Path or any(map(_is_path, get_args(annotation)))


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
