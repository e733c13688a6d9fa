"""Replacing a file that Windows holds for another program."""

import sys
from pathlib import Path

import pytest

from voltfed import moving
from voltfed.errors import RunError
from voltfed_runner.results.files import write_text


def held_for(monkeypatch, attempts):
    replace, refusals = Path.replace, iter(range(attempts))

    def unless_held(draft, path):
        if next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", unless_held)
    monkeypatch.setattr(sys, "platform", "win32")


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, monkeypatch):
    held_for(monkeypatch, 3)
    write_text(tmp_path / "summary.json", "new")
    assert (tmp_path / "summary.json").read_text() == "new"


def test_a_file_that_stays_held_is_named_and_kept(tmp_path, monkeypatch):
    (tmp_path / "voltages.csv").write_text("old")
    held_for(monkeypatch, 10**6)
    monkeypatch.setattr(moving, "PATIENCE_S", 0.1)
    with pytest.raises(RunError, match=r"voltages.csv: Access is denied; close any program"):
        write_text(tmp_path / "voltages.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
