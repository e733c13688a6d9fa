"""A week of OEDISI's IEEE 123 with large PV, under each method and baseline.

Usage: python -m benchmarks.week [MASTER]

"priced" is the default method with a price on curtailment and free kvar. Its curtailment is set
against IPOPT's on sampled steps, and those steps are replayed in plain OpenDSS.
"""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.judging import replayed
from benchmarks.reference import Case
from voltfed_runner import Results, run
from voltfed_runner.results.compare import compare_text

MASTER = Path(__file__).resolve().parents[2] / "shared/feeders/oedisi-ieee123/qsts/master.dss"
PRICED = {"devices": [{"match": "pvsystem.*", "weight": 0, "price": 0.1}]}
METHODS = {
    "off": ("none", "volt-var", "volt-var-watt", "newton", "priced"),
    "active": ("none", "volt-var", "volt-var-watt", "newton", "priced"),
    "optimal": ("newton", "priced"),
}
SAMPLES = 12


def scenario(master: Path, controls: str, method: str, duration: str = "7d") -> dict[str, Any]:
    if method == "priced":
        return scenario(master, controls, "newton", duration) | PRICED
    return {
        "feeder": {
            "master": str(master),
            "controls": controls,
            "source_pu": 1.03,
            "commands": ["batchedit pvsystem..* pmpp=500 kva=550 kvarmax=550 kvarmaxabs=550"],
        },
        "devices": [{"match": "pvsystem.*"}],
        "control": {"method": method},
        "time": {"duration": duration, "step": "15min", "shapes": "yearly"},
        "output": {"report": False},
    }


def sampled(table: dict[str, Any], results: Results) -> str:
    """Steps evenly from the one with most curtailment to the last with any, or the brightest."""
    from benchmarks.reference.optimum import Problem

    steps = results.steps_frame()
    order = np.lexsort((steps["head_kw"], -steps["curtailed_kw"].round(2)))
    last = max(int((steps["curtailed_kw"] > 0.01).sum()), SAMPLES) - 1
    ours = best = 0.0
    within = True
    for step in order[np.linspace(0, last, SAMPLES).astype(int)].tolist():
        case = Case(table, results.nodes, [step])
        (plain,) = replayed(case, results)
        optimum = Problem(case, results.positions_frame().iloc[step].to_dict()).solve()
        within &= plain.within_limits and optimum.solved
        ours, best = ours + plain.cost * case.hours, best + optimum.cost
    price = PRICED["devices"][0]["price"]
    return (
        f"On {SAMPLES} sampled steps the priced run curtails {ours / price:.2f} kWh in the replay, "
        f"and IPOPT {best / price:.2f} kWh. The limits {'hold' if within else 'DO NOT hold'} there."
    )


def main(master: Path = MASTER) -> None:
    if not master.is_file():
        print(f"week: skipped, as OEDISI's IEEE 123 model is not at {master}")
        return
    for controls, methods in METHODS.items():
        with tempfile.TemporaryDirectory() as scratch:
            runs = [run(scenario(master, controls, m), Path(scratch, m)) for m in methods]
            print(f"Regulator controls {controls}\n{compare_text(r.folder for r in runs)}\n")
            if controls == "off" and find_spec("casadi"):
                print(sampled(scenario(master, controls, "priced"), runs[-1]), end="\n\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
