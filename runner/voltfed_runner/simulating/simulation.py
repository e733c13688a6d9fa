"""The public face of a feeder that is read once and run many times."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.errors import InputError, RunError
from voltfed.parties.records import StepRecord
from voltfed_runner import api
from voltfed_runner.assembly import Study
from voltfed_runner.assembly.one_step import IDEAL, check_step, run_step
from voltfed_runner.assembly.shelf import Shelf
from voltfed_runner.assembly.signals import require_federation
from voltfed_runner.assembly.twins import Twins
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.simulating.episode import Episode, Observation, worst_violation_pu

if TYPE_CHECKING:
    from voltfed_runner.results.reader import Results

Overrides = Mapping[str, Any]


class Optimum(NamedTuple):
    """What the default optimiser would do at the next `Simulation.step`."""

    p_kw: Floats
    q_kvar: Floats
    positions: Floats
    cost: float
    status: str
    """``converged``, ``infeasible`` or ``max_rounds``."""
    violation_pu: float
    limits_outside: int
    """As in an `Observation`."""


def _names(study: Study) -> tuple[tuple[str, ...], ...]:
    """Of the limited voltages, the devices, and the taps and capacitors that are decisions."""
    devices = tuple(study.circuit.names[k] for k in study.devices)
    return study.monitors.names, devices, tuple(own.name for own in study.plant.stepped)


class Simulation:
    """Reads and checks `scenario`, with `overrides`, as `run` takes them. It runs in this process.

    `run` lets the scenario's controllers act. With `reset` and `step`, the caller does.
    """

    def __init__(self, scenario: ScenarioSource, overrides: Overrides | None = None) -> None:
        is_file = isinstance(scenario, str | Path) and os.path.isfile(scenario)
        self._source = os.path.abspath(str(scenario)) if is_file else scenario
        self._overrides = dict(overrides or {})
        self._shelf = Shelf()
        self._episode: Episode | None = None
        study = self.study()
        self.scenario: Scenario = study.scenario
        self.twins = Twins(self._source, self._overrides)
        self.nodes, self.devices, self.stepped = _names(study)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the model. A later call reads it again."""
        self._shelf, self._episode = Shelf(), None
        self.twins = Twins(self._source, self._overrides)

    def study(self, overrides: Overrides | None = None) -> Study:
        """The parts of a run, at its start. They serve until the next call that runs anything."""
        scenario = load_scenario(self._source, {**self._overrides, **(overrides or {})})
        require_federation(scenario)
        self._episode = None
        return Study(scenario, shelf=self._shelf)

    def run(
        self,
        overrides: Overrides | None = None,
        out: str | Path | None = None,
        *,
        force: bool = False,
        resume: bool = False,
    ) -> "Results":
        """What `voltfed_runner.run` gives with these further overrides. It ends any episode."""
        self._episode, overrides = None, {**self._overrides, **(overrides or {})}
        return api.run_on(self._shelf, self._source, out, overrides, force=force, resume=resume)

    def solve(self, overrides: Overrides | None = None, step: int = 0) -> StepRecord:
        """The optimum of one load step by itself, over ideal links and meters, with no files."""
        study = self.study({**IDEAL, **(overrides or {})})
        check_step(study.scenario, step)
        return run_step(study, step)

    def reset(self, seed: int | None = None, overrides: Overrides | None = None) -> Observation:
        """Begin an episode, and show its first load step with no control. `seed` is that of the
        meters' noise, in place of ``links.seed``."""
        seeded = {} if seed is None else {"links.seed": seed}
        self._episode_overrides = {**(overrides or {}), **seeded}
        study = self.study(self._episode_overrides)
        if _names(study) != (self.nodes, self.devices, self.stepped):
            raise InputError(
                "an episode's overrides must keep the nodes, the devices and the taps that are "
                "decisions; make a new Simulation for others"
            )
        self._episode = episode = Episode(study)
        return episode.first

    def step(
        self, p_kw: ArrayLike, q_kvar: ArrayLike, positions: ArrayLike | None = None
    ) -> Observation:
        """Ask each of `devices` to inject this, or the nearest that it can, and solve. A series
        then moves on a load step. `positions` are for `stepped`, which otherwise stay."""
        return self._running().step(p_kw, q_kvar, positions)

    def optimum(self) -> Optimum:
        """From the episode's present state, which it leaves as it is."""
        plant, newton = self._running().plant, {"control.method": "newton"}
        twin = self.twins.of(plant, {**self._episode_overrides, **newton})
        record = run_step(twin, plant.step)
        p_kw, q_kvar = twin.plant.setpoints.T
        violation_pu = worst_violation_pu(record.v_pu, record.v_limits_pu)
        outside = int(record.limits.outside.sum()) if record.limits else 0
        return Optimum(
            p_kw, q_kvar, twin.plant.positions(), record.cost, record.status, violation_pu, outside
        )

    def _running(self) -> Episode:
        if self._episode is None:
            raise RunError("no episode is running: call reset() first")
        if self._episode.is_done:
            raise RunError("the time series has ended: call reset() to begin again")
        return self._episode
