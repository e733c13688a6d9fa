"""Write feeder files so that no reader sees half of one and no user's model is lost."""

import tempfile
from pathlib import Path

from voltfed.errors import InputError
from voltfed.moving import move_into_place

MARK = "! Written by voltfed:"  # starts every master that may be written over


def write_whole(path: Path, content: bytes) -> None:
    """Create or replace the file in one step."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            draft.write_bytes(content)
            move_into_place(draft, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def title_of(master: Path) -> str | None:
    """The title that `write_master` gave the file, or None if there is no such file.

    A file that came from elsewhere is refused, because the caller is about to replace it.
    """
    try:
        with master.open(encoding="utf-8", errors="replace") as file:
            first_line = file.readline()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot write {master}: {error.strerror}") from error
    if not first_line.startswith(MARK):
        raise InputError(f"{master} exists and is another model: choose another folder")
    return first_line.removeprefix(MARK).strip()


def write_master(master: Path, title: str, commands: list[str]) -> Path:
    """Write an OpenDSS script, over nothing but an earlier one with the same title."""
    if title_of(master) not in (None, title):
        raise InputError(f"{master} exists and is another model: choose another folder")
    write_whole(master, "\n".join([f"{MARK} {title}", *commands, ""]).encode())
    return master
