"""The model's own controls over generators, PV and storage, and what else follows the clock."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from opendssdirect.enums import ControlModes

from voltfed.arrays import Floats
from voltfed.network.curves import Curves
from voltfed.network.feeder import Feeder
from voltfed.opendss import edits

POWER_ITERATIONS = 500
"""These controls settle in many small steps."""
_LISTS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("derlist", ("pvsystem",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "gendispatcher": ("genlist", ("generator",)),
}
_CATEGORY_B_KVAR = 0.44
"""Of the nameplate kVA, in IEEE 1547-2018's default volt-var curve."""


def governed(dss: Any) -> dict[str, list[str]]:
    """The elements that each enabled control gives orders to. With no list, that is all it can."""
    found = {}
    for name in edits.enabled_elements(dss, *_LISTS):
        key, classes = _LISTS[name.partition(".")[0]]
        listed = dss.Properties.Value(key).lower().strip("[]() ").replace(",", " ").split()
        prefixes = tuple(f"{kind}." for kind in classes)
        names = [entry if entry.startswith(prefixes) else prefixes[0] + entry for entry in listed]
        found[name] = names or edits.element_names(dss, *classes)
    return found


def withdraw(dss: Any, elements: Collection[str]) -> None:
    """Take `elements` out of the model's own controls."""
    for name, listed in governed(dss).items():
        kept, kind = [e for e in listed if e not in elements], name.partition(".")[0]
        if not kept:
            edits.activate(dss, name).Enabled(False)
        elif kept != listed:
            names = kept if kind in edits.INVERTER_CONTROLS else [e.partition(".")[2] for e in kept]
            edits.command(dss, "edit", name, **{_LISTS[kind][0]: " ".join(names)})


def plain_curves(dss: Any, control: str) -> tuple[str, str]:
    """The active control's volt-var and volt-watt curves, if it reads them at its units' own
    terminals and rated voltage; empty names otherwise."""
    value = dss.Properties.Value
    if not control.startswith("invcontrol.") or value("monbus").strip("[] "):
        return "", ""
    mode = (value("combimode") or value("mode")).lower()
    mode = mode if value("voltage_curvex_ref").lower() == "rated" else ""
    return (
        value("vvc_curve1") if mode in ("voltvar", "vv_vw") else "",
        value("voltwatt_curve") if mode in ("voltwatt", "vv_vw") else "",
    )


def local_curves(dss: Any, feeder: Feeder) -> dict[int, Curves]:
    """By element, the `plain_curves` that it follows."""
    index, found = {name: k for k, name in enumerate(feeder.injections.names)}, {}
    value, lists = dss.Properties.Value, governed(dss)
    for control in edits.enabled_elements(dss, "invcontrol"):
        var, watt = plain_curves(dss, control)
        by_headroom, axis = (
            value("refreactivepower").lower() == "varaval",
            value("voltwattyaxis").lower(),
        )
        if not (var or watt) or dss.Solution.ControlMode() == ControlModes.Off:
            continue
        points = [_points(dss, name) for name in (var, watt)]
        for name in (name for name in lists[control] if name in index):
            phases, is_pv = edits.activate(dss, name).NumPhases(), name.startswith("pvsystem.")
            keys = ("pmpp", "%pmpp") if is_pv else ("kwrated", "%kwrated")
            kva, most, least, kv, rated_kw, percent = (
                float(value(key)) for key in ("kva", "kvarmax", "kvarmaxabs", "kv", *keys)
            )
            bases_kw = {
                "pmpppu": rated_kw,
                "pctpmpppu": rated_kw * percent / 100,
                "kvaratingpu": kva,
            }
            legs = feeder.injections
            node = legs.leg_from[np.searchsorted(legs.leg_element, index[name])]
            base_pu = 1e3 * kv / (3**0.5 if phases in (2, 3) else 1) / feeder.base_v[node]
            keeps_kw = value("wattpriority").lower() == "yes"
            found[index[name]] = Curves(
                kva,
                abs(most),
                abs(least),
                by_headroom,
                bases_kw.get(axis, 0.0),
                base_pu,
                keeps_kw,
                *points,
            )
    return found


def _points(dss: Any, curve: str) -> Floats | None:
    if not curve:
        return None
    dss.XYCurves.Name(curve)
    return np.column_stack([dss.XYCurves.XArray(), dss.XYCurves.YArray()])


def never_let_go(dss: Any) -> list[str]:
    """The controls that leave a cap on their units' power for good, once they have acted."""
    controls = edits.enabled_elements(dss, "invcontrol")
    return [name for name in controls if dss.Properties.Value("mode").lower() == "wattvar"]


def have_memory(dss: Any) -> bool:
    """Whether a control keeps a history or a timer, which the engine does not show."""
    timed = dss.Solution.ControlMode() not in (ControlModes.Off, ControlModes.Static)
    classes = (*edits.POWER_CONTROLS, *(edits.SWITCHING_CONTROLS if timed else ()))
    return any(edits.enabled_elements(dss, *classes, "relay", "recloser", "upfc"))


def follow_clock(dss: Any) -> bool:
    """Whether the power flow can change with time while loads, generators and PV stand still."""
    value = dss.Properties.Value
    shaped = edits.enabled_elements(dss, "vsource", "isource", "indmach012")
    capacitors = edits.enabled_elements(dss, "capcontrol")
    return (
        have_memory(dss)
        or any(value(key) for _ in shaped for key in ("daily", "yearly", "duty"))
        or any(value("type").lower() in ("time", "follow") for _ in capacitors)
    )


def add_standard_curves(dss: Any, pv: Sequence[str], volt_var: bool, volt_watt: bool) -> None:
    """Put `pv` under IEEE 1547-2018's default curves for category B, in place of any other.

    OpenDSS reads a volt-var curve in shares of a unit's kvar limits, and the standard in shares of
    its kVA. So units with the same limits over kVA share a curve, which ends at those limits.
    """
    edits.disable(dss, *edits.INVERTER_CONTROLS)
    dss.Text.Command("new xycurve.voltfed_watt npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]")
    mode = {"mode": "voltvar" if volt_var else "voltwatt"}
    alike: dict[tuple[float, ...], list[str]] = {}
    for name in pv:
        edits.activate(dss, name)
        kva, *limits = (float(dss.Properties.Value(k)) for k in ("kva", "kvarmax", "kvarmaxabs"))
        alike.setdefault(tuple(round(abs(limit) / kva, 9) for limit in limits), []).append(name)
    for number, (limits_pu, names) in enumerate(alike.items()):
        limit_pu, own = np.maximum(limits_pu, 1e-6), f"voltfed{number or ''}"
        end_pu = np.minimum(limit_pu, _CATEGORY_B_KVAR)
        (give, take), (below, above) = end_pu / limit_pu, 0.06 * end_pu / _CATEGORY_B_KVAR
        edits.command(
            dss, "new", f"xycurve.{own}_var", npts=6,
            xarray=f"0.5 {0.98 - below:.12g} 0.98 1.02 {1.02 + above:.12g} 1.5",
            yarray=f"{give:.12g} {give:.12g} 0 0 {-take:.12g} {-take:.12g}",
        )  # fmt: skip
        edits.command(
            dss, "new", f"invcontrol.{own}", derlist=" ".join(names),
            **({"combimode": "vv_vw"} if volt_var and volt_watt else mode), vvc_curve1=f"{own}_var",
            voltwatt_curve="voltfed_watt", voltage_curvex_ref="rated", refreactivepower="varmax",
            voltwattyaxis="pmpppu", deltaq_factor=0.2, deltap_factor=0.2, eventlog="no",
            varchangetolerance=1e-3, activepchangetolerance=1e-3,
        )  # fmt: skip
