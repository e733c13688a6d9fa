"""What voltfed's cache of machine code saves over Numba's own, as a share of a whole command."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.startup import ROOT, command_seconds
from benchmarks.table import Outcome, Ratio, interleave

_TIMED = """
import time, numpy
from voltfed.control.kernels import compiled
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
_OURS = "compiled.warm_up()"
_NUMBAS = """
import numba
@numba.cfunc("int64(int64)", cache=True)
def trivial(n):
    return n + 1
"""
"""The least that its cache can take: it loads one empty function in place of the ten kernels."""


def measure(quick: bool) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        for name, text in (("ours", _OURS), ("numbas", _NUMBAS)):
            Path(scratch, f"{name}.py").write_text(_TIMED.format(text))

        def load(name: str) -> dict[str, float]:
            command = [sys.executable, str(Path(scratch, f"{name}.py"))]
            return {name: float(subprocess.run(command, capture_output=True, check=True).stdout)}

        def whole() -> dict[str, float]:
            return {"whole": command_seconds(ROOT, ["ieee123"], Path(scratch, "out"))}

        load("numbas"), load("ours")  # fills both caches
        s = interleave(1 if quick else 5, lambda: load("ours"), lambda: load("numbas"), whole)
    saved = s["numbas"] - s["ours"]
    title = (
        "Time that voltfed's kernel cache saves over Numba's, over the whole command with Numba's"
    )
    return Outcome([Ratio(title, saved, s["whole"] + saved, "s", at_least=0.2)])
