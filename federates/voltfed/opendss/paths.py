"""Find the files that a model names as Windows would, and copy them."""

import json
import os
import re
import shutil
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from voltfed.errors import InputError
from voltfed.text import read_text

_WINDOWS_ROOT = re.compile(r"[A-Za-z]:/*|//+")
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp932", "cp936", "cp949")


class ModelPaths:
    """Resolves the paths in one model, and remembers what they led to."""

    def __init__(self, master: Path) -> None:
        self.master = master
        self.files = {master: None}  # an ordered set
        self._folders = {master.parent}  # all that a path has passed through
        self._absolute: dict[str, Path] = {}
        self._listings: dict[Path, list[str]] = {}
        self._moved = _read_moved(master)

    def find(self, written: str, folder: Path, *, is_folder: bool = False) -> Path | None:
        """What `written` means to a script that runs in `folder`, if there is such a thing."""
        text = written.strip().replace("\\", "/")
        absolute = bool(_WINDOWS_ROOT.match(text)) or text.startswith("/")
        for start, parts in self._readings(text, folder):
            trail = self._walk(start, parts)
            if trail and (os.path.isdir if is_folder else os.path.isfile)(found := trail[-1]):
                if absolute:
                    self._absolute[text] = found
                self._folders.update(trail[:-1] if not absolute else [])
                if is_folder:
                    self._folders.add(found)
                else:
                    self.files[found] = None
                return found
        return None

    def copy(self, out_dir: Path) -> Path:
        """Copy the files with their layout, so that every relative path still holds.

        Where an absolute path now leads is written down beside the new master.
        """
        folders = self._folders | {file.parent for file in self.files}
        levels = zip(*map(_parts, folders), strict=False)
        shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))

        def moved(path: Path) -> Path:
            return out_dir.joinpath(*_parts(path)[shared:])

        master = moved(self.master)
        try:
            for file in self.files:
                if moved(file).exists() and any(map(moved(file).samefile, self.files)):
                    raise InputError(f"{out_dir}: a copy here would overwrite the model's {file}")
            for folder in folders:
                moved(folder).mkdir(parents=True, exist_ok=True)
            for file in self.files:
                shutil.copyfile(file, moved(file))
            _moved_list(master).unlink(missing_ok=True)
            if self._absolute:
                places = {
                    text: Path(os.path.relpath(moved(path), master.parent)).as_posix()
                    for text, path in self._absolute.items()
                }
                _moved_list(master).write_text(json.dumps(places, indent=1), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{out_dir}: the model cannot be copied here: {error}") from None
        return master

    def _readings(self, text: str, folder: Path) -> Iterator[tuple[Path, list[str]]]:
        """Where a path may start and the names that follow, the likeliest first."""
        if text in self._moved:
            yield self.master.parent, self._moved[text].split("/")
            return
        root = _WINDOWS_ROOT.match(text)
        if anchor := Path(text).anchor:
            yield folder / anchor, list(Path(text).parts[1:])
        elif not root:
            yield folder, text.split("/")
        if root:  # a path on the author's computer: its end may still fit around the script
            parts = [part for part in text[root.end() :].split("/") if part]
            for skipped in range(len(parts)):
                yield folder, parts[skipped:]
                if skipped < len(parts) - 1:
                    yield from ((parent, parts[skipped:]) for parent in folder.parents)

    def _walk(self, start: Path, parts: list[str]) -> list[Path] | None:
        """Each path on the way from `start`. As on Windows, "a/.." needs no folder "a"."""
        trail = [start]
        for part in Path(os.path.normpath("/".join(filter(None, parts)))).parts:
            step = trail[-1].parent if part == ".." else self._entry(trail[-1], part)
            if step is None:
                return None
            trail.append(step)
        return trail

    def _entry(self, folder: Path, name: str) -> Path | None:
        if os.path.exists(folder / name):
            return folder / name
        if folder not in self._listings:
            self._listings[folder] = []
            with suppress(OSError):
                self._listings[folder] = sorted(os.listdir(folder))
        for spelling in map(_folded, _spellings(name)):
            found = [entry for entry in self._listings[folder] if _folded(entry) == spelling]
            if len(found) > 1:
                raise InputError(f'"{name}" could be {" or ".join(found)} in {folder}')
            if found:
                return folder / found[0]
        return None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower().rstrip(". ")


def _spellings(name: str) -> Iterator[str]:
    """The name, and then what its bytes say in other code pages than the one it was read in."""
    yield name
    if name.isascii():
        return
    data = b"".join(c.encode("latin-1" if c <= "\xff" else "cp1252", "replace") for c in name)
    for code_page in _CODE_PAGES:
        yield data.decode(code_page, "replace")
    yield data.decode("utf-8", "surrogateescape")  # an archive unpacked with its names as bytes


def _parts(path: Path) -> list[str]:
    return [re.sub(r"\W", "", path.drive), *path.parts[1:]]


def _moved_list(master: Path) -> Path:
    return master.with_name(master.name + ".paths.json")


def _read_moved(master: Path) -> dict[str, str]:
    if not os.path.isfile(path := _moved_list(master)):
        return {}
    with suppress(ValueError):
        places = json.loads(read_text(path))
        if isinstance(places, dict) and all(isinstance(place, str) for place in places.values()):
            return places
    raise InputError(f"{path}: this list of the model's files is damaged; copy the model again")
