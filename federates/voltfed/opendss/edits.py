"""Changes that a scenario makes to a loaded model, before it is read as arrays."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.names import matching, suggestion
from voltfed.opendss.script_syntax import quoted

SWITCHING_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser")
INVERTER_CONTROLS = ("invcontrol", "expcontrol")
POWER_CONTROLS = (*INVERTER_CONTROLS, "storagecontroller", "gendispatcher", "espvlcontrol")
CONSTANT_POWER = {"model": 1, "vminpu": 0.3, "vlowpu": 0.3, "vmaxpu": 10}
"""Below 0.3 pu a load has been switched off, and must not draw power from round-off."""
_VEHICLE, _VEHICLE_IN_ENGINE = "vehicle.", "generator.voltfed_vehicle_"
_CLASS_NAMES: dict[str, str] = {}
_FLAT = "voltfed_flat"
_SHAPES = ("daily", "yearly", "duty")


def engine_name(name: str) -> str:
    """OpenDSS has no vehicles: ``vehicle.a`` is a generator there."""
    return _VEHICLE_IN_ENGINE + name[len(_VEHICLE) :] if name.startswith(_VEHICLE) else name


def public_name(name: str) -> str:
    """The reverse of `engine_name`."""
    return name.replace(_VEHICLE_IN_ENGINE, _VEHICLE, 1)


def engine_class(dss: Any, kind: str) -> Any:
    """All objects of a class, as one batch."""
    engine = dss.to_altdss()
    if not _CLASS_NAMES:
        _CLASS_NAMES.update((name.lower(), name) for name in dir(engine))
    return getattr(engine, _CLASS_NAMES[kind.lower()])


def column(batch: Any, key: str) -> Floats:
    """(n,) a property of each object in a batch; 1 and 0 for yes and no."""
    values = getattr(batch, key)
    return np.array(values if isinstance(values, list) else values.to_array(), float)


def _numbered(dss: Any, classes: Sequence[str]) -> list[tuple[int, str]]:
    """The elements of `classes` in the circuit's order, each with its number from 1."""
    found: list[tuple[int, str]] = []
    for kind in classes:
        if len(units := engine_class(dss, kind)):
            names = (f"{kind}.{name}".lower() for name in units.Name)
            found += zip(units.Handle().tolist(), names, strict=True)
    return sorted(found)


def element_names(dss: Any, *classes: str) -> list[str]:
    """The lower-case names, such as ``load.s1a``, of all elements of `classes`."""
    return [name for _, name in _numbered(dss, classes)]


def switch_names(dss: Any) -> list[str]:
    """The lines that the model calls switches."""
    lines = dss.Lines
    return [f"line.{lines.Name().lower()}" for _ in lines if lines.IsSwitch()]


def activate(dss: Any, name: str) -> Any:
    """Make `name` the active element, and return the interface to it."""
    if dss.Circuit.SetActiveElement(engine_name(name)) < 0:
        known = map(str.lower, dss.Circuit.AllElementNames())
        raise InputError(f"the model has no element {name!r}{suggestion(name, known)}")
    return dss.CktElement


def enabled_elements(dss: Any, *classes: str) -> Iterator[str]:
    """Each enabled element of `classes` in turn, as the active element."""
    for number, name in _numbered(dss, classes):
        dss.dss_lib.Circuit_SetCktElementIndex(
            number - 1
        )  # By name, it takes longer the more there are.
        if dss.CktElement.Enabled():
            yield name


def command(dss: Any, verb: str, name: str, **properties: object) -> None:
    """Run ``new`` or ``edit`` with every name and value kept as text."""
    words = (
        f"{key.replace('pct_', '%')}={quoted(str(value))}" for key, value in properties.items()
    )
    dss.Text.Command(f"{verb} {quoted(engine_name(name))} {' '.join(words)}")


def connection(dss: Any, name: str) -> dict[str, object]:
    """The properties that put a new element on the terminals of `name`."""
    element = activate(dss, name)
    value = dss.Properties.Value
    delta = value("conn").lower().startswith(("d", "ll"))
    bus = element.BusNames()[0]
    return {
        "phases": element.NumPhases(),
        "bus1": bus,
        "conn": "delta" if delta else "wye",
        "kv": value("kv"),
    }


def disable(dss: Any, *classes: str) -> None:
    for _ in enabled_elements(dss, *classes):
        dss.CktElement.Enabled(False)


def working_controls(dss: Any) -> set[str]:
    """The controls that a snapshot solution would let act."""
    if dss.Solution.ControlMode() < 0:
        return set()
    controls = enabled_elements(dss, *SWITCHING_CONTROLS, *POWER_CONTROLS)
    value = dss.Properties.Value
    return {c for c in controls if not c.startswith("regcontrol.") or value("maxtapchange") != "0"}


def curve_at(dss: Any, curve: str, x: float) -> float:
    dss.XYCurves.Name(curve)
    dss.XYCurves.X(x)
    return float(dss.XYCurves.Y())


def dispatch_by_level_or_price(dss: Any) -> bool:
    """Whether a generator or a storage unit follows the default shape or the price curve."""
    units = enabled_elements(dss, "generator", "storage")
    return any(dss.Properties.Value("dispmode").lower() in ("loadlevel", "price") for _ in units)


def actual_shapes(dss: Any) -> set[str]:
    """The load shapes that are in kW and kvar, not multipliers."""
    shapes = dss.to_altdss().LoadShape
    return {
        name.lower() for name, is_kw in zip(shapes.Name, shapes.UseActual, strict=True) if is_kw
    }


def flat_shape(dss: Any) -> str:
    """The name of a shape that is always 1."""
    if _FLAT not in dss.LoadShape.AllNames():
        dss.Text.Command(f"new loadshape.{_FLAT} npts=1 interval=1 mult=[1]")
    return _FLAT


@contextmanager
def matrix_kept(dss: Any) -> Iterator[None]:
    """Edits inside do not make the engine factorise its matrix again.

    An element's part of that matrix is only a guess, which its injected current makes up for.
    """
    changed = dss.YMatrix.SystemYChanged()
    yield
    dss.YMatrix.SystemYChanged(changed)


def keeps_pf(dss: Any, load: str, key: str, shape: str) -> bool:
    """Whether a load takes its kvar from a power factor when its `shape` in kW gives none.

    The engine shows that only as the shape is assigned, which also resets the load's kW and kvar.
    """
    activate(dss, load)
    kw, kvar, pf = (dss.Properties.Value(name) for name in ("kw", "kvar", "pf"))
    command(dss, "edit", load, **{key: shape})
    by_pf = '"PF"' in dss.Element.ToJSON()
    command(dss, "edit", load, kw=kw, **({"pf": pf} if by_pf else {"kvar": kvar}))
    return by_pf


def share_of_shape(dss: Any, shape: str, share: float) -> str:
    """The name of a copy of a shape in kW, with a share of its power."""
    name, shapes = f"{shape}_times_{share:.6g}".replace(".", "_"), dss.LoadShape
    if name not in shapes.AllNames():
        shapes.Name(shape)
        p_kw, q_kvar = np.array(shapes.PMult()), np.array(shapes.QMult())
        command(dss, "new", f"loadshape.{name}", like=shape)
        shapes.Name(name)
        shapes.PMult(p_kw * share)
        if q_kvar.any():
            shapes.QMult(q_kvar * share)
        command(dss, "edit", f"loadshape.{name}", useactual="yes", npts=len(p_kw))
    return name


def source_voltage(dss: Any) -> tuple[float, float]:
    """The first source's, in pu and degrees."""
    dss.Vsources.First()
    return dss.Vsources.PU(), dss.Vsources.AngleDeg()


def set_source(dss: Any, v_pu: float | None, angle_deg: float | None = None) -> None:
    dss.Vsources.First()
    if v_pu is not None:
        dss.Vsources.PU(v_pu)
    if angle_deg is not None:
        dss.Vsources.AngleDeg(angle_deg)


def silence_sources(dss: Any, buses: Collection[str]) -> None:
    """Take the voltage off the sources at `buses`, so that what they feed counts in no total."""
    for name in enabled_elements(dss, "vsource"):
        if dss.CktElement.BusNames()[0].partition(".")[0].lower() in buses:
            command(dss, "edit", name, pu=0)


def drop_delta_loads(dss: Any) -> None:
    for _ in enabled_elements(dss, "load"):
        if dss.Properties.Value("conn").lower() == "delta":
            dss.CktElement.Enabled(False)


def make_constant_power(dss: Any) -> None:
    settings = " ".join(f"{key}={value}" for key, value in CONSTANT_POWER.items())
    dss.Text.Command(f"batchedit load..* {settings}")


def split_loads(dss: Any) -> None:
    """Replace each polyphase wye load by one for each phase: s47 by s47a, s47b and s47c."""
    taken, actual = set(element_names(dss, "load")), actual_shapes(dss)
    for name in enabled_elements(dss, "load"):
        place = connection(dss, name)
        *phases, neutral = dss.CktElement.NodeOrder()
        if place["conn"] == "delta" or len(phases) == 1:
            continue
        short = name.partition(".")[2]
        in_kw = {key: s for key in _SHAPES if (s := dss.Properties.Value(key).lower()) in actual}
        dss.Loads.Name(short)
        kw, kvar, kv, pf = dss.Loads.kW(), dss.Loads.kvar(), dss.Loads.kV(), dss.Loads.PF()
        by_pf = any(keeps_pf(dss, name, key, shape) for key, shape in in_kw.items())
        shapes = {key: share_of_shape(dss, shape, 1 / len(phases)) for key, shape in in_kw.items()}
        reactive = {"pf": pf} if by_pf else {"kvar": kvar / len(phases)}
        bus = str(place["bus1"]).partition(".")[0]
        for letter, node in zip("abcdef", phases, strict=False):
            part = name + letter
            while part in taken:
                part += "_"
            taken.add(part)
            command(
                dss, "new", part, like=short, phases=1, bus1=f"{bus}.{node}.{neutral}",
                kv=kv / 3**0.5, **shapes, kw=kw / len(phases), **reactive,
            )  # fmt: skip
        activate(dss, name).Enabled(False)


def sites(
    dss: Any, bus: str | None, at_loads: str | None, conn: str = "wye"
) -> list[tuple[str, dict, float]]:
    """Where to add units: a name, a connection and the kW of the load there, for each."""
    if at_loads is not None:
        loads = list(enabled_elements(dss, "load"))
        found = []
        for name in (loads[k] for k in matching(at_loads, loads)):
            dss.Loads.Name(name.partition(".")[2])
            found.append((dss.Loads.Name(), connection(dss, name), dss.Loads.kW()))
        if not found:
            raise InputError(f"at_loads: no load matches {at_loads!r}{suggestion(at_loads, loads)}")
        return found
    name, *numbers = str(bus).split(".")
    buses = dss.Circuit.AllBusNames()
    if name not in buses:
        raise InputError(f"bus: the model has no bus {name!r}{suggestion(name, buses)}")
    dss.Circuit.SetActiveBus(name)
    present = [str(number) for number in sorted(dss.Bus.Nodes()) if number <= 3]
    if not set(numbers) <= set(present):
        raise InputError(f"bus: {name} has the phases {', '.join(present)}, not all of {bus!r}")
    if len(set(numbers)) < len(numbers):
        raise InputError(f"bus: {bus!r} names a phase twice")
    numbers = numbers or present
    kv = dss.Bus.kVBase() * (3**0.5 if len(numbers) > 1 else 1)
    if conn == "delta" and len(numbers) < 2:
        raise InputError(f'conn: "delta" needs two or three phases, and {bus!r} has one')
    phases = 1 if conn == "delta" and len(numbers) == 2 else len(numbers)
    place = {"phases": phases, "bus1": ".".join([name, *numbers]), "conn": conn, "kv": kv}
    return [(str(bus).replace(".", "_"), place, 0.0)]


def free_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name


def add_unit(dss: Any, name: str, taken: set[str], **properties: object) -> None:
    """Add an element that holds its power at any working voltage, under a name not yet `taken`."""
    taken.add(name := free_name(name, taken))
    command(dss, "new", name, **properties, vminpu=0.5, vmaxpu=1.5)
