"""The cache of the kernels' machine code."""

import os
import subprocess
import sys

import pytest

from voltfed.control.kernels import compiled


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """An empty cache in `tmp_path`, and a list of the compilations since. Compiling takes seconds,
    so each hands over the code that this machine's cache gave."""
    seen, read, write = [], compiled._read, compiled._write
    with monkeypatch.context() as spy:
        spy.setattr(compiled, "_read", lambda path: seen.append(read(path)) or seen[-1])
        spy.setattr(compiled, "_write", lambda *given: seen.append(write(*given)) or seen[-1])
        compiled._load.__wrapped__()
    calls = []
    monkeypatch.setattr(compiled, "_compile", lambda *_: calls.append(1) or seen[-1])
    monkeypatch.setenv("VOLTFED_CACHE", str(tmp_path / "cache"))
    return calls


def load():
    """As a new process would."""
    _, kernels = compiled._load.__wrapped__()
    assert all(kernels.values())


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_missing_or_damaged_cache_is_made_again_once(compilations, tmp_path, damage):
    load()
    load()
    (path,) = (tmp_path / "cache").iterdir()
    assert len(compilations) == 1
    sound = path.read_bytes()
    path.write_bytes(damage(sound))
    load()
    load()
    assert (len(compilations), path.read_bytes()) == (2, sound)


def test_without_a_cache_that_can_be_written_each_process_compiles(compilations, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    load()
    load()
    assert len(compilations) == 2


def test_other_settings_or_another_version_of_numba_get_code_of_their_own(
    compilations, monkeypatch
):
    load()
    monkeypatch.setenv("NUMBA_OPT", "0")
    load()
    monkeypatch.delenv("NUMBA_OPT")
    load()
    assert len(compilations) == 2
    monkeypatch.setattr(compiled.metadata, "version", lambda _: "0.1")
    load()
    assert len(compilations) == 3


def test_a_run_works_with_numba_s_compiler_turned_off(tmp_path):
    script = "from voltfed_runner import run; print(run('ieee13').status)"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "VOLTFED_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout == "converged\n", done.stderr
