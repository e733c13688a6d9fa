"""Changes that a scenario makes to a loaded model, before it is read as arrays."""

from collections.abc import Collection, Iterator
from typing import Any

from voltfed.errors import InputError
from voltfed.names import matching, suggestion
from voltfed.opendss.script_syntax import quoted

SWITCHING_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser")
INVERTER_ITERATIONS = 500
"""Inverter controls settle in many small steps."""
CONSTANT_POWER = {"model": 1, "vminpu": 0.3, "vlowpu": 0.3, "vmaxpu": 10}
"""Below 0.3 pu a load has been switched off, and must not draw power from round-off."""


def element_names(dss: Any, *classes: str) -> list[str]:
    """The lower-case names, such as ``load.s1a``, of all elements of `classes`."""
    prefixes = tuple(f"{name}." for name in classes)
    names = (name.lower() for name in dss.Circuit.AllElementNames())
    return [name for name in names if name.startswith(prefixes)]


def activate(dss: Any, name: str) -> Any:
    """Make `name` the active element, and return the interface to it."""
    if dss.Circuit.SetActiveElement(name) < 0:
        known = element_names(dss, name.partition(".")[0])
        raise InputError(f"the model has no element {name!r}{suggestion(name, known)}")
    return dss.CktElement


def enabled_elements(dss: Any, *classes: str) -> Iterator[str]:
    """Each enabled element of `classes` in turn, as the active element."""
    for name in element_names(dss, *classes):
        if activate(dss, name).Enabled():
            yield name


def command(dss: Any, verb: str, name: str, **properties: object) -> None:
    """Run ``new`` or ``edit`` with every name and value kept as text."""
    words = (
        f"{key.replace('pct_', '%')}={quoted(str(value))}" for key, value in properties.items()
    )
    dss.Text.Command(f"{verb} {quoted(name)} {' '.join(words)}")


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
    for name in enabled_elements(dss, "load"):
        if connection(dss, name)["conn"] == "delta":
            dss.CktElement.Enabled(False)


def make_constant_power(dss: Any) -> None:
    for name in enabled_elements(dss, "load"):
        command(dss, "edit", name, **CONSTANT_POWER)


def split_loads(dss: Any) -> None:
    """Replace each polyphase wye load by one for each phase: s47 by s47a, s47b and s47c."""
    taken = set(element_names(dss, "load"))
    for name in enabled_elements(dss, "load"):
        place = connection(dss, name)
        *phases, neutral = dss.CktElement.NodeOrder()
        if place["conn"] == "delta" or len(phases) == 1:
            continue
        short = name.partition(".")[2]
        dss.Loads.Name(short)
        kw, kvar, kv = dss.Loads.kW(), dss.Loads.kvar(), dss.Loads.kV()
        bus = str(place["bus1"]).partition(".")[0]
        for letter, node in zip("abcdef", phases, strict=False):
            part = name + letter
            while part in taken:
                part += "_"
            taken.add(part)
            command(
                dss, "new", part, like=short, phases=1, bus1=f"{bus}.{node}.{neutral}",
                kv=kv / 3**0.5, kw=kw / len(phases), kvar=kvar / len(phases),
            )  # fmt: skip
        activate(dss, name).Enabled(False)


def sites(dss: Any, bus: str | None, at_loads: str | None) -> list[tuple[str, dict, float]]:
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
    place = {"phases": len(numbers), "bus1": ".".join([name, *numbers]), "conn": "wye", "kv": kv}
    return [(str(bus).replace(".", "_"), place, 0.0)]


def add_unit(dss: Any, name: str, taken: set[str], **properties: object) -> None:
    """Add an element that holds its power at any working voltage, under a name not yet `taken`."""
    while name in taken:
        name += "_"
    taken.add(name)
    command(dss, "new", name, **properties, vminpu=0.5, vmaxpu=1.5)


def add_inverter_control(dss: Any, pv: list[str], volt_var: bool, volt_watt: bool) -> None:
    """Put `pv` under IEEE 1547-2018's default curves for category B, in place of any other."""
    disable(dss, "invcontrol", "expcontrol")
    dss.Solution.MaxControlIterations(INVERTER_ITERATIONS)
    dss.Text.Command(
        "new xycurve.voltfed_var npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] "
        "yarray=[0.44 0.44 0 0 -0.44 -0.44]"
    )
    dss.Text.Command(
        "new xycurve.voltfed_watt npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0.2 0.2]"
    )
    mode = (
        {"combimode": "vv_vw"}
        if volt_var and volt_watt
        else {"mode": "voltvar" if volt_var else "voltwatt"}
    )
    command(
        dss, "new", "invcontrol.voltfed", derlist=" ".join(pv), **mode, vvc_curve1="voltfed_var",
        voltwatt_curve="voltfed_watt", voltage_curvex_ref="rated", refreactivepower="varmax",
        voltwattyaxis="pmpppu", deltaq_factor=0.2, deltap_factor=0.2, eventlog="no",
        varchangetolerance=1e-3, activepchangetolerance=1e-3,
    )  # fmt: skip
