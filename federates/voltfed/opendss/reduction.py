"""Reduce an OpenDSS model to its primary side, and check the result against the whole model."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from opendssdirect import DSSException

from voltfed.errors import InputError
from voltfed.opendss.edits import actual_shapes, enabled_elements, keeps_pf, share_of_shape
from voltfed.opendss.loading import load_model
from voltfed.opendss.reduction_script import rewrite

# Outside these bounds OpenDSS would turn a load into a constant impedance.
CONSTANT_POWER = "vminpu=0 vlowpu=0 vmaxpu=2"

_DER = ("pvsystem", "generator", "storage")
_POWER = (
    *("vsource", "isource", "line", "transformer", "autotrans", "reactor", "capacitor", "fault"),
    *("load", "indmach012", "vccs", "upfc", "vsconverter", *_DER),
)


@dataclass(frozen=True)
class Reduction:
    """A reduced model, and how well it stands in for the whole one.

    An error is the largest difference in complex voltage at a primary node: `error_pu` at the
    model's own load, and `half_load_error_pu` at half of it, which the lumping never saw.
    """

    master: Path
    nodes_before: int
    nodes_after: int
    service_transformers: int
    lumped_loads: int
    error_pu: float
    worst_node: str
    half_load_error_pu: float
    moved: tuple[str, ...]  # PV systems, generators and storage that now connect to the primary
    dropped: tuple[str, ...]  # controls and meters of elements that are gone


@dataclass
class _Secondary:
    """One connected low-voltage network."""

    transformers: dict[str, int] = field(default_factory=dict)  # name -> its primary terminal
    elements: list[str] = field(default_factory=list)


def reduce_to_primary(
    master: Path,
    out_dir: Path,
    *,
    commands: Sequence[str] = (),
    secondary_kv: float = 1.0,
    overwrite: bool = False,
) -> Reduction:
    """Write `out_dir/master.dss`: the model with its secondaries lumped onto the primary.

    A service transformer has exactly one winding rated above `secondary_kv`. It and all behind it
    become constant-power loads that draw what it drew in a snapshot solve, losses included.
    """
    master, output = Path(master), Path(out_dir) / "master.dss"
    if not (math.isfinite(secondary_kv) and secondary_kv > 0):
        raise InputError(f"the secondary voltage must be above 0 kV, not {secondary_kv}")
    if not master.is_file():
        raise InputError(f"{master} is not a file")
    if output.exists() and output.samefile(master):
        raise InputError(f"{output} is the model itself: choose another output folder")
    if output.exists() and not overwrite:
        raise InputError(f"{output} exists: choose another folder, or pass --overwrite")

    dss = load_model(master, commands)
    if dss.Solution.LoadMult() <= 0:
        raise InputError(f"{master}: the load multiplier must be above 0 to lump the loads")
    volts = _solve(dss, str(master))
    secondaries, secondary_buses = _find_secondaries(dss, secondary_kv, master)

    # Taps are saved as they settled, but capacitors' states only if the model set them.
    edits = {f"capacitor.{bank.Name()}": _states(bank) for bank in dss.Capacitors}
    # An allocated load's kW depends on the order of its properties, which saving changes.
    edits |= {f"load.{load.Name()}": f"kw={load.kW()!r} kvar={load.kvar()!r}" for load in dss.Loads}
    actual = actual_shapes(dss)
    for name in enabled_elements(dss, "load") if actual else ():
        shapes = {key: dss.Properties.Value(key) for key in ("daily", "yearly", "duty")}
        if any(keeps_pf(dss, name, key, own) for key, own in shapes.items() if own in actual):
            edits[name] += f" pf={dss.Properties.Value('pf')}"
    gone: set[str] = set()
    moved: dict[str, str] = {}
    loads: list[str] = []
    for secondary in secondaries:
        new_loads, connections = _lump(dss, secondary, actual)
        loads += new_loads
        moved |= connections
        gone |= {*secondary.transformers, *secondary.elements} - connections.keys()
    script, dropped = rewrite(dss, gone, secondary_buses, edits | moved, loads)

    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=output.parent) as folder:
            draft = Path(folder) / output.name
            draft.write_text(f"! The primary side of {master.name}.\n{script}", encoding="utf-8")
            reduced = load_model(draft)
            error_pu, worst_node = _worst(volts, _solve(reduced, f"the reduction of {master}"))
            half_load_error_pu = _half_load_error(dss, reduced, master)
            draft.replace(output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from error
    return Reduction(
        master=output,
        nodes_before=dss.Circuit.NumNodes(),
        nodes_after=reduced.Circuit.NumNodes(),
        service_transformers=sum(len(secondary.transformers) for secondary in secondaries),
        lumped_loads=len(loads),
        error_pu=error_pu,
        worst_node=worst_node,
        half_load_error_pu=half_load_error_pu,
        moved=tuple(moved),
        dropped=tuple(dropped),
    )


def _solve(dss: Any, what: str) -> dict[str, complex]:
    """Solve a snapshot tightly; complex per-unit voltages by node."""
    try:
        if dss.Solution.Mode():  # setting the mode also resets the controls
            dss.Text.Command("set mode=snapshot")
        dss.Text.Command("set tolerance=1e-8 maxiterations=500 maxcontroliter=500")
        dss.Solution.Solve()
    except DSSException as error:
        raise InputError(f"{what} cannot be solved: {error}") from error
    volts = _phasors(dss.Circuit.AllBusVolts())
    if not (dss.Solution.Converged() and np.isfinite(volts).all()):
        raise InputError(f"the power flow of {what} does not converge")
    per_unit = np.exp(1j * np.angle(volts)) * dss.Circuit.AllBusMagPu()
    return dict(zip(dss.Circuit.AllNodeNames(), per_unit.tolist(), strict=True))


def _half_load_error(whole: Any, reduced: Any, master: Path) -> float:
    """The reduced model takes the other's taps and states: a deadband would blur the comparison."""
    half = f"set loadmult={whole.Solution.LoadMult() / 2}"
    whole.Text.Command(half)
    volts = _solve(whole, f"{master} at half load")
    reduced.Text.Command(f"{half} controlmode=off")
    for unit in reduced.Transformers:
        whole.Transformers.Name(unit.Name())
        for winding in range(1, unit.NumWindings() + 1):
            whole.Transformers.Wdg(winding)
            unit.Wdg(winding)
            unit.Tap(whole.Transformers.Tap())
    for bank in reduced.Capacitors:
        whole.Capacitors.Name(bank.Name())
        reduced.Text.Command(f'edit "capacitor.{bank.Name()}" {_states(whole.Capacitors)}')
    return _worst(volts, _solve(reduced, f"the reduction of {master} at half load"))[0]


def _states(bank: Any) -> str:
    return f"states=[{' '.join(map(str, bank.States()))}]"


def _worst(whole: dict[str, complex], reduced: dict[str, complex]) -> tuple[float, str]:
    return max((abs(v_pu - whole[node]), node) for node, v_pu in reduced.items())


def _phasors(interleaved: Sequence[float]) -> np.ndarray:
    return np.asarray(interleaved, dtype=float).view(complex)


def _find_secondaries(
    dss: Any, secondary_kv: float, master: Path
) -> tuple[list[_Secondary], set[str]]:
    """The networks behind the service transformers, and all of their buses."""
    buses: dict[str, list[str]] = {}
    feeds: dict[str, tuple[int, str]] = {}  # service transformer -> primary terminal and bus
    graph = nx.Graph()  # cut at the service transformers
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        kind, _, short_name = name.partition(".")
        if kind not in _POWER:
            continue
        dss.Circuit.SetActiveElement(name)
        buses[name] = [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]
        enabled = dss.CktElement.Enabled()
        if kind == "transformer":
            high = [i for i, kv in enumerate(_windings_kv(dss, short_name)) if kv > secondary_kv]
            if len(high) == 1:
                feeds[name] = high[0], buses[name].pop(high[0])
        graph.add_nodes_from(buses[name])
        if enabled:
            nx.add_path(graph, buses[name])
    if not feeds:
        raise InputError(
            f"{master} has no secondary to lump: no transformer steps down to "
            f"{secondary_kv:g} kV or less"
        )

    network_of = {bus: i for i, part in enumerate(nx.connected_components(graph)) for bus in part}
    found: dict[int, _Secondary] = defaultdict(_Secondary)
    for name, (terminal, _) in feeds.items():
        found[network_of[buses[name][0]]].transformers[name] = terminal
    behind = {bus for bus, network in network_of.items() if network in found}
    for name, ends in buses.items():
        primary_bus = feeds[name][1] if name in feeds else None
        if primary_bus in behind or (name.startswith("vsource.") and ends[0] in behind):
            raise InputError(
                f"{master}: {name} is on the low side of a service transformer, so the model "
                f"does not split into a primary and secondaries at {secondary_kv:g} kV"
            )
        if name not in feeds and (inside := [bus for bus in ends if bus in behind]):
            found[network_of[inside[0]]].elements.append(name)
    return list(found.values()), behind


def _windings_kv(dss: Any, transformer: str) -> list[float]:
    dss.Circuit.SetActiveElement(f"transformer.{transformer}")  # finds disabled ones too
    return [float(kv) for kv in dss.Properties.Value("kvs").strip("[], ").split(",")]


def _lump(dss: Any, secondary: _Secondary, actual: set[str]) -> tuple[list[str], dict[str, str]]:
    """The loads that replace a secondary, and the new connection of each of its DERs."""
    active = {}
    for name in (*secondary.transformers, *secondary.elements):
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled():
            active[name] = complex(*dss.CktElement.TotalPowers()[:2])
    ders = [name for name in active if name.partition(".")[0] in _DER]
    loads = [name for name in active if name.startswith("load.")]
    behaviour, scale = "", dss.Solution.LoadMult()
    in_kw: dict[str, str] = {}
    if loads:  # the largest load says how the lumped ones follow shapes and the load multiplier
        largest = max(loads, key=lambda name: abs(active[name]))
        dss.Circuit.SetActiveElement(largest)
        largest_kw = float(dss.Properties.Value("kw"))
        for key in ("status", "daily", "yearly", "duty"):
            if (value := dss.Properties.Value(key)) in actual and key != "status" and largest_kw:
                in_kw[key] = value
            elif value:
                behaviour += f" {key}={value}"
        if dss.Properties.Value("status").lower() != "variable":
            scale = 1.0
    by_pf = any(keeps_pf(dss, largest, key, shape) for key, shape in in_kw.items())

    commands: list[str] = []
    connections: dict[str, str] = {}
    for name, terminal in secondary.transformers.items():
        if name not in active:
            continue
        connection, legs = _primary_legs(dss, name, terminal)
        # The first transformer takes the DERs. Its loads then make up for what those supply.
        der_kva = 0j if connections else sum(active[der] for der in ders)
        connections = connections or dict.fromkeys(ders, connection)
        for leg, (where, s_kva) in enumerate(legs, start=1):
            s_kva = (s_kva - der_kva / len(legs)) / scale
            suffix = f"_{leg}" if len(legs) > 1 else ""
            # A shape in kW replaces the load's own, so each leg needs its share of it.
            shapes = "".join(
                f" {key}={share_of_shape(dss, shape, s_kva.real / largest_kw)}"
                for key, shape in in_kw.items()
            )
            reactive = f"kvar={s_kva.imag:.10g}"
            if by_pf and s_kva.real:
                reactive = (
                    f"pf={math.copysign(s_kva.real / abs(s_kva), s_kva.real * s_kva.imag):.12g}"
                )
            commands.append(
                f'New "Load.lumped_{name.partition(".")[2]}{suffix}" {where}{shapes} '
                f"kw={s_kva.real:.10g} {reactive} {CONSTANT_POWER}{behaviour}"
            )
    return commands, connections


def _primary_legs(dss: Any, name: str, terminal: int) -> tuple[str, list[tuple[str, complex]]]:
    """How a transformer's primary connects; and each leg's connection, with the kVA it draws."""
    dss.Transformers.Name(name.partition(".")[2])
    dss.Transformers.Wdg(terminal + 1)
    element, kv, delta = dss.CktElement, dss.Transformers.kV(), dss.Transformers.IsDelta()
    phases, width = element.NumPhases(), element.NumConductors()
    own = slice(terminal * width, (terminal + 1) * width)
    bus = element.BusNames()[terminal].partition(".")[0]
    nodes = list(element.NodeOrder()[own])
    volts, amps = _phasors(element.Voltages())[own], _phasors(element.Currents())[own]

    def connection(nodes: Sequence[int], phases: int, kv: float, delta: bool) -> str:
        ends = ".".join(str(node) for node in nodes if node)
        conn = "delta" if delta else "wye"
        return f"phases={phases} conn={conn} bus1={bus}.{ends} kv={kv:.10g}"

    if delta and phases == 3:  # a current that circulates in the winding draws nothing
        pairs = [(a, b, (amps[a] - amps[b]) / 3) for a, b in ((0, 1), (1, 2), (2, 0))]
        leg_kv, used = kv, nodes[:3]
    else:
        pairs = [(a, phases, amps[a]) for a in range(phases)]
        leg_kv, used = (kv if phases == 1 else kv / math.sqrt(3)), nodes
    legs = []
    for a, b, current in pairs:
        between_phases = {nodes[a], nodes[b]} <= {1, 2, 3}
        s_kva = complex((volts[a] - volts[b]) * np.conj(current)) / 1000
        legs.append((connection((nodes[a], nodes[b]), 1, leg_kv, between_phases), s_kva))
    return legs[0][0] if phases == 1 else connection(used, phases, kv, delta), legs
