"""A week of OEDISI's IEEE 123 with large PV, under each method and baseline.

Usage: python -m benchmarks.week [MASTER]
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from voltfed_runner import run
from voltfed_runner.results.compare import compare_text

MASTER = Path(__file__).resolve().parents[2] / "shared/feeders/oedisi-ieee123/qsts/master.dss"


def scenario(master: Path, controls: str, method: str, duration: str = "7d") -> dict[str, Any]:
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


def main(master: Path = MASTER) -> None:
    if not master.is_file():
        print(f"week: skipped, as OEDISI's IEEE 123 model is not at {master}")
        return
    for controls in ("off", "active"):
        with tempfile.TemporaryDirectory() as scratch:
            folders = [Path(scratch, m) for m in ("none", "volt-var", "volt-var-watt", "newton")]
            for folder in folders:
                run(scenario(master, controls, folder.name), folder)
            print(f"Regulator controls {controls}\n{compare_text(folders)}\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
