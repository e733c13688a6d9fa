"""Give each bus the line-to-neutral voltage that its per-unit values refer to."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from dss.enums import YMatrixModes

from voltfed.opendss.script_syntax import quoted

_ROOT3 = math.sqrt(3)
_CONDUCTORS = ("line", "reactor", "capacitor", "upfc")
_TRANSFORMERS = ("transformer", "autotrans")


def calculate_bases(dss: Any) -> None:
    """CalcVoltageBases, except that a bus which no listed base fits is left without one.

    The engine gives a dead bus the first of the list, which is wrong once a switch closes.
    """
    # If its matrix is singular, the engine takes whatever its memory holds for the voltages.
    dss.Solution.BuildYMatrix(YMatrixModes.SeriesOnly, True)
    size = 16 * (dss.Circuit.NumNodes() + 1)
    np.frombuffer(dss.dss_ffi.buffer(dss.YMatrix.VVector(), size), float)[:] = 0
    dss.Text.Command("calcvoltagebases")
    v_pu = np.asarray(dss.Circuit.AllBusMagPu())
    if not (fits := (v_pu > 0.5) & (v_pu < 2)).all():
        buses = np.array([node.rpartition(".")[0] for node in dss.Circuit.AllNodeNames()])
        _set_bases(dss, dict.fromkeys(set(buses[~fits].tolist()) - set(buses[fits].tolist()), 0.0))


def complete_bases(dss: Any, listed: bool) -> None:
    """Carry bases along lines to the buses that have none, and start anew at each transformer.

    If the model has `listed` its voltage bases, a rating within 6% of one becomes that base.
    """
    dss.Text.Command("makebuslist")
    if not dss.Circuit.NumBuses() or (given_kv := dss.to_altdss().Bus.kVBase()).min() > 0:
        return
    bases_kv = dict(zip(dss.Circuit.AllBusNames(), given_kv.tolist(), strict=True))
    missing = [bus for bus, kv in bases_kv.items() if kv <= 0]
    legal_kv = [kv / _ROOT3 for kv in dss.Settings.VoltageBases()] if listed else []
    neighbours = defaultdict(list)
    for bus, other, rated_kv in _links(dss):
        neighbours[bus].append((other, rated_kv))

    sources = list(_sources(dss))
    known = {bus: kv for bus, kv in bases_kv.items() if kv > 0}
    queue = deque([*known.items(), *sources])
    reached: dict[str, float] = {}
    while queue:
        bus, kv = queue.popleft()
        if bus in reached:
            continue
        reached[bus] = kv = known.get(bus, kv)
        for other, rated_kv in neighbours[bus]:
            if rated_kv:
                near = (legal for legal in legal_kv if abs(legal / rated_kv - 1) < 0.06)
                queue.append((other, min(near, key=lambda v: abs(v - rated_kv), default=rated_kv)))
            else:
                queue.appendleft((other, kv))
    island_kv = sources[0][1] if sources else 0.0
    _set_bases(dss, {bus: reached.get(bus, island_kv) for bus in missing})


def _sources(dss: Any) -> Iterator[tuple[str, float]]:
    more = dss.Vsources.First()
    while more:
        kv = dss.Vsources.BasekV() / (_ROOT3 if dss.Vsources.Phases() > 1 else 1)
        yield _bus(dss.CktElement.BusNames()[0]), kv
        more = dss.Vsources.Next()


def _links(dss: Any) -> Iterator[tuple[str, str, float | None]]:
    """From bus, to bus and the rating there, or None if the level is the same. Open or not."""
    for number, name in enumerate(dss.Circuit.AllElementNames()):
        kind = name.partition(".")[0].lower()
        if kind not in _CONDUCTORS + _TRANSFORMERS:
            continue
        dss.dss_lib.Circuit_SetCktElementIndex(number)
        ends = dss.CktElement.BusNames()
        rated_kv = [0.0] * len(ends)
        if kind in _TRANSFORMERS:
            rated_kv = list(map(float, dss.Properties.Value("kvs").strip("[], ").split(",")))
        elif not all(map(_phases, ends)):
            continue  # a neutral or a ground joins buses of different levels
        phases = dss.CktElement.NumPhases()
        for end, end_kv in zip(ends, rated_kv, strict=False):
            for other, kv in zip(ends, rated_kv, strict=False):
                between_phases = phases > 1 or len(_phases(other)) > 1
                to_neutral_kv = kv / _ROOT3 if between_phases else kv
                yield _bus(end), _bus(other), None if kv == end_kv else to_neutral_kv


def _bus(terminal: str) -> str:
    return terminal.partition(".")[0]


def _phases(terminal: str) -> set[str]:
    """The phase nodes that a terminal names. If it names no node, it starts at phase 1."""
    return {"1", "2", "3"} & set(terminal.split(".")[1:] or "1")


def _set_bases(dss: Any, bases_kv: dict[str, float]) -> None:
    for bus, kv in bases_kv.items():
        dss.Text.Command(f"setkvbase bus={quoted(bus)} kvln={kv!r}")
