"""The cache of the kernels' machine code."""

import os
import subprocess
import sys

import numpy as np
import pytest

from voltfed.kernels import compiled, sparse


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Loads one small kernel as a new process would, and says whether it came from the cache."""
    monkeypatch.setenv("VOLTFED_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "KERNELS", (sparse.multiply,))

    def from_cache():
        code, multiply = compiled._load.__wrapped__()[sparse.multiply]
        arrays = np.array([0]), np.array([1]), np.array([3.0]), np.array([1.0, 2.0]), np.zeros(2)
        multiply(1, *map(compiled.address, arrays))
        assert arrays[-1].tolist() == [6, 3]
        return bool(code.cache_hits)

    return from_cache


def test_a_damaged_cache_is_made_again(load, tmp_path):
    assert [load(), load()] == [False, True]
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [load(), load(), load()] == [False, False, True]


def test_without_a_cache_that_can_be_written_each_process_compiles(load, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    assert [load(), load()] == [False, False]


def test_code_that_was_not_optimised_never_serves_an_ordinary_run(load, monkeypatch):
    monkeypatch.setenv("NUMBA_OPT", "0")
    assert not load()
    monkeypatch.delenv("NUMBA_OPT")
    assert [load(), load()] == [False, True]


@pytest.mark.slow
def test_a_run_works_with_numba_s_compiler_turned_off(tmp_path):
    script = "from voltfed_runner import run; print(run('ieee13').status)"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "VOLTFED_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout == "converged\n", done.stderr
