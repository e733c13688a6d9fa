"""``voltfed export``: a load step's script, checked against the run in a fresh engine."""

from pathlib import Path

import numpy as np

from voltfed.errors import InputError, RunError
from voltfed.opendss.replay import replayed_pu
from voltfed_runner.results.files import write_text
from voltfed_runner.results.reader import Results, load_results
from voltfed_runner.results.solution import rows_of_step

AGREEMENT_PU = 1e-5


def export_step(folder: Path, step: int | None, out: Path | None, *, force: bool) -> str:
    """Write the script, and return what to tell the user."""
    results = load_results(folder)
    script = results.solution(step)
    step = results.summary.get("totals", {}).get("steps", 1) - 1 if step is None else step
    if out and out.is_dir():
        out = out / f"solution-{step}.dss"
    if out and out.exists() and not force:
        raise InputError(f"{out} exists; use --force to replace it")
    out = out or folder / f"solution-{step}.dss"
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    write_text(out, script)
    return f"Wrote {out}\n{_check(results, step, script, out)}"


def _check(results: Results, step: int, script: str, out: Path) -> str:
    v_pu = results.v_pu
    if results.summary["series"]:
        if not (rows := rows_of_step(results.folder, "voltages", step)):
            return 'It is not checked, as the run has no "voltages" in output.record.'
        v_pu = rows["v_pu"]
    theirs = replayed_pu(script)
    gaps = abs(np.array([theirs.get(node, np.nan) for node in results.nodes]) - v_pu)
    worst = int(np.nan_to_num(gaps).argmax())
    if gaps[worst] > AGREEMENT_PU:
        raise RunError(
            f"{out} was written, but in OpenDSS it is {gaps[worst]:.2g} pu off the run at "
            f"{results.nodes[worst]}"
        )
    return f"OpenDSS solves it to within {gaps[worst]:.0e} pu of the run's voltages."
