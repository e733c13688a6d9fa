"""Theorem 1: a gradient's error, and how near to the optimum primal-dual comes with it."""

from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.settings import Settings
from voltfed.network.area import split
from voltfed.network.radial import feeding_admittance
from voltfed_runner.assembly import Study
from voltfed_runner.reproduce import style
from voltfed_runner.reproduce.runs import GRADIENTS, IEEE123, LIMITS_PU, Runs, replay
from voltfed_runner.reproduce.section import Section, Table, agreement

_SAMPLES = 30
_EARLY_ROUNDS = 200
_LOOKS: dict[str, dict[str, Any]] = {
    "linear": {"color": style.ORANGE, "linewidth": 3.5},
    "improved": {"color": style.BLUE},
    "exact": {"color": style.GREEN},
}


class Jacobians:
    """The controllers' gradients as whole matrices (M, 2D), in pu^2 for each kW and kvar."""

    def __init__(self, study: Study) -> None:
        self._study, feeder = study, study.feeder
        ((self._whole, _),) = split(
            feeder, study.bus_area * 0, [], study.devices, study.monitors, study.radial()
        )
        self._feeding = feeding_admittance(feeder, feeder.branches)
        self._gradients = {g: Settings(gradient=g).central_gradient(self._whole) for g in GRADIENTS}

    def at(self, setpoints: Floats) -> dict[str, Floats]:
        v_squared, plant = replay(self._study, setpoints) ** 2, self._study.plant
        conditions = Conditions(
            1, *LIMITS_PU, True, self._study.fleet, plant.nominal, self._whole.y_pu
        )
        flows_kva = plant.v_pu * np.conj(self._feeding @ plant.v_pu)
        measurement = Measurement(
            1, True, conditions, plant.v_pu, flows_kva, v_squared, plant.setpoints, 0, 0
        )
        unit, result = np.eye(len(v_squared)), {}
        for name, gradient in self._gradients.items():
            gradient.update(measurement, [])
            result[name] = gradient.prices(unit, unit[:0])[0].T
        return result


def contraction_rate(distance: Floats) -> float:
    """The factor a round of the geometric sequence that fits `distance` (T,) best."""
    return float(np.exp(np.polyfit(np.arange(len(distance)), np.log(distance + 1e-12), 1)[0]))


def least_rho(step_primal: float, step_dual: float, lipschitz: float, error: float) -> float:
    """The theorem's rate at its most favourable: the best epsilon, and a neighbourhood of radius 0.

    The steps and the two norms must be in matching units. Delta is 2, the cost's curvature.
    """
    sigma, nu, norm_a, bound = step_primal, step_dual / step_primal, 2**0.5, lipschitz + error
    epsilon = np.linspace(0, 1 / step_dual, 100_001)
    keep = 1 - step_dual * epsilon
    cross = sigma * norm_a * nu**0.5 * (keep * error + sigma * abs(2 - nu * epsilon) * bound)
    squared = np.maximum((1 - 2 * sigma) ** 2, keep**2) + cross + nu * (sigma * norm_a * bound) ** 2
    return float(np.sqrt(squared.min()))


def theorem(runs: Runs) -> Section:
    early = min(_EARLY_ROUNDS, runs.rounds // 2)
    section = Section(
        "Theorem 1: gradient error and distance from the optimum",
        "IEEE 123, with measured voltages and the paper's step sizes. A gradient's error is the "
        "spectral norm of its difference from the exact Jacobian, over that of the Jacobian. "
        "Distances are Euclidean, over all kW and kvar. The rest point, where primal-dual would "
        "stop, is found by the optimiser with the same gradient. An observed rate is the factor "
        "a round by which the distance to that point shrinks. The theorem's rate is taken at the "
        "optimum, with the epsilon that makes it least.",
        "primal-dual contracts at a rate below 1 to a neighbourhood of the optimum, whose size is "
        "nearly proportional to the gradient's error; so the improved gradient ends nearer than "
        "the linear one. It has no numerical check.",
    )
    study, best = IEEE123.study(), runs.optimum(IEEE123).last
    jacobians, settings = Jacobians(study), study.settings
    at_best = jacobians.at(best.setpoints)
    lipschitz = float(np.linalg.norm(at_best["exact"], 2))
    figure, (by_round, by_distance) = style.panels(1, 2, 3.6, wspace=0.18)
    rows: list[list[object]] = []
    samples: list[list[object]] = []
    found = {}
    for name in GRADIENTS:
        path = np.array(runs.primal_dual(IEEE123, name, "measured").path)
        rest = runs.optimum(IEEE123, name).last
        distance, to_rest = (np.linalg.norm(path - p.setpoints, axis=(1, 2)) for p in (best, rest))
        error = float(np.linalg.norm(at_best[name] - at_best["exact"], 2))
        gap = float(np.linalg.norm(rest.setpoints - best.setpoints))
        rates = contraction_rate(to_rest[:early]), contraction_rate(to_rest[len(path) // 2 :])
        rho = least_rho(settings.step_primal or 0, settings.step_dual or 0, lipschitz, error)
        found[name] = error / lipschitz, gap, rates, rho
        excess = 100 * (rest.cost / best.cost - 1)
        rows.append([name, 100 * error / lipschitz, distance[-1], gap, excess, *rates, rho])

        rounds = np.unique(np.geomspace(1, len(path), _SAMPLES).round().astype(int))
        errors = [_error_percent(jacobians.at(path[k - 1]), name) for k in rounds]
        samples += [[name, *row] for row in zip(rounds, distance[rounds - 1], errors, strict=True)]
        by_round.semilogy(np.arange(1, len(path) + 1), distance, label=name, **_LOOKS[name])
        by_distance.plot(distance[rounds - 1], errors, label=name, **_LOOKS[name])
    away = "Distance from the optimum, kW"
    by_round.set(title="Convergence", xlabel="Round", ylabel=away)
    by_distance.set(title="Gradient error along the way", xlabel=away, ylabel="Error, %")
    by_round.yaxis.set_major_formatter("{x:g}")
    by_round.yaxis.set_minor_formatter("")
    by_round.legend(loc="upper right")
    by_distance.legend(loc="center right")

    (linear_error, linear_gap, *_), (error, gap, rates, rho) = found["linear"], found["improved"]
    nearer = gap < 0.99 * linear_gap
    section.ours = [
        f"The linear gradient is {linear_error:.2%} off at the optimum and comes to rest "
        f"{linear_gap:.2f} kW from it; the improved one, {error:.2%} and {gap:.2f} kW. It is "
        f"{'' if nearer else 'not '}more than 1% nearer, {agreement(nearer)}.",
        f"With it, the distance shrinks by a factor of {rates[0]:.4f} a round at first, and "
        f"{rates[1]:.5f} later. The theorem's rate is at best {rho:.2f}, so its condition "
        f"{'holds' if rho < 1 else 'does not hold'} for these steps, {agreement(rho < 1)}.",
    ]
    columns = {
        "Gradient": "",
        "Error at the optimum, %": ".2f",
        f"Distance at round {runs.rounds}, kW": ".2f",
        "Distance at rest, kW": ".2f",
        "Excess cost at rest, %": ".2f",
        f"Rate, first {early} rounds": ".4f",
        "Rate, second half": ".5f",
        "The theorem's rate": ".2f",
    }
    path_columns = dict.fromkeys(["Gradient", "Round", "Distance, kW", "Error, %"], "")
    section.tables = [
        Table("theorem", columns, rows),
        Table("theorem-path", path_columns, samples, on_page=False),
    ]
    section.add_picture("theorem", "Distance by round, and gradient error by distance", figure)
    return section


def _error_percent(jacobians: dict[str, Floats], name: str) -> float:
    exact = jacobians["exact"]
    return float(100 * np.linalg.norm(jacobians[name] - exact, 2) / np.linalg.norm(exact, 2))
