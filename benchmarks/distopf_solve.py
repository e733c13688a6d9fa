"""distopf's side of the comparison. It imports nothing of voltfed, so any environment can run it.

Usage: python -P distopf_solve.py MASTER ANSWER.json MODEL

MODEL is "linear", or "nonlinear", which needs the ipopt program on PATH.
"""

import json
import sys
import time
from importlib.metadata import version
from pathlib import Path

import distopf

BASE_KVA = 1e3
MODELS = {"linear": {"wrapper": "matrix"}, "nonlinear": {"formulation": "branchflow"}}


def main(master: Path, answer: Path, model: str) -> None:
    case = distopf.create_case(master)
    case.modify(v_min=0.95, v_max=1.05)
    for _ in range(2):  # the first call also pays for imports
        start = time.perf_counter()
        result = case.run_opf("curtail_min", control_variable="P", **MODELS[model])
        seconds = time.perf_counter() - start
    if not result.converged:
        sys.exit("its solver did not converge")
    power = result.active_power_generation
    p_kw = BASE_KVA * power[["a", "b", "c"]].sum(axis=1)
    found = {
        "version": version("distopf"),
        "seconds": seconds,
        "p_kw_by_bus": dict(zip(power["name"], p_kw, strict=True)),
    }
    answer.write_text(json.dumps(found), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
