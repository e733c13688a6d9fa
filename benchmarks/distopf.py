"""PV curtailment by distopf's OPF and by the default method, each answer replayed in OpenDSS.

Usage: python -m benchmarks.distopf [linear|nonlinear] [NODES]

Its linear model minimises squared curtailment. Its nonlinear model, under the ipopt program,
minimises the curtailment itself. The default method is given the same cost in each case.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.runs import converged, study_of, violation_pu
from benchmarks.table import Outcome, figure, interleave, markdown, spread
from voltfed.arrays import Floats
from voltfed.errors import InputError, RunError
from voltfed_runner.feeders.synthetic import write_synthetic
from voltfed_runner.reproduce.runs import replay

PYTHON = "DISTOPF_PYTHON"
"""Names the interpreter that has distopf, if this one does not."""
COLUMNS = ("Solver", "Time, s", "Cost", "Curtailed, kW", "Highest, pu", "Violation, pu")
NODES, SOURCE_PU, PV_RATIO = 300, 1.03, 2.5


def write_case(nodes: int, folder: Path) -> dict[str, Any]:
    """A synthetic feeder with PV at unity power factor beside each load, and its scenario."""
    master = write_synthetic(nodes, folder)
    study = study_of({"feeder": {"master": str(master)}})
    feeder, legs = study.feeder, study.feeder.injections
    lines = [master.read_text(encoding="utf-8"), f"edit vsource.source pu={SOURCE_PU}"]
    for node, element in zip(legs.leg_from, legs.leg_element, strict=True):
        kw = -PV_RATIO * study.plant.nominal[element, 0]
        lines.append(
            f"new pvsystem.{feeder.buses[legs.bus[element]]} phases=1 bus1={feeder.nodes[node]} "
            f"kv=7.2 pmpp={kw:.2f} kva={1.1 * kw:.2f} pf=1 vminpu=0.5 vmaxpu=2"
        )
    case = folder / "pv.dss"
    case.write_text("\n".join([*lines, "solve", ""]), encoding="utf-8")
    devices = [{"match": "pvsystem.*", "power_factor": 1.0}]
    return {"feeder": {"master": str(case)}, "devices": devices}


def _python(*arguments: object, cwd: str) -> subprocess.CompletedProcess[str]:
    """-P keeps this file, which has the package's name, off the path."""
    python = os.environ.get(PYTHON) or sys.executable
    python = os.path.abspath(python) if os.path.dirname(python) else python
    command = [python, "-P", *map(str, arguments)]
    try:
        return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    except OSError as error:
        raise InputError(f"{PYTHON}: cannot run {python}: {error.strerror}") from error


def measure(quick: bool) -> Outcome:
    notes = [*compare("linear", NODES, 1 if quick else 3).notes]
    if shutil.which("ipopt"):
        return Outcome(notes=[*notes, *compare("nonlinear", NODES, 1).notes])
    return Outcome(notes=[*notes, "distopf's nonlinear model is skipped: ipopt is not on PATH."])


def compare(model: str, nodes: int, repeats: int) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        absent = "import importlib.util as u; raise SystemExit(not u.find_spec('distopf'))"
        if _python("-c", absent, cwd=scratch).returncode:
            how = f"`pip install distopf`, here or for the interpreter that {PYTHON} names"
            return Outcome(notes=[f"distopf is skipped: it needs {how}."])
        scenario = write_case(nodes, Path(scratch))
        if model == "nonlinear":
            scenario["devices"][0] |= {"weight": 0, "price": 1.0}
        study, path = study_of(scenario), Path(scratch, "answer.json")
        buses = [study.feeder.buses[bus] for bus in study.feeder.injections.bus[study.devices]]
        answers: dict[str, Floats] = {}

        def theirs() -> dict[str, float]:
            script = Path(__file__).with_name("distopf_solve.py")
            done = _python(script, scenario["feeder"]["master"], path, model, cwd=scratch)
            if done.returncode:
                raise RunError(f"distopf failed: {done.stderr.strip().rpartition(chr(10))[2]}")
            found = json.loads(path.read_text(encoding="utf-8"))
            name = f"distopf {found['version']}, {model}, {nodes:,} nodes"
            answers[name] = np.array([(found["p_kw_by_bus"][bus], 0.0) for bus in buses])
            return {name: found["seconds"]}

        def ours() -> dict[str, float]:
            run = converged(study_of(scenario))
            answers["the default"] = run.last.setpoints
            return {"the default": run.total_s}

        seconds = interleave(repeats, theirs, ours)
    plant, rows = study.plant, []
    for name, setpoints in {"no control": plant.fleet.state.preferred, **answers}.items():
        v_pu = replay(study, setpoints)
        rows.append(
            [
                name,
                spread(seconds[name]) if name in seconds else "",
                figure(plant.fleet.cost(plant.setpoints).sum()),
                figure((plant.fleet.state.preferred - plant.setpoints)[:, 0].sum()),
                f"{v_pu.max():.5f}",
                f"{violation_pu(v_pu, plant.limits):.5f}",
            ]
        )
    return Outcome(notes=[markdown(COLUMNS, rows)])


if __name__ == "__main__":
    which, size = [*sys.argv[1:], *["nonlinear", NODES][len(sys.argv) - 1 :]]
    print(*compare(str(which), int(size), 1).notes)
