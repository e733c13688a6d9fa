"""Read an OpenDSS circuit as a Feeder.

The engine takes longer to find an element by name the more it has. So this reads whole classes at
once, and visits elements by their number.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.errors import InputError
from voltfed.network.feeder import Branch, Feeder
from voltfed.network.injections import Injections, Law
from voltfed.opendss.controls import plain_curves
from voltfed.opendss.edits import column, enabled_elements, engine_class, public_name

BRANCHES = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "vsource", "upfc")
INJECTIONS = ("load", "generator", "pvsystem", "storage")
UNMODELLED = ("indmach012", "vccs", "vsconverter", "gicline", "gictransformer", "upfc")
_DEFAULT_AMPS, _DEFAULT_KVA = 400.0, 1000.0
_KM = np.array([0.3048, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6])
"""In each of the engine's units of length. A length with no unit is taken to be in kft."""
_OPEN_SIEMENS = 1e-11
"""The engine leaves 1e-12 S in an open conductor."""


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
    every_bus = dss.to_altdss().Bus
    base_v = 1e3 * np.where(every_bus.kVBase() > 0, every_bus.kVBase(), 1.0)
    bus_xy = np.column_stack([every_bus.X(), every_bus.Y()])
    for k in np.flatnonzero(~bus_xy.any(axis=1)).tolist():
        dss.Circuit.SetActiveBusi(k)
        if not dss.Bus.Coorddefined():
            bus_xy[k] = np.nan
    nodes = [name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    node_bus = np.array([bus_index[bus] for bus, _, _ in nodes])

    numbered = {handle: branch for kind in BRANCHES for handle, branch in _branches(dss, kind)}
    branches = tuple(numbered[handle] for handle in sorted(numbered))
    source = next((branch for branch in branches if branch.name.startswith("vsource.")), None)
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    source_amps = np.array(dss.YMatrix.getI(), float).view(complex)[1:]
    if not source or not source_amps.any():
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
        source_bus=int(node_bus[source.nodes[0]]),
        source_amps=source_amps,
    )


def unmodelled(dss: Any) -> list[str]:
    """Elements whose answer to voltage the exact gradient leaves out, each with the reason."""
    notes = [f"{name}: its kind has no model here" for name in enabled_elements(dss, *UNMODELLED)]
    for name in enabled_elements(dss, "generator"):
        if (model := dss.Properties.Value("model")) in ("3", "5", "6"):
            notes.append(f"{name}: model {model} is taken as constant power")
    controls = enabled_elements(dss, "invcontrol", "expcontrol", "storagecontroller")
    unknown = (name for name in controls if not any(plain_curves(dss, name)))
    return notes + [f"{name}: its action is measured, not predicted" for name in unknown]


def _branches(dss: Any, kind: str) -> Iterator[tuple[int, Branch]]:
    """The enabled elements of a class, each with its number in the circuit."""
    units = engine_class(dss, kind)
    if not len(units):
        return
    names, handles = [f"{kind}.{name}".lower() for name in units.Name], units.Handle()
    enabled, terminals, phases = (
        column(units, "Enabled") > 0,
        units.NumTerminals(),
        units.NumPhases(),
    )
    length_km, amps, kva, assumed, shunt = _nameplates(dss, kind, units)
    sizes = terminals * units.NumConductors()
    select, element = dss.dss_lib.Circuit_SetCktElementIndex, dss.CktElement
    for size, ends in sorted(
        {*zip(sizes[enabled].tolist(), terminals[enabled].tolist(), strict=True)}
    ):
        alike = np.flatnonzero(enabled & (sizes == size) & (terminals == ends))
        nodes, flat = np.empty((len(alike), size), np.int64), np.empty((len(alike), 2 * size**2))
        for row, handle in enumerate(handles[alike].tolist()):
            select(handle - 1)
            nodes[row], flat[row] = element.NodeRef(), element.YPrim()
        y = flat.view(complex).reshape(-1, size, size).transpose(0, 2, 1)
        for k in alike[~np.isfinite(flat).all(axis=1)]:
            raise InputError(
                f"{names[k]} has no finite admittance: its impedance, kV or kVA is zero"
            )
        across = abs(y[:, : size // ends, size // ends :]).max(axis=(1, 2), initial=0)
        closed = (ends == 1) | (across > _OPEN_SIEMENS)
        rest = (part[alike].tolist() for part in (length_km, phases, amps, kva, assumed, shunt))
        for k, *own in zip(
            alike.tolist(), nodes - 1, y, [ends] * len(y), closed.tolist(), *rest, strict=True
        ):
            yield int(handles[k]), Branch(names[k], *own)


def _nameplates(dss: Any, kind: str, units: Any) -> tuple[Floats, Floats, Floats, Bools, Bools]:
    """As in `Branch`: lengths, normal amps and kVA, whether those are assumed, and the shunts."""
    length_km, amps, kva = np.zeros((3, len(units)))
    assumed, shunt = np.zeros((2, len(units)), bool)
    if kind not in ("vsource", "upfc"):
        amps = np.maximum(column(units, "NormAmps"), 0)
    if kind == "line":
        length_km = column(units, "Length") * _KM[column(units, "Units").astype(np.int64)]
        length_km[column(units, "Switch") > 0] = 0
        keys = ("normamps", "wires", "conductors", "geometry")
        assumed = _not_given(dss, units, amps == _DEFAULT_AMPS, "LineCode", keys)
    elif kind in ("transformer", "autotrans"):
        kva = column(units, "NormHkVA")
        if kind == "transformer":
            default = np.isclose(kva, 1.1 * _DEFAULT_KVA)
            assumed = _not_given(dss, units, default, "XfmrCode", ("kva", "kvas", "normhkva"))
    elif kind not in ("vsource", "upfc"):
        shunt = np.array(units.IsShunt())
    return length_km, amps, kva, assumed, shunt


def _not_given(dss: Any, units: Any, which: Bools, code: str, keys: tuple[str, ...]) -> Bools:
    """Those in `which` that set none of `keys`. One with a `code` lists all that it copied."""

    def silent(unit: Any) -> bool:
        given = unit.to_json().lower()
        return not any(f'"{key}"' in given for key in keys)

    by_code = cache(lambda name: silent(engine_class(dss, code)[name]))
    result, codes = which.copy(), getattr(units, f"{code}_str") if which.any() else []
    for k in np.flatnonzero(which).tolist():
        result[k] = by_code(codes[k]) if codes[k] else silent(units[k])
    return result


def _injections(dss: Any, node_bus: Ints, base_v: Floats) -> Injections:
    found: list[tuple] = []
    for kind in INJECTIONS:
        if len(units := engine_class(dss, kind)):
            phases, delta = units.NumPhases(), column(units, "Conn") > 0
            rated_v = (
                1e3 * column(units, "kV") / np.where(np.isin(phases, (2, 3)) & ~delta, 3**0.5, 1)
            )
            laws = _load_laws(units) if kind == "load" else _generation_laws(kind, units)
            names = [public_name(f"{kind}.{name}".lower()) for name in units.Name]
            parts = (units.Handle(), column(units, "Enabled"), phases, delta, rated_v)
            found += zip(*(part.tolist() for part in parts), names, laws, strict=True)
    names, buses, rows, legs = [], [], [], []
    select, element, bus_of = (
        dss.dss_lib.Circuit_SetCktElementIndex,
        dss.CktElement,
        node_bus.tolist(),
    )
    for handle, enabled, count, is_delta, volts, name, law in sorted(found):
        select(handle - 1)
        if not enabled or element.IsOpen(1, 0):
            continue
        if max(nodes := [n - 1 for n in element.NodeRef()]) < 0:
            continue
        for k in range(count):
            other = nodes[(k + 1) % len(nodes)] if is_delta else nodes[-1]
            legs.append((len(names), nodes[k], other, 1 / count, volts))
        names.append(name)
        buses.append(bus_of[max(nodes)])
        rows.append(law)
    table, bus = np.array(legs, float).reshape(-1, 5), np.array(buses, np.int64)
    owner, start, stop = table[:, :3].astype(np.int64).T
    law_table = np.array(rows, float).reshape(-1, len(Law().row()))
    base_pu = table[:, 4] / base_v[bus[owner]]
    return Injections(tuple(names), bus, law_table, owner, start, stop, table[:, 3], base_pu)


def _load_laws(loads: Any) -> list[list[float]]:
    keys = ("Model", "VLowpu", "VMinpu", "VMaxpu", "CVRWatts", "CVRVars")
    laws, usual = [], cache(_load_law)
    for k, settings in enumerate(zip(*(column(loads, key).tolist() for key in keys), strict=True)):
        laws.append(usual(*settings, tuple(loads[k].ZIPV) if settings[0] == 8 else ()))
    return laws


def _load_law(
    model: float, low: float, least: float, most: float, by_p: float, by_q: float, zipv: tuple
) -> list[float]:
    if model == 2:
        return Law(impedance=(1, 1), power=(0, 0)).row()
    shape: dict[str, Any] = {}
    if model in (3, 7):
        shape = {"exponent": (0, 2)}
    elif model == 4:
        shape = {"exponent": (by_p, by_q)}
    elif model == 5:
        shape = {"current": (1, 1), "power": (0, 0)}
    elif model == 8:
        zp, ip, pp, zq, iq, pq, cutoff = zipv
        shape = {"impedance": (zp, zq), "current": (ip, iq), "power": (pp, pq), "v_cutoff": cutoff}
    return Law(**shape, v_low=low, v_min=least, v_max=most, fixed_q=model in (6, 7)).row()


def _generation_laws(kind: str, units: Any) -> list[list[float]]:
    laws = []
    for model, least, most in zip(
        *(column(units, k) for k in ("Model", "VMinpu", "VMaxpu")), strict=True
    ):
        if model == 2:
            laws.append(Law(impedance=(1, 1), power=(0, 0)).row())
        else:
            banded = kind != "generator" or model not in (3, 7)
            laws.append((Law(v_min=least, v_max=most) if banded else Law()).row())
    return laws
