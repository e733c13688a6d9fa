"""Read an OpenDSS circuit as a Feeder."""

from dataclasses import replace
from typing import Any

import numpy as np

from voltfed.arrays import Complexes
from voltfed.errors import InputError
from voltfed.network.feeder import Branch, Feeder
from voltfed.network.injections import Injections, Law
from voltfed.opendss.edits import enabled_elements, public_name

BRANCHES = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "vsource", "upfc")
INJECTIONS = ("load", "generator", "pvsystem", "storage")
UNMODELLED = ("indmach012", "vccs", "vsconverter", "gicline", "gictransformer", "upfc", "windgen")
_DEFAULT_AMPS, _DEFAULT_KVA = 400.0, 1000.0
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


def read_yprim(dss: Any) -> Complexes:
    """(n, n) the active element's primitive admittance, in siemens."""
    values = np.array(dss.CktElement.YPrim(), float).view(complex)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T


def read_feeder(dss: Any) -> Feeder:
    """The whole circuit, with its nodes in the solver's order."""
    dss.Solution.BuildYMatrix(2, True)
    buses = tuple(dss.Circuit.AllBusNames())
    bus_index = {name: k for k, name in enumerate(buses)}
    base_v, bus_xy = np.zeros(len(buses)), np.full((len(buses), 2), np.nan)
    for k in range(len(buses)):
        dss.Circuit.SetActiveBusi(k)
        base_v[k] = 1e3 * dss.Bus.kVBase() or 1e3
        if dss.Bus.Coorddefined():
            bus_xy[k] = dss.Bus.X(), dss.Bus.Y()
    nodes = [name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    node_bus = np.array([bus_index[bus] for bus, _, _ in nodes])

    branches = tuple(_branch(dss, name) for name in enabled_elements(dss, *BRANCHES))
    sources = [branch for branch in branches if branch.name.startswith("vsource.")]
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    source_amps = np.array(dss.YMatrix.getI(), float).view(complex)[1:]
    if not sources or not source_amps.any():
        raise InputError("the model has no enabled voltage source with a voltage above zero")
    return Feeder(
        name=dss.Circuit.Name(),
        buses=buses,
        bus_xy=bus_xy,
        node_bus=node_bus,
        node_number=np.array([int(number) for _, _, number in nodes]),
        base_v=base_v[node_bus],
        branches=branches,
        injections=_injections(dss, node_bus, base_v),
        source_bus=int(node_bus[sources[0].nodes[0]]),
        source_amps=source_amps,
    )


def unmodelled(dss: Any) -> list[str]:
    """Elements whose answer to voltage the exact gradient leaves out, each with the reason."""
    notes = [f"{name}: its kind has no model here" for name in enabled_elements(dss, *UNMODELLED)]
    for name in enabled_elements(dss, "generator"):
        dss.Generators.Name(name.partition(".")[2])
        if dss.Generators.Model() in (3, 5, 6):
            notes.append(f"{name}: model {dss.Generators.Model()} is taken as constant power")
    controls = enabled_elements(dss, "invcontrol", "expcontrol", "storagecontroller")
    return notes + [f"{name}: its action is measured, not predicted" for name in controls]


def _branch(dss: Any, name: str) -> Branch:
    element = dss.CktElement
    nodes, y = np.array(element.NodeRef(), np.int64) - 1, read_yprim(dss)
    if not np.isfinite(y).all():
        raise InputError(f"{name} has no finite admittance: its impedance, kV or kVA is zero")
    terminals = element.NumTerminals()
    each = len(nodes) // terminals
    closed = terminals == 1 or bool(abs(y[:each, each:]).max() > 1e-11)
    length_km = 0.0
    if name.startswith("line."):
        dss.Lines.Name(name.partition(".")[2])
        if not dss.Lines.IsSwitch():
            length_km = dss.Lines.Length() * _KM.get(dss.Lines.Units(), _KM[2])
    branch = Branch(name, nodes, y, terminals, closed, length_km, element.NumPhases())
    if name.startswith(("vsource.", "upfc.")):
        return branch
    amps, kva = max(element.NormalAmps(), 0), 0.0
    if branch.is_transformer:
        kva = float(dss.Properties.Value("normhkva"))
    shunt = not branch.is_transformer and not name.startswith("line.") and _is_shunt(dss, name)
    assumed = _rating_assumed(dss, name, amps)
    return replace(branch, normal_amps=amps, normal_kva=kva, rating_assumed=assumed, shunt=shunt)


def _is_shunt(dss: Any, name: str) -> bool:
    dss.PDElements.Name(name)
    return bool(dss.PDElements.IsShunt())


def _rating_assumed(dss: Any, name: str, amps: float) -> bool:
    """Whether neither the active element nor its code sets the rating, which is the default."""
    if name.startswith("line.") and amps == _DEFAULT_AMPS:
        keys, code = ('"normamps"', '"wires"', '"conductors"', '"geometry"'), "linecode"
    elif name.startswith("transformer.") and float(dss.Properties.Value("kva")) == _DEFAULT_KVA:
        keys, code = ('"kva"', '"kvas"', '"normhkva"', '"normamps"'), "xfmrcode"
    else:
        return False
    if code_name := dss.Properties.Value(code):  # The element lists all that it copied from it.
        dss.Circuit.SetActiveClass(code)
        dss.ActiveClass.Name(code_name)
    given = dss.Element.ToJSON().lower()
    return not any(key in given for key in keys)


def _injections(dss: Any, node_bus: np.ndarray, base_v: np.ndarray) -> Injections:
    names: list[str] = []
    buses, laws, legs = [], [], []
    for name in enabled_elements(dss, *INJECTIONS):
        nodes, phases = [n - 1 for n in dss.CktElement.NodeRef()], dss.CktElement.NumPhases()
        if max(nodes) < 0 or dss.CktElement.IsOpen(1, 0):
            continue
        if name.startswith("load."):
            dss.Loads.Name(name.partition(".")[2])
            delta, kv, law = dss.Loads.IsDelta(), dss.Loads.kV(), _load_law(dss)
        else:
            value = dss.Properties.Value
            delta, kv = value("conn").lower().startswith(("d", "ll")), float(value("kv"))
            law = _generation_law(dss)
        bus = node_bus[max(nodes)]
        rated_v = 1e3 * kv / (3**0.5 if phases in (2, 3) and not delta else 1)
        for k in range(phases):
            other = nodes[(k + 1) % len(nodes)] if delta else nodes[-1]
            legs.append((len(names), nodes[k], other, 1 / phases, rated_v / base_v[bus]))
        names.append(public_name(name))
        buses.append(bus)
        laws.append(law.row())
    table = np.array(legs, float).reshape(-1, 5)
    element, start, stop = table[:, :3].astype(np.int64).T
    law_table = np.array(laws, float).reshape(-1, len(Law().row()))
    return Injections(
        tuple(names), np.array(buses, np.int64), law_table, element, start, stop, *table[:, 3:].T
    )


def _load_law(dss: Any) -> Law:
    load = dss.Loads
    model = int(load.Model())
    if model == 2:
        return Law(impedance=(1, 1), power=(0, 0))
    shape: dict[str, Any] = {}
    if model in (3, 7):
        shape = {"exponent": (0, 2)}
    elif model == 4:
        shape = {"exponent": (load.CVRwatts(), load.CVRvars())}
    elif model == 5:
        shape = {"current": (1, 1), "power": (0, 0)}
    elif model == 8:
        zp, ip, pp, zq, iq, pq, cutoff = load.ZipV()
        shape = {"impedance": (zp, zq), "current": (ip, iq), "power": (pp, pq), "v_cutoff": cutoff}
    fixed_q = model in (6, 7)
    v_low = float(dss.Properties.Value("vlowpu"))
    return Law(**shape, v_low=v_low, v_min=load.Vminpu(), v_max=load.Vmaxpu(), fixed_q=fixed_q)


def _generation_law(dss: Any) -> Law:
    value = dss.Properties.Value
    if value("model").lower() in ("2", "constantz", "constanty"):
        return Law(impedance=(1, 1), power=(0, 0))
    if value("model") == "7":
        return Law()
    return Law(v_min=float(value("vminpu")), v_max=float(value("vmaxpu")))
