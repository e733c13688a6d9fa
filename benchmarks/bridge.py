"""A bridged grid that our model is wrong about: python -m benchmarks.bridge [SEEDS]

The grid is a real federate on IEEE 123. Each line's impedance is 10% and each load 20% higher or
lower than the model's, and it publishes magnitudes at a fifth of its buses, all by seed. The
violations are those of the grid's own last power flow.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from voltfed_runner import api

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from bridge_support import solves, worst_violations, wrong_model

TOLERANCE_PU = 1e-3


def one_seed(seed: int, devices: str) -> tuple[float, ...]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scenario, metered = wrong_model(folder, seed, devices)
        results = api.run(scenario, folder / "out", in_process=False)
        record = solves(folder / "out")
        first = max(max(0.95 - v, v - 1.05) for v in record[0][1].values())
        worst = worst_violations(folder / "out", metered)
        return first, *worst, len(record), results.rounds, results.status == "converged"


def main(seeds: int) -> None:
    for devices in ("load", "pvsystem"):
        rows = np.array([one_seed(seed, devices) for seed in range(seeds)])
        first, metered, others, solved, rounds, converged = rows.T
        print(f"devices {devices}.*, {seeds} seeds")
        print(f"  uncontrolled violation: {first.min():.4f} to {first.max():.4f} pu")
        print(f"  measured nodes within {TOLERANCE_PU:g} pu: {(metered <= TOLERANCE_PU).sum()}")
        print(f"  worst violation at a measured node: {metered.max():.1e} pu")
        print(
            f"  at an unmeasured node: worst {others.max():.4f}, median {np.median(others):.4f} pu"
        )
        print(
            f"  converged: {converged.sum():.0f}, in at most {solved.max():.0f} of the grid's power"
        )
        print(f"  flows and {rounds.max():.0f} rounds")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
