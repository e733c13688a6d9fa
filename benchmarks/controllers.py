"""Controller time a round: the improved gradient against the linear one, and against dense."""

import time
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.runs import PAPER, WARM_UP, Run, fixed_rounds, study_of
from benchmarks.table import Outcome, Ratio, interleave
from voltfed_runner.reproduce.dense import DenseLinearControl
from voltfed_runner.reproduce.runs import replay


def hierarchical(gradient: str, rounds: int) -> dict[str, float]:
    cpu_ms = Run(study_of(PAPER, fixed_rounds(rounds, gradient=gradient))).cpu_ms()
    regions = [ms for name, ms in cpu_ms.items() if name.startswith("rc")]
    return {
        gradient: sum(regions) + cpu_ms["cc"],
        f"{gradient} regions": sum(regions),
        f"{gradient} path": max(regions) + cpu_ms["cc"],
    }


def dense(voltages: str, rounds: int, square: bool = False) -> dict[str, float]:
    """A power flow comes between steps, as it does for the hierarchy, and is not counted."""
    study = study_of(PAPER)
    control, cpu_s = DenseLinearControl(study, square), []
    with threadpool_limits(1):
        for _ in range(rounds):
            v_squared = replay(study, control.setpoints) ** 2
            start = time.process_time()
            control.step(v_squared if voltages == "measured" else None)
            cpu_s.append(time.process_time() - start)
    name = f"{'square' if square else 'dense'} {voltages}"
    return {name: 1e3 * sum(cpu_s[WARM_UP:]) / (rounds - WARM_UP)}


def measure(quick: bool) -> Outcome:
    repeats, rounds = (1, 60) if quick else (5, 150)
    ms = interleave(
        repeats,
        partial(hierarchical, "linear", rounds),
        partial(hierarchical, "improved", rounds),
        partial(dense, "measured", rounds),
        partial(dense, "model", rounds),
        partial(dense, "model", rounds // 3, square=True),
    )

    def ratio(title: str, over: str, under: str, **target: float) -> Ratio:
        return Ratio(title, ms[over], ms[under], "ms", target.get("most"), target.get("least"))

    return Outcome(
        [
            ratio("Controller time a round, improved over linear", "improved", "linear", most=1.3),
            ratio("- the RCs alone", "improved regions", "linear regions"),
            ratio(
                "Controller time a round, dense over improved hierarchical",
                "dense measured",
                "improved",
                least=10,
            ),
            ratio("- over the critical path", "dense measured", "improved path"),
            ratio("- dense on model voltages, as in the paper", "dense model", "improved"),
            ratio("- and with the paper's square R and X", "square model", "improved"),
        ]
    )
