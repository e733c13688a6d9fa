"""The files that a scenario names: every key whose type is Path, and the source of each own `kind`.

The `[federation]` table is left out. Its files belong to other programs and other scenarios.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

Table = TypeVar("Table", bound=BaseModel)


def input_files(scenario: BaseModel) -> dict[str, Path]:
    """Each file, by its key, such as ``profiles[0].file``."""
    found: dict[str, Path] = {}
    _mapped(scenario, "", found.setdefault)
    return found


def with_paths(scenario: Table, lead: Callable[[Path], Path]) -> Table:
    """The same scenario with `lead(path)` in place of each of its `input_files`."""
    return _mapped(scenario, "", lambda _, path: lead(path))


def _mapped(value: Any, key: str, lead: Callable[[str, Path], Path]) -> Any:
    if isinstance(value, Path):
        return lead(key, value)
    if isinstance(value, str) and key.endswith(".kind"):
        source, _, name = value.rpartition(":")
        return f"{lead(key, Path(source))}:{name}" if source.endswith(".py") else value
    if isinstance(value, tuple):
        return tuple(_mapped(item, f"{key}[{k}]", lead) for k, item in enumerate(value))
    if isinstance(value, BaseModel) and key != "federation":
        new = {name: _mapped(item, f"{key}.{name}".lstrip("."), lead) for name, item in value}
        # Only what differs is given, so that keys which were left out still count as unset.
        return value.model_copy(update={name: new[name] for name, old in value if new[name] != old})
    return value
