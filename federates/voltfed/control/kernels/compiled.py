"""The kernels as machine code, compiled once for each machine and kept in the user's cache.

Numba compiles them. Loading Numba takes most of a second and 100 MB in every process, even with its
own cache, so the object code is stored and later loaded by llvmlite alone.
"""

import ctypes
import hashlib
import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.cache import cache_dir
from voltfed.control.kernels import discs, inequalities, sparse

KERNELS: tuple[Callable[..., int], ...] = (
    *(sparse.analyse, sparse.locate, sparse.multiply),
    *(sparse.eliminate, sparse.forward, sparse.backward),
    *(inequalities.linearise_rows, inequalities.step_rows),
    *(discs.linearise_discs, discs.step_discs),
)
"""In their machine code each array is a bare pointer. So they only index: no slices, no lengths."""
_C_TYPES: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}


def address(array: np.ndarray) -> int:
    """What a kernel takes for an array, which must be contiguous and outlive the call."""
    return array.__array_interface__["data"][0]


def warm_up() -> None:
    """Compile the kernels if they are not cached, so that processes started later need not."""
    _load()


def compiled(kernel: Callable[..., int]) -> Callable[..., int]:
    """One of `KERNELS`. It takes the `address` of each array."""
    return _load()[1][kernel.__name__]


def _types(kernel: Callable[..., int]) -> list[Any]:
    return [part.annotation for part in inspect.signature(kernel).parameters.values()]


@cache
def _load() -> tuple[Any, dict[str, Callable[..., int]]]:
    """The engine that owns the code, and each kernel by name."""
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu, features, opt=3, jit=True)
    sources = [
        Path(str(file)).read_bytes()
        for file in (sparse.__file__, inequalities.__file__, discs.__file__, __file__)
    ]
    identity = repr((sources, cpu, features, machine.triple, llvm.llvm_version_info, _numba()))
    path = cache_dir() / f"kernels-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"
    code = _read(path) or _write(path, _compile(llvm, machine))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    functions: dict[str, Callable[..., int]] = {}
    for kernel in KERNELS:
        arguments = [_C_TYPES.get(kind, ctypes.c_void_p) for kind in _types(kernel)]
        entry = engine.get_function_address(f"voltfed_{kernel.__name__}")
        functions[kernel.__name__] = ctypes.CFUNCTYPE(ctypes.c_int64, *arguments)(entry)
    return engine, functions


def _numba() -> tuple[object, ...]:
    """Numba's version and its settings, wherever it takes them from, without loading it."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    file = Path(".numba_config.yaml")
    return metadata.version("numba"), variables, file.read_bytes() if file.is_file() else None


def _compile(llvm: Any, machine: Any) -> bytes:
    """Even with NUMBA_DISABLE_JIT, since the kernels cannot run as Python on bare addresses."""
    import numba

    was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False  # type: ignore[attr-defined]
    try:
        return machine.emit_object(_self_contained(llvm, _linked_kernels(llvm)))
    finally:
        numba.config.DISABLE_JIT = was_disabled  # type: ignore[attr-defined]


def _linked_kernels(llvm: Any) -> Any:
    import numba.extending

    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
    for helper in (*inequalities.HELPERS, *discs.HELPERS):
        numba.extending.register_jitable(forceinline=True, **options)(helper)
    whole = llvm.parse_assembly("")
    types = {
        int: numba.int64,
        float: numba.float64,
        Ints: numba.types.CPointer(numba.int64),
        Floats: numba.types.CPointer(numba.float64),
    }
    for kernel in KERNELS:
        signature = numba.int64(*(types[kind] for kind in _types(kernel)))
        function = numba.cfunc(signature, **options)(kernel)
        module = llvm.parse_assembly(function.inspect_llvm())
        module.get_function(function.native_name).name = f"voltfed_{kernel.__name__}"
        whole.link_in(module)
    return whole


def _self_contained(llvm: Any, module: Any) -> Any:
    """The `module`, with stand-ins for all that it needs of Numba and of Python. It names those
    only to report errors, and the kernels raise none."""
    from llvmlite import ir

    stand_ins = ir.Module()
    for variable in module.global_variables:
        if variable.is_declaration:
            ir.GlobalVariable(stand_ins, ir.IntType(64), variable.name).initializer = ir.IntType(
                64
            )(0)
    for function in module.functions:
        if function.is_declaration and function.name.lstrip("_").startswith(("numba", "NRT", "Py")):
            stand_in = ir.Function(stand_ins, ir.FunctionType(ir.VoidType(), []), function.name)
            ir.IRBuilder(stand_in.append_basic_block()).unreachable()
    module.link_in(llvm.parse_assembly(str(stand_ins)))
    return module


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is missing or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        digest, code = content[:32], content[32:]
        if hashlib.sha256(code).digest() == digest:
            return code
    return None


def _write(path: Path, code: bytes) -> bytes:
    """Without a cache that can be written, each process compiles for itself."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(code).digest() + code)
        draft.replace(path)
    return code
