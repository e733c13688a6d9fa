"""What `voltfed inspect` shows."""

from collections import Counter

import numpy as np

from voltfed.errors import InputError
from voltfed.network.monitors import DEAD_PU
from voltfed.opendss.diagnosis import fault_in_model
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed_runner.assembly import Study
from voltfed_runner.scenario.model import Scenario


def survey(scenario: Scenario) -> Study:
    """The scenario's study with no control, so that it opens whatever the method could not."""
    control = scenario.control.model_copy(update={"method": "none"})
    return Study(scenario.model_copy(update={"control": control}))


def describe_size(study: Study) -> str:
    feeder = study.feeder
    return f"{feeder.name}: {len(feeder.buses):,} buses, {len(feeder.nodes):,} nodes"


def describe_voltages(study: Study) -> str:
    """Solves the uncontrolled feeder."""
    if not study.plant.solve():
        return fault_in_model(study.circuit.dss) or "the power flow diverges"
    v_pu = abs(study.monitors.matrix(len(study.feeder.nodes)) @ study.plant.v_pu)
    v_pu[v_pu < DEAD_PU] = np.nan
    names, (low, high) = study.monitors.names, study.plant.limits
    lowest, highest = np.nanargmin(v_pu), np.nanargmax(v_pu)
    return (
        f"{v_pu[lowest]:.4f} pu at {names[lowest]} to {v_pu[highest]:.4f} pu at {names[highest]}; "
        f"{(v_pu < low - OUTSIDE_PU).sum():,} nodes below {low:g}, "
        f"{(v_pu > high + OUTSIDE_PU).sum():,} above {high:g}"
    )


def _counts(names: list[str] | tuple[str, ...]) -> str:
    kinds = Counter(name.partition(".")[0] for name in names)
    return ", ".join(f"{count:,} {kind}" for kind, count in sorted(kinds.items())) or "none"


def inspect_scenario(scenario: Scenario) -> str:
    study = survey(scenario)
    feeder, circuit = study.feeder, study.circuit
    levels = sorted(
        {f"{v * 3**0.5 / 1e3:.4g}" for v in set(feeder.base_v)}, key=float, reverse=True
    )
    limited = f"{len(study.monitors.names):,} voltages, "
    limited += f"{study.monitors.line_to_line.sum():,} of them line to line"
    if to_neutral := study.monitors.to_neutral.sum():
        limited += f" and {to_neutral:,} phase to neutral"
    load_kw = 0.0 - study.plant.nominal[circuit.kinds == "load", 0].sum()
    try:
        study.radial()
        paper = "can represent this feeder"
    except InputError as error:
        paper = str(error).partition(") ")[2].rpartition(" Use ")[0] or str(error)
    rows = {
        "Feeder": describe_size(study),
        "Voltage levels": f"{', '.join(levels)} kV",
        "Elements": _counts([*(branch.name for branch in feeder.branches), *circuit.names]),
        "Loops": str(len(circuit.tree.loops)),
        "Load": f"{load_kw:,.0f} kW",
        "Under limits": limited,
        "Uncontrolled": describe_voltages(study),
        "Devices": _counts([circuit.names[k] for k in study.devices]),
        "Paper's model": paper,
        "Unsupported": ("\n" + " " * 16).join(circuit.unmodelled) or "nothing",
    }
    lines = [f"{label:<16}{text}" for label, text in rows.items()]
    roots = [feeder.buses[root] for root in (0, *study.roots)]
    width = max(map(len, [*roots, "Root"])) + 2
    lines += ["", f"{'Area':<7}{'Root':<{width}}{'Buses':>8}{'Limits':>8}{'Devices':>9}"]
    for k, (area, _) in enumerate(study.areas):
        sizes = f"{(study.bus_area == k).sum():>8,}{len(area.monitors.names):>8,}"
        lines.append(f"{area.name:<7}{roots[k]:<{width}}{sizes}{len(area.devices):>9,}")
    return "\n".join([*lines, *(["", *study.notes] if study.notes else [])])
