"""Run a federation for many rounds: does it stall, read a stale value, or grow?

    python benchmarks/soak.py [--rounds 50000] [--transport endpoints]

The case is IEEE 13 under primal-dual with its stopping rule off, so every round exchanges every
message. A stale read ends the run at once, as each federate checks each stamp; beyond that, every
round must equal the same round in process. The exit status is 1 if any check fails.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from voltfed.errors import VoltfedError
from voltfed.process.status import find, read_status
from voltfed_runner import api

PROCESSES = ("broker", "grid", "cc", "rc1", "rc2")
STALL_S = 30
MOST_GROWTH = 1.05
"""Memory at the end over memory after the first fifth of the rounds."""
SAMPLES = 50


class Gauge:
    """Takes the time between reports of progress, and now and then each process's memory."""

    def __init__(self, out: Path, rounds: int) -> None:
        self.out, self.rounds = out, rounds
        self.moments: list[float] = []
        self.memory_mb: dict[str, list[float]] = {name: [] for name in PROCESSES}
        self._next_sample = rounds // 5

    def __call__(self, round: int, *_: float) -> None:
        self.moments.append(time.monotonic())
        if not self._next_sample <= round < self.rounds * 0.99:  # the end writes the result files
            return
        self._next_sample = round + self.rounds // SAMPLES
        for name, samples in self.memory_mb.items():
            status = read_status(self.out, name)
            if process := status and find(status.pid, status.created):
                samples.append(process.memory_info().rss / 1e6)


def soak(rounds: int, transport: str, scratch: Path) -> bool:
    settings = {
        "control.method": "primal-dual",
        "control.stop_kw": 0.0,
        "control.max_rounds": rounds,
        "output.report": False,
        "output.round_voltages": False,
        "output.explain": False,
        "federation.transport": transport,
        "federation.deadlines.wait": STALL_S,
    }
    gauge = Gauge(scratch / "federated", rounds)
    study = api.prepare("ieee13", gauge.out, settings, force=False, resume=False)
    api.execute(study, gauge.out, in_process=False, resume=False, on_progress=gauge)
    api.run("ieee13", scratch / "in-process", overrides=settings)
    found, expected = (
        np.loadtxt(scratch / name / "rounds.csv", delimiter=",", skiprows=1)
        for name in ("federated", "in-process")
    )
    difference = abs(found - expected).max() if found.shape == expected.shape else np.inf
    pause_s = np.diff(gauge.moments).max()
    round_ms = (gauge.moments[-1] - gauge.moments[0]) / len(found) * 1e3
    print(
        f"{len(found):,} rounds as {transport}, {round_ms:.1f} ms each on {psutil.cpu_count()} CPUs"
    )
    print(f"longest pause between reports of progress: {pause_s:.2f} s")
    print(f"largest difference from the run in process: {difference:.1e}")
    for name, mb in gauge.memory_mb.items():
        print(f"{name:>6}: {mb[0]:.1f} MB to {mb[-1]:.1f} MB, ratio {mb[-1] / mb[0]:.3f}")
    flat = all(mb[-1] <= MOST_GROWTH * mb[0] for mb in gauge.memory_mb.values())
    return bool(len(found) == rounds and difference <= 1e-9 and pause_s < STALL_S and flat)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=50_000)
    parser.add_argument("--transport", choices=("values", "endpoints"), default="values")
    options = parser.parse_args()
    if options.rounds < 500:
        parser.error("--rounds must be at least 500")
    with tempfile.TemporaryDirectory(prefix="voltfed-soak-") as scratch:
        try:
            passed = soak(options.rounds, options.transport, Path(scratch))
        except VoltfedError as error:
            print(f"error: {error}")
            passed = False
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
