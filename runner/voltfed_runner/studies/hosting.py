"""Hosting capacity: the most new generation, or load, that each bus can take."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from voltfed.arrays import Ints
from voltfed.errors import InputError, RunError
from voltfed.names import suggestion
from voltfed.opendss.edits import free_name
from voltfed_runner.analysis.growth import Growth
from voltfed_runner.analysis.response import Response, solved_steps
from voltfed_runner.assembly import Study
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.results.reader import Results
from voltfed_runner.results.wording import number
from voltfed_runner.scenario.loading import ScenarioSource
from voltfed_runner.simulating.simulation import Overrides, Simulation
from voltfed_runner.studies.findings import Findings, Progress, check_folder, quietly
from voltfed_runner.studies.maps import bus_map

UNCONTROLLED: Overrides = {"control.method": "none", "control.horizon": None, "control.model": None}
PROBE_KW = 1e-6
"""Of a PV unit that is added only to ask the engine for its shape."""
CLOSE = 0.01
"""The search with control ends when it has the size to this share."""
MOST_DOUBLINGS = 12


def hosting(
    scenario: ScenarioSource, out: str | Path | None = None, *, overrides: Overrides | None = None,
    buses: str | Sequence[str] = "*", load: bool = False, power_factor: float = 1.0,
    shape: str | None = None, curtail: float | None = None, force: bool = False,
    progress: Progress = quietly,
) -> pd.DataFrame:  # fmt: skip
    """A row for each of `buses`: the `kw` at which the first `limit` breaks. In a series it is the
    least over the load steps, with that `step`.

    The unit is balanced over its bus's phases. A negative `power_factor` has its kvar go against
    its kW. In a series it is constant, or PV that follows `shape`. With `curtail`, it is PV under
    the scenario's control, which may curtail that share of its energy.
    """
    _check_options(load, power_factor, shape, curtail)
    check_folder("hosting", out, force)
    with Simulation(
        scenario, {**(overrides or {}), **({} if curtail else UNCONTROLLED)}
    ) as simulation:
        if shape and not simulation.scenario.time:
            raise InputError("--shape needs a scenario with a [time] table")
        study = simulation.study(UNCONTROLLED)
        chosen = _chosen(study, [buses] if isinstance(buses, str | int) else buses)
        units = [_pv_at(study, bus, shape) for bus in (chosen if curtail else chosen[:1])]
        taken = set(study.circuit.names)
        if shape:
            if shape.lower() not in (shapes := study.circuit.dss.LoadShape.AllNames()):
                hint = suggestion(shape, shapes)
                raise InputError(f"--shape: the model has no shape {shape!r}{hint}")
            probe = units[0] | {"kw": PROBE_KW}
            study = simulation.study({**UNCONTROLLED, **_with_pv(simulation, probe)})
        kvar_per_kw = math.copysign(math.tan(math.acos(abs(power_factor))), power_factor)
        kva_per_kw = complex(1, kvar_per_kw) * (-1 if load else 1)
        frame, broken = _uncontrolled(study, chosen, kva_per_kw, bool(shape), progress)
        for k, unit in enumerate(units if curtail else ()):
            name = free_name(f"pvsystem.{unit['bus']}", taken)
            found = _controlled(simulation, unit, name, frame.kw[k], curtail or 0)
            frame.loc[k, ["kw", "limit"]] = found
            progress(k + 1, len(frame))
    frame = frame.drop(columns=[] if study.scenario.time and not curtail else "step")
    least, what = frame.loc[frame.kw.idxmin()], "load" if load else "generation"
    lines = [
        f"Over {len(frame):,} bus{'es' * (len(frame) > 1)}, each by itself, the median capacity "
        f"for new {what} is {number(frame.kw.median(), 'kW')}.",
        f"The least is {number(least.kw, 'kW')} at {least.bus}, for {least.limit}.",
    ]
    if broken and not curtail:
        lines.append(f"Limits that are broken already, and may not get worse: {broken:,}.")
    if study.circuit.switchgear.under_own_control() and not curtail:
        lines.append("Taps and capacitors are held where their controls put them without the unit.")
    plot = bus_map(study, chosen, frame.kw.to_numpy(float), "kW", frame.limit.tolist())
    return Findings("hosting", frame, lines, [plot]).written(out)


def _check_options(
    load: bool, power_factor: float, shape: str | None, curtail: float | None
) -> None:
    if not 0 < abs(power_factor) <= 1:
        raise InputError(f"--power-factor must be from -1 to 1, and not 0; it is {power_factor:g}")
    if curtail is not None and not 0 < curtail < 1:
        raise InputError(
            f"--curtail is a share above 0 and below 1, such as 0.05; it is {curtail:g}"
        )
    if load and (shape or curtail):
        raise InputError("--shape and --curtail are for new PV, and not for --load")
    if curtail and power_factor != 1:
        raise InputError("with --curtail the controllers choose the kvar; leave out --power-factor")


def _chosen(study: Study, patterns: Sequence[str]) -> Ints:
    """Among the buses that have an energised phase, in the tree's order."""
    problems, live = Problems(), np.unique(study.feeder.node_bus[study.circuit.monitors.node])
    names = [study.feeder.buses[k] for k in live]
    found = [
        k for p in patterns for k in problems.match("--bus", str(p).lower(), names, "energised bus")
    ]
    problems.check()
    if not found:
        raise InputError("--bus: give at least one bus or pattern")
    return live[np.unique(found)]


def _pv_at(study: Study, bus: int, shape: str | None) -> dict:
    """A ``[[feeder.pv]]`` table that lacks its kW."""
    monitors = study.circuit.monitors
    is_delta = monitors.line_to_line[study.feeder.node_bus[monitors.node] == bus].any()
    return {"bus": study.feeder.buses[bus], "shape": shape, "conn": "delta" if is_delta else "wye"}


def _with_pv(simulation: Simulation, unit: dict) -> dict:
    own = [table.model_dump(exclude_unset=True) for table in simulation.scenario.feeder.pv]
    return {"feeder.pv": [*own, unit]}


def _uncontrolled(
    study: Study, buses: Ints, kva_per_kw: complex, has_probe: bool, progress: Progress
) -> tuple[pd.DataFrame, int]:
    """The table, and the most limits that a load step breaks by itself."""
    whole, every, time = study.hierarchy.whole(), study.circuit.monitors, study.scenario.time
    legs = [np.flatnonzero(study.feeder.node_bus[every.node] == bus) for bus in buses]
    rows, broken = [(np.inf, "dead", 0)] * len(buses), 0
    probe = np.flatnonzero(study.circuit.ratings.pmpp_kw == PROBE_KW)
    for plant in solved_steps(study):
        sun = plant.nominal[probe[0], 0] / PROBE_KW if has_probe else 1.0
        growth = Growth(response := Response(plant, whole))
        broken = max(broken, int(growth.broken.sum()))
        for k, own in enumerate(legs):
            if sun > 0 and not response.is_dead[every.node[own]].any():
                kw, limit = growth.capacity(every.node[own], every.other[own], kva_per_kw)
                rows[k] = min(rows[k], (kw / sun, limit, plant.step), key=lambda row: row[0])
            progress(plant.step * len(buses) + k + 1, len(buses) * (time.steps if time else 1))
    frame = pd.DataFrame(rows, columns=["kw", "limit", "step"])
    frame.insert(0, "bus", [study.feeder.buses[k] for k in buses])
    if not np.isfinite(frame.kw).any():
        raise InputError("the shape is 0 at every load step, or none of these buses has supply")
    return frame.replace({"kw": {np.inf: 0.0}}), broken


def _controlled(
    simulation: Simulation, unit: dict, name: str, start_kw: float, share: float
) -> tuple[float, str]:
    """By bisection on whole runs. Whatever the other devices lose more counts against the unit."""
    scenario, quiet = simulation.scenario, {"output.explain": False, "output.solution": False}
    before = simulation.run(quiet)
    tables = [t.model_dump(mode="json", exclude_unset=True) for t in scenario.devices]

    def lost(results: Results) -> float:
        figures = results.summary.get("totals") or results.summary["snapshot"]
        return sum(
            figures.get(f"{what}_kwh", figures.get(f"{what}_kw")) for what in ("curtailed", "shed")
        )

    def obstacle(kw: float) -> str:
        devices = (
            {"devices": [{"match": name}, *tables]}
            if "devices" in scenario.model_fields_set
            else {}
        )
        try:
            results = simulation.run(quiet | _with_pv(simulation, unit | {"kw": kw}) | devices)
        except RunError:
            return "no power flow beyond"
        new = results.devices_frame().drop(list(before.devices), errors="ignore")
        wanted = new["wanted_kwh" if scenario.time else "p_preferred_kw"].sum()
        if not results.summary["within_limits"]:
            return "the control cannot hold the limits"
        return f"{share:.1%} curtailed" if lost(results) - lost(before) > share * wanted else ""

    if not before.summary["within_limits"]:
        raise InputError(
            "--curtail: the control cannot hold the limits even with no new unit; see `voltfed run`"
        )
    low, high = 0.0, max(2 * start_kw, 1.0)
    for _ in range(MOST_DOUBLINGS):
        if limit := obstacle(high):
            break
        low, high = high, 2 * high
    while limit and high - low > CLOSE * max(high, 1.0):
        found = obstacle(middle := (low + high) / 2)
        low, high, limit = (low, middle, found) if found else (middle, high, limit)
    return low, limit or "none found"
