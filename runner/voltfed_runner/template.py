"""The commented scenario that `voltfed init` writes."""

import json
import os
import re
from pathlib import Path

from voltfed.errors import InputError
from voltfed_runner.inspection import describe_size, describe_voltages, survey
from voltfed_runner.scenario.loading import load_scenario

_TEMPLATE = """\
# {size}
# Uncontrolled: {voltages}
# Paths are relative to this file. `voltfed schema` describes every key.

# As a utility would: taps and capacitors are decisions, inverters give kvar before they curtail,
# loads keep their own models, and none is shed. Any key below wins over it.
preset = "operator"

[feeder]
{model}
load_scale = 1.0
# Regulators and capacitors: optimal (chosen with the devices) | active (their own controls) |
# frozen (settle once) | off
controls = "optimal"
# source_pu = 1.05
# commands = []      # OpenDSS commands, run after the model is read

# PV beside every load, without editing the model.
# [[feeder.pv]]
# at_loads = "load.*"
# load_ratio = 1.0

[limits]
v_min = 0.95
v_max = 1.05
nodes = "all"  # all | devices
# exclude = ["{source}"]
# unbalance = 0.02        # negative over positive sequence voltage
# head_kw = [-500, 3000]  # the range of the import at the source; likewise head_kvar

# [[limits.ratings]]
# match = "line.*"
# share = 1.0  # of the model's normal rating; or amps = 230; or kva = 500

# The cost is money per hour. A device costs price * |dp| + weight * (dp^2 + dq^2), for dp kW and
# dq kvar away from where it prefers to be.
# [cost]
# energy_price = 0.12  # a kWh imported at the source
# loss_price = 0.12    # a kWh lost in the network

[regions]
count = {count}
# roots = {roots}  # the same regions, in place of count
{devices}
[control]
method = "newton"   # newton | primal-dual | none | volt-var | volt-watt | volt-var-watt
gradient = "exact"  # exact | improved | linear
period = "1s"       # simulated time from one round to the next

# Without this table the run is a snapshot.
# [time]
# duration = "24h"
# step = "15min"
# shapes = "yearly"  # the model's own shapes: daily | yearly | duty
"""
_DEVICES = {
    "pvsystem": ("price = 0.10  # a kWh curtailed", "# power_factor = 0.9"),
    "storage": ("price = 0.02  # wear, of a kWh in or out", "# final_charge = 0.5"),
    "generator": ("price = 0.10  # a kWh more or less", "# max_kw = 500"),
    "load": (
        "min_fraction = 0.3  # p and q may fall to this share of nominal",
        "price = 5.0         # a kWh shed: the last resort",
    ),
}
_ABOUT_DEVICES = """
# With no [[devices]] table, every PV unit is controlled. With any, only what they match is.
"""


def write_template(feeder: str, out: Path, *, force: bool) -> None:
    if out.suffix.lower() == ".dss":
        raise InputError(f"{out} would be read as an OpenDSS model; end its name in .toml")
    if os.path.exists(out) and not force:
        raise InputError(
            f"{out} exists; use --force to replace it, or --out to choose another name"
        )
    bundled = not os.path.exists(feeder) and re.fullmatch(r"\w+", feeder)
    study = survey(load_scenario({"feeder": {"name" if bundled else "master": feeder}}))
    devices = _ABOUT_DEVICES
    for kind, options in _DEVICES.items():
        used = kind == "pvsystem"
        if count := int((study.circuit.kinds == kind).sum()):
            lines = [f"[[devices]]  # {count} in the model", f'match = "{kind}.*"', *options]
            devices += "\n" + "".join(f"{'' if used else '# '}{line}\n" for line in lines)
    text = _TEMPLATE.format(
        size=describe_size(study),
        voltages=describe_voltages(study),
        model=f"name = {_toml(feeder)}"
        if bundled
        else f"master = {_toml(_path_from(out, feeder))}",
        source=study.feeder.buses[0],
        count=len(study.roots),
        roots=_toml([study.feeder.buses[root] for root in study.roots]),
        devices=devices,
    )
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _path_from(scenario: Path, master: str) -> str:
    path = Path(master).resolve()
    try:
        return Path(os.path.relpath(path, scenario.resolve().parent)).as_posix()
    except ValueError:  # on another Windows drive
        return path.as_posix()
