"""The kernels as machine code. Numba compiles them once for each machine, and keeps the code."""

import ctypes
import hashlib
import inspect
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.cache import cache_dir
from voltfed.kernels import discs, inequalities, sparse

KERNELS: tuple[Callable[..., int], ...] = (
    *(sparse.analyse, sparse.locate, sparse.multiply),
    *(sparse.eliminate, sparse.forward, sparse.backward, sparse.invert),
    *(inequalities.linearise_rows, inequalities.step_rows),
    *(discs.linearise_discs, discs.step_discs),
)
"""In their machine code each array is a bare pointer. So they only index: no slices, no lengths."""
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_C_TYPES: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}


def address(array: np.ndarray) -> int:
    """What a kernel takes for an array, which must be contiguous and outlive the call."""
    return array.__array_interface__["data"][0]


def warm_up() -> None:
    """Compile the kernels if they are not cached, so that processes started later need not."""
    _load()


def compiled(kernel: Callable[..., int]) -> Callable[..., int]:
    """One of `KERNELS`. It takes the `address` of each array."""
    return _load()[kernel][1]


@cache
def _load() -> dict[Callable[..., int], tuple[Any, Callable[..., int]]]:
    """For each kernel, Numba's object that owns its code, and the function that calls it."""
    import numba.extending

    for helper in (*inequalities.HELPERS, *discs.HELPERS):
        numba.extending.register_jitable(forceinline=True, **_OPTIONS)(helper)
    folder = _cache_folder()
    with _configured(numba.config, CACHE_DIR=str(folder), DISABLE_JIT=False):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            return {kernel: _compile(kernel, is_kept=True) for kernel in KERNELS}
        except Exception:  # The cache is damaged, or cannot be written.
            shutil.rmtree(folder, ignore_errors=True)
            return {kernel: _compile(kernel, is_kept=False) for kernel in KERNELS}


def _compile(kernel: Callable[..., int], is_kept: bool) -> tuple[Any, Callable[..., int]]:
    from numba import cfunc, types

    kinds = [part.annotation for part in inspect.signature(kernel).parameters.values()]
    pointers: dict[Any, Any] = {
        Ints: types.CPointer(types.int64),
        Floats: types.CPointer(types.float64),
    }
    known = {int: types.int64, float: types.float64, **pointers}
    code: Any = cfunc(types.int64(*map(known.get, kinds)), cache=is_kept, **_OPTIONS)(kernel)
    arguments = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in kinds)
    return code, ctypes.CFUNCTYPE(ctypes.c_int64, *arguments)(code.address)


def _cache_folder() -> Path:
    """Numba's cache tells its versions and the processors apart. It does not notice its own
    settings, such as NUMBA_OPT, nor a change to a helper in another file."""
    files = [Path(str(module.__file__)) for module in (sparse, inequalities, discs)]
    files += [Path(__file__), *Path().glob(".numba_config.yaml")]
    variables = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    identity = repr((variables, [file.read_bytes() for file in files]))
    return cache_dir() / f"kernels-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"


@contextmanager
def _configured(config: Any, **settings: object) -> Iterator[None]:
    """For the block alone, as the user's program may use Numba too. The compiler cannot be turned
    off, since the kernels cannot run as Python on bare addresses."""
    before = {name: getattr(config, name) for name in settings}
    vars(config).update(settings)
    try:
        yield
    finally:
        vars(config).update(before)
