"""Both methods on `ieee123` over imperfect links: where they settle, and where they break down.

Usage: python -m benchmarks.links [SEEDS]
"""

import sys

import numpy as np

from voltfed_runner import run

SETTLED_PU = 2e-3
ROUNDS = 3000
SWEEP = [(0.2, 3), (0.5, 3), (0.7, 3), (0.9, 3), (0.2, 10), (0.2, 30)]
"""Loss, and the most delay in periods. The first has all the seeds, and the rest two."""


def settle(method: str, loss: float, delay: int, seed: int) -> tuple[float, float]:
    """The round from which all voltages stay within SETTLED_PU (inf: never), and the last miss."""
    overrides = {
        "control.method": method,
        "control.max_rounds": ROUNDS,
        "links.faults": [{"loss": loss, "jitter": f"{delay}s"}],
        "links.seed": seed,
        "output.round_voltages": False,
    }
    rounds = run("ieee123", overrides=overrides).rounds_frame()
    miss = np.maximum(0.95 - rounds["v_min"], rounds["v_max"] - 1.05).to_numpy()
    outside = np.flatnonzero(~(miss <= SETTLED_PU))
    return (outside[-1] + 2 if miss[-1] <= SETTLED_PU else np.inf), max(miss[-1], 0)


def main(seeds: int = 20) -> None:
    print("| Loss | Delay, periods | Method | Settled | At round, median (most) | Worst end, pu |")
    print("|---|---|---|---|---|---|")
    for k, (loss, delay) in enumerate(SWEEP):
        for method in ("newton", "primal-dual"):
            count = seeds if k == 0 else 2
            at, miss = np.array([settle(method, loss, delay, seed) for seed in range(count)]).T
            good = at[np.isfinite(at)]
            when = f"{np.median(good):,.0f} ({good.max():,.0f})" if good.size else ""
            cells = f"{loss:.0%}", f"0 to {delay}", method, f"{good.size} of {count}", when
            print(f"| {' | '.join(cells)} | {miss.max():.1e} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
