"""A feeder as a Gymnasium environment. It needs the extra ``gym``."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed_runner.scenario.loading import ScenarioSource
from voltfed_runner.simulating.episode import Observation
from voltfed_runner.simulating.simulation import Optimum, Overrides, Simulation

_MOST = 10.0
"""Bounds each part of an observation."""
_BAND_PU = 0.05
_LOST_PU = 0.5
"""The violation that a diverged power flow counts as."""
_OTHER_LIMIT_PU = 0.01
"""What each broken limit other than a voltage counts as."""


class FeederEnv(gymnasium.Env):
    """An action has each device's kW and kvar in turn, and then each position that is a decision,
    as -1 to 1 of its present range.

    The reward is minus the cost, over the cost of moving every device by its rating, and minus
    `penalty` for each pu of the worst violation. With `optimum`, each info has what the default
    optimiser would do next, and each step's info has what that would have earned. A snapshot is
    cut off after `rounds` steps.
    """

    def __init__(
        self, scenario: ScenarioSource = "ieee13", overrides: Overrides | None = None, *,
        penalty: float = 100.0, optimum: bool = True, rounds: int = 20,
        render_mode: None = None,
    ) -> None:  # fmt: skip
        self.simulation = simulation = Simulation(scenario, overrides)
        self._penalty, self._has_optimum, self._rounds = penalty, optimum, rounds
        study = simulation.study()
        ratings = study.circuit.ratings[study.devices]
        rated_kva = np.where(
            np.isfinite(ratings.kva), ratings.kva, np.hypot(ratings.kw, ratings.kvar)
        )
        self._rated_kva, self._capacity_kwh = np.maximum(rated_kva, 1e-3), ratings.capacity_kwh
        state, prices = study.plant.fleet.state, study.plant.orders
        per_kw = state.weight.sum(axis=1) * rated_kva + state.price + abs(prices.energy_price)
        self._cost_scale = float(per_kw @ rated_kva) or 1.0
        ends = [own.values[[0, -1]] for own in study.plant.stepped]
        self._position_range = np.reshape(ends, (-1, 2)).T
        if not (actions := 2 * len(simulation.devices) + len(ends)):
            raise InputError("devices: the scenario has nothing for an agent to move")
        self.action_space = Box(-1, 1, (actions,), np.float32)
        self.observation_space = Box(
            -_MOST, _MOST, self._vector(simulation.reset()).shape, np.float32
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`options` are overrides for this episode. They must keep the nodes and the devices."""
        super().reset(seed=seed)
        self._seen = self.simulation.reset(int(self.np_random.integers(2**31)), options)
        self._count = 0
        return self._vector(self._seen), self._info()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        low, high = self._range()
        if np.shape(action) != low.shape:
            raise InputError(f"an action has the shape {low.shape}, not {np.shape(action)}")
        wanted = low + (np.clip(np.asarray(action, float), -1, 1) + 1) / 2 * (high - low)
        powers, positions = np.split(wanted, [self._seen.low.size])
        earned = dict(self._best)
        self._seen = seen = self.simulation.step(powers[::2], powers[1::2], positions)
        self._count += 1
        is_cut_off = not self.simulation.scenario.time and self._count >= self._rounds
        reward = self._reward(seen) if seen.solved else -1 - self._penalty * _LOST_PU
        return self._vector(seen), float(reward), seen.done, is_cut_off, self._info() | earned

    def close(self) -> None:
        self.simulation.close()

    def _reward(self, result: Observation | Optimum) -> float:
        violation_pu = result.violation_pu + _OTHER_LIMIT_PU * result.limits_outside
        return -result.cost / self._cost_scale - self._penalty * violation_pu

    def _range(self) -> tuple[Floats, Floats]:
        seen, most = self._seen, self._rated_kva[:, None]
        low = np.where(np.isfinite(seen.low), seen.low, -most)
        high = np.where(np.isfinite(seen.high), seen.high, most)
        return np.append(low, self._position_range[0]), np.append(high, self._position_range[1])

    def _vector(self, seen: Observation) -> np.ndarray:
        """The measured voltages from 1 pu, in twentieths; each device's preferred, least and most
        kW over its rating; and its charge. What is not known is 0."""
        kw = np.array([seen.preferred, seen.low, seen.high])[:, :, 0] / self._rated_kva
        parts = (seen.measured_pu - 1) / _BAND_PU, kw.ravel(), seen.energy_kwh / self._capacity_kwh
        return np.nan_to_num(np.concatenate(parts)).clip(-_MOST, _MOST).astype(np.float32)

    def _info(self) -> dict[str, Any]:
        seen, self._best = self._seen, dict[str, Any]()
        info: dict[str, Any] = {"cost": seen.cost, "violation_pu": seen.violation_pu}
        if self._has_optimum and not seen.done:
            best, (low, high) = self.simulation.optimum(), self._range()
            wanted = np.append(np.column_stack([best.p_kw, best.q_kvar]), best.positions)
            share = np.divide(wanted - low, high - low, np.full(len(low), 0.5), where=high > low)
            info["optimal_action"] = (2 * share - 1).clip(-1, 1).astype(np.float32)
            self._best = {
                "optimal_cost": best.cost,
                "optimal_reward": self._reward(best),
                "optimal_status": best.status,
            }
        return info


gymnasium.register("voltfed/Feeder-v0", f"{__name__}:FeederEnv")
