"""Settings of the process that runs the tests."""

import gc
import os

import pytest

from voltfed.collection import collect_seldom

# Tests import HELICS, but use it only in other processes, so the launcher may fork.
os.environ.setdefault("VOLTFED_FORK", "1")
# The workers already fill the cores, and BLAS's idle threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
collect_seldom()


@pytest.fixture(scope="module", autouse=True)
def _short_collections():
    """What is alive between modules is mostly imports, which no later collection need walk."""
    gc.collect()
    gc.freeze()
