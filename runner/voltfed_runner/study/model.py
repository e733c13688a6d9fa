"""Loads a scenario's OpenDSS model and makes its changes."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed.opendss import edits
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.loading import load_model
from voltfed_runner.feeders.bundled import bundled_feeders
from voltfed_runner.scenario.feeder import Feeder
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.study.problems import Problems

MOST_NODES = 2_000_000
_SWITCHABLE = ("line", "capacitor", "reactor", "transformer")


def master_of(feeder: Feeder) -> Path:
    if feeder.master is not None:
        return feeder.master
    if feeder.name == "feeder4518":
        from voltfed_runner.feeders.composite import build_4518

        return build_4518()
    known = bundled_feeders()
    if feeder.name not in known:
        hint = suggestion(str(feeder.name), known) or f"; those are {', '.join(known)}"
        raise InputError(f"feeder.name: no bundled feeder is named {feeder.name!r}{hint}")
    return known[feeder.name]


def open_circuit(scenario: Scenario, problems: Problems) -> tuple[Circuit, dict[int, list[str]]]:
    """The changed model, and the elements that each switch or tap event operates."""
    table = scenario.feeder
    dss = load_model(master_of(table), table.commands)
    if (nodes := dss.Circuit.NumNodes()) > MOST_NODES:
        raise InputError(f"the model has {nodes:,} nodes, more than the limit of {MOST_NODES:,}")
    if table.controls == "off":
        edits.disable(dss, *edits.SWITCHING_CONTROLS)
    if not table.capacitors:
        edits.disable(dss, "capcontrol", "capacitor")
    if not table.delta_loads:
        edits.drop_delta_loads(dss)
    if table.constant_power:
        edits.make_constant_power(dss)
    if table.split_loads:
        edits.split_loads(dss)
    if table.source_pu is not None:
        edits.set_source(dss, table.source_pu)
    _add_units(dss, table, problems)

    operated = {}
    for k, event in enumerate(scenario.events):
        if event.action in ("open", "close", "tap"):
            classes = ("transformer",) if event.action == "tap" else _SWITCHABLE
            names = edits.element_names(dss, *classes)
            found = problems.match(
                f"events[{k}].match", str(event.match), names, " or ".join(classes)
            )
            operated[k] = [names[n] for n in found]
    switches = list(dict.fromkeys(name for names in operated.values() for name in names))
    circuit = Circuit(dss, scenario.time.shapes if scenario.time else None, switches)
    edits.silence_sources(dss, set(circuit.unsupplied_buses))
    _check_ratings(circuit, problems)
    return circuit, operated


def _check_ratings(circuit: Circuit, problems: Problems) -> None:
    """OpenDSS takes any number, and then merely fails to converge."""
    legs = circuit.feeder.injections
    for k in np.unique(legs.leg_element[~(legs.leg_base_pu > 0)]):
        problems.add(circuit.names[k], "its kV must be above zero")
    for name, rating in zip(circuit.names, circuit.ratings, strict=True):
        if not math.isfinite(rating.kw + rating.kvar):
            problems.add(name, f"its power is {rating.kw:g} kW and {rating.kvar:g} kvar")


def _add_units(dss: Any, table: Feeder, problems: Problems) -> None:
    taken = set(edits.element_names(dss, "pvsystem", "storage"))
    for k, pv in enumerate(table.pv):
        with problems.at(f"feeder.pv[{k}]"):
            shapes = dss.LoadShape.AllNames()
            if pv.shape and pv.shape not in shapes:
                raise InputError(
                    f"the model has no shape {pv.shape!r}{suggestion(pv.shape, shapes)}"
                )
            sun = dict.fromkeys(("daily", "yearly", "duty"), pv.shape) if pv.shape else {}
            for name, place, load_kw in edits.sites(dss, pv.bus, pv.at_loads):
                if (kw := pv.kw or load_kw * (pv.load_ratio or 0)) > 0:
                    edits.add_unit(
                        dss, f"pvsystem.{name}", taken, **place, kva=kw * pv.kva_ratio, pmpp=kw,
                        irradiance=1, pf=1, pct_cutin=0, pct_cutout=0, **sun,
                    )  # fmt: skip
    for k, unit in enumerate(table.storage):
        with problems.at(f"feeder.storage[{k}]"):
            ((name, place, _),) = edits.sites(dss, unit.bus, None)
            edits.add_unit(
                dss, f"storage.{name}", taken, **place, kwrated=unit.kw, kva=unit.kw,
                kwhrated=unit.kwh, pct_stored=100 * unit.charge, pct_reserve=100 * unit.reserve,
                pct_effcharge=100 * unit.efficiency,
                pct_effdischarge=100 * (unit.discharge_efficiency or unit.efficiency),
                pct_idlingkw=100 * unit.idling, state="idling",
            )  # fmt: skip
