"""Digests of the files that a study reads, so that one result folder never mixes two studies."""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from voltfed.arrays import Checkpoint
from voltfed.errors import InputError
from voltfed.text import MAX_STREAMED_BYTES, check_file
from voltfed_runner.results.checkpoint import INPUTS_KEY, START_OVER
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.scenario.paths import input_files

_MOST_NAMED = 5


def digest_inputs(
    scenario: Scenario, model_files: Iterable[Path], believed_files: Iterable[Path] = ()
) -> dict[str, str]:
    """The SHA-256 of each file, by a name that is the same for its copy in a built folder.

    Each model's files begin with its master. A file that cannot be read is left out: its reader
    says why.
    """
    files: dict[str, Path] = {}
    for key, model in (
        ("feeder", list(model_files)),
        ("control.model", list(believed_files)),
    ):
        files |= {f"{_relative(path, model[0].parent)} ({key})": path for path in model}
    for key, path in input_files(scenario).items():
        if key not in ("feeder.master", "control.model"):
            files[f"{path.name} ({key})"] = path
    digests = {}
    for name, path in files.items():
        with suppress(InputError, OSError):
            check_file(path, MAX_STREAMED_BYTES)
            with path.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def require_unchanged(inputs: dict[str, str], checkpoint: Checkpoint | None) -> None:
    """Refuse a checkpoint that was made from other files. One without digests passes."""
    if checkpoint is None or INPUTS_KEY not in checkpoint:
        return
    before = json.loads(checkpoint[INPUTS_KEY].item())
    if list(before.values()) == list(inputs.values()):  # The same content, under any names.
        return
    changes = [
        f"{name} {'has changed' if name in inputs else 'is gone'}"
        if name in before
        else f"{name} is new"
        for name in before | inputs
        if before.get(name) != inputs.get(name)
    ]
    if changes:
        more = len(changes) - _MOST_NAMED
        listed = ", ".join(changes[:_MOST_NAMED]) + (f", and {more} more" if more > 0 else "")
        raise InputError(
            f"cannot resume: since the run began, {listed}; put back what it read, or {START_OVER}"
        )


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return path.name
