"""Python's garbage collector, in a process that voltfed has to itself."""

import atexit
import gc

_NEW_OBJECTS = 100_000
"""Between collections. At Python's own 700 they take a sixth of importing and reading a model."""


def collect_seldom() -> None:
    """Also skips the last collection: the process's memory is about to be freed anyway."""
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)
