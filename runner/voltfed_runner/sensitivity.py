"""How each limited quantity responds to the power injected at each node.

The current balance ``F(V, s) = 0`` gives ``A dV = B ds``, and a quantity has the slopes H by the
voltages. Its sensitivities are ``H A^-1 B``.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.errors import InputError
from voltfed.names import matching, suggestion
from voltfed.network.area import split
from voltfed.network.feeder import ROTATION
from voltfed.network.monitors import DEAD_PU, Monitors, find_monitors
from voltfed.parties.assessment import Assessor
from voltfed.parties.hub import Hub
from voltfed.parties.publisher import Publisher
from voltfed.parties.readings import Readings
from voltfed.parties.records import StepRecord
from voltfed.parties.roles import controller_for
from voltfed.plant.meters import Meters
from voltfed.problem import Affine, Bounds
from voltfed.problem.limits.voltage import Voltage
from voltfed.protocol.party import Party
from voltfed.transport.in_process import run_in_process
from voltfed_runner.assembly.problem import ProblemMaker
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.assembly.study import Study
from voltfed_runner.assembly.system import System
from voltfed_runner.scenario.limits import Rating
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario

MOST_ENTRIES = 250_000_000
"""Of the frame: 2 GB, which holds all voltages by all nodes of the IEEE 8500-node feeder."""
SOLVES_AT_ONCE = 64
"""Keeps the dense right-hand sides small beside the frame."""

_EVERYTHING = {
    "ratings": (Rating(match="*", amps=1.0), Rating(match="*", kva=1.0)),
    "unbalance": 1.0,
    "head_kw": (0.0, 0.0),
    "head_kvar": (0.0, 0.0),
}
"""Keys of ``[limits]`` that name every quantity. Their values do not enter a sensitivity."""


def sensitivities(
    scenario: ScenarioSource,
    limits: str | Iterable[str] = "voltage",
    nodes: str | Iterable[str] = "*",
    *,
    step: int | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The change in each limited quantity for one more kW, and one more kvar, injected at a node.

    The scenario is run in this process to its end, or to the end of load `step`, and nothing is
    written. Set-points, taps and capacitors are then held, and other loads follow their voltage.

    `limits` are patterns of a kind (``current``), a name (``675.1``) or both (``kva:line.l1@*``),
    whether or not the scenario limits that quantity. `nodes` are patterns of nodes or buses. Power
    is injected across a node's limited voltage: to its neutral, to ground or line to line.

    The rows are labelled ``(kind, name)``, and the columns ``("kw", node)`` and ``("kvar", node)``.
    ``attrs["units"]`` has each kind's unit. A node that is switched off has NaN.
    """
    system = System(load_scenario(scenario, overrides))
    study = system.members[0].study
    whole = _WholeFeeder(study)
    names = whole.monitors.names
    columns = _choose("nodes", nodes, names, [name.partition(".")[0] for name in names])
    _run(system, step)
    balance, bounds, v_pu = whole.linearised()

    labels = pd.MultiIndex.from_tuples(
        [(own.kind, name) for own in bounds for name in own.names], names=["kind", "name"]
    )
    rows = _choose("limits", limits, *zip(*labels, strict=True), list(map(":".join, labels)))
    if 2 * len(rows) * len(columns) > MOST_ENTRIES:
        raise InputError(
            f"{len(rows):,} limits by {len(columns):,} nodes are too many for one frame; "
            "choose fewer with `limits` or `nodes`"
        )
    sizes = Affine.joined(*(abs(b.quantity) if b.is_phasor else b.quantity for b in bounds))
    injections, live = _injections(whole.monitors, v_pu, columns)
    table = _through(
        _by_voltages(sizes[rows], len(v_pu)),
        _by_voltages(Affine.joined(balance.real, balance.imag), len(v_pu)),
        injections,
    )
    table[:, ~live] = np.nan
    powers = [["kw", "kvar"], [names[k] for k in columns]]
    frame = pd.DataFrame(
        table, labels[rows], pd.MultiIndex.from_product(powers, names=["power", "node"]), copy=False
    )
    frame.attrs["units"] = {own.kind: own.unit for own in bounds}
    return frame


class _WholeFeeder:
    """A study's feeder as one area, with every node metered and every quantity limited."""

    def __init__(self, study: Study) -> None:
        self._study, feeder, plant = study, study.feeder, study.plant
        limits = study.scenario.limits.model_copy(update=_EVERYTHING)
        maker = ProblemMaker(
            study.scenario.model_copy(update={"limits": limits}), feeder, Problems()
        )
        self.monitors = find_monitors(feeder, feeder.no_load_pu)
        self._areas = split(
            feeder, study.bus_area * 0, [], plant.devices, self.monitors, None, maker.conductors
        )
        self._problem = maker.of(*self._areas[0], plant)
        self._assessor = Assessor(plant, self._areas, [self._problem], maker.conductors)

    def linearised(self) -> tuple[Affine, list[Bounds], Complexes]:
        """The (N,) balances, the limits and the (N,) voltages, at the plant's last power flow."""
        area, plant = self._areas[0][0], self._study.plant
        meters = Meters(np.ones(len(area.nodes), bool), 0.0, 0)
        publisher = Publisher(plant, self._areas, meters, self._assessor)
        readings = Readings(area, self._study.fleet, publisher.topics[0])
        readings.take(publisher.note_change(1, 0) | publisher.read(1, 0, True, [(0, 0)]))
        now = readings.latest
        assert now is not None
        held = slice(None if plant.controlled else 0)  # Until then, devices follow their own law.
        flow = PowerFlow(replace(area, devices=area.devices[held]))
        state = State(now.v_pu, now.setpoints[held], now.conditions.positions)
        source_kva = flow.source_kva(flow.imbalance(now.conditions, state), now.v_pu)
        point = replace(self._assessor.point(0), source_kva=source_kva)
        bounds = [limit.bounds(point) for limit in (Voltage(), *self._problem.limits)]
        return flow.balance(now.conditions, state, None, alone=False), bounds, now.v_pu


class _Reached(Exception):
    pass


class _Until:
    """An observer that keeps nothing, and ends the run with load step `last`."""

    def __init__(self, last: int | None) -> None:
        self._last = last

    def step(self, record: StepRecord) -> None:
        if record.step == self._last:
            raise _Reached

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_: None


def _run(system: System, step: int | None) -> None:
    """Leave the main feeder's plant at the last power flow of `step`."""
    steps = system.scenario.time.steps if system.scenario.time else 1
    if step is not None and (isinstance(step, bool) or step not in range(steps)):
        raise InputError(f"step: {step!r} is not one of the run's load steps, 0 to {steps - 1}")
    parties: list[Party] = []
    prefixes: list[str] = []
    for member in system.members:
        for key, nothing in (("bridge", None), ("signals", [])):
            if getattr(member.study.scenario, key):
                raise InputError(
                    f"{key}: sensitivities are found in one process, with no other federate; "
                    f"leave the table out, or pass overrides={{{key!r}: {nothing}}}"
                )
        observer: Any = _Until(None if parties else step)
        parties += [member.study.grid(observer), *map(controller_for, member.study.controllers)]
        prefixes += [member.prefix] * len(member.parties)
    if system.hub:
        parties.append(Hub(system.hub))
        prefixes.append("")
    with suppress(_Reached):
        run_in_process(parties, prefixes)


def _choose(argument: str, patterns: str | Iterable[str], *spellings: Sequence[str]) -> Ints:
    """What the `patterns` match, in their order. Each of `spellings` names every candidate."""
    given = list(patterns) if isinstance(patterns, Iterable) else []
    given = [patterns] if isinstance(patterns, str) else given
    if not given or not all(isinstance(pattern, str) for pattern in given):
        raise InputError(f"{argument}: give a name or a pattern as text, or a list of them")
    lowered = [[name.lower() for name in names] for names in spellings]
    chosen: list[int] = []
    for pattern in given:
        found = sorted({k for names in lowered for k in matching(pattern.lower(), names)})
        if not found:
            known = list(dict.fromkeys(name for names in lowered for name in names))
            like = ", ".join(list(dict.fromkeys(spellings[0]))[:8])
            hint = suggestion(pattern.lower(), known) or f"; there are {like} and others"
            raise InputError(f"{argument}: nothing matches {pattern!r}{hint}")
        chosen += found
    return np.array(list(dict.fromkeys(chosen)))


def _by_voltages(quantity: Affine, nodes: int) -> sparse.csr_array:
    """(R, 2N) the slopes of a real quantity, with all unknowns but the voltages held."""
    own = quantity.columns < 2 * nodes
    places = quantity.rows[own], quantity.columns[own]
    return sparse.csr_array((quantity.slopes[own], places), (len(quantity), 2 * nodes))


def _injections(
    monitors: Monitors, v_pu: Complexes, which: Ints
) -> tuple[sparse.csc_array, np.ndarray]:
    """B (2N, 2C) for a kW and then a kvar across `which` voltages, and (2C,) which are live.

    Injecting s across v drives ``conj(s / v)`` into one node and out of the other.
    """
    ends = monitors.matrix(len(v_pu))[which]
    across = ends @ v_pu
    live = abs(across) > DEAD_PU
    per_kw = ends.T * (ROTATION / np.conj(np.where(live, across, 1)))
    both = sparse.hstack([per_kw, -1j * per_kw], format="csc")
    return sparse.csc_array(sparse.vstack([both.real, both.imag])), np.tile(live, 2)


def _through(h: sparse.csr_array, a: sparse.csr_array, b: sparse.csc_array) -> Floats:
    """``H A^-1 B``, with an adjoint solve for each row of H unless B has fewer columns."""
    if b.shape[1] < h.shape[0]:
        return _through(sparse.csr_array(b.T), sparse.csr_array(a.T), sparse.csc_array(h.T)).T
    adjoint, table = splu(sparse.csc_array(a.T)), np.empty((h.shape[0], b.shape[1]))
    for first in range(0, len(table), SOLVES_AT_ONCE):
        rows = slice(first, first + SOLVES_AT_ONCE)
        table[rows] = (b.T @ adjoint.solve(h[rows].toarray().T)).T
    return table
