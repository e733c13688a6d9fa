"""Loads a scenario's OpenDSS model and makes its changes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltfed.errors import InputError
from voltfed.names import matching, suggestion
from voltfed.opendss import edits
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.engines import give_back_after
from voltfed.opendss.loading import open_model
from voltfed.opendss.paths import ModelPaths
from voltfed.opendss.switchgear import read_regulators
from voltfed.plant.vehicles import Vehicle
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.assembly.vehicles import add_vehicles
from voltfed_runner.feeders.bundled import bundled_feeders
from voltfed_runner.scenario.feeder import Feeder
from voltfed_runner.scenario.model import Scenario

MOST_NODES = 2_000_000
_SWITCHABLE = ("line", "capacitor", "reactor", "transformer", "autotrans")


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


class Opened(NamedTuple):
    circuit: Circuit
    operated: dict[int, list[str]]
    """The elements that each switch or tap event operates."""
    paths: ModelPaths
    vehicles: list[Vehicle]


def open_circuit(scenario: Scenario, problems: Problems) -> Opened:
    """The model with the scenario's changes.

    A series starts from the taps and capacitor steps that the script's own solutions leave.
    """
    table, time = scenario.feeder, scenario.time
    solves = time is not None and table.controls == "active"
    model = open_model(master_of(table), table.commands, solves)
    dss = model.dss if time else model.for_snapshot()
    if (nodes := dss.Circuit.NumNodes()) > MOST_NODES:
        raise InputError(f"the model has {nodes:,} nodes, more than the limit of {MOST_NODES:,}")
    regulators = read_regulators(dss)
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
    vehicles = add_vehicles(dss, scenario, problems, notes := list[str]())

    operated = {}
    for k, event in enumerate(scenario.events):
        if event.action in ("open", "close", "tap"):
            classes = ("transformer", "autotrans") if event.action == "tap" else _SWITCHABLE
            names = edits.element_names(dss, *classes)
            found = problems.match(
                f"events[{k}].match", str(event.match), names, " or ".join(classes)
            )
            operated[k] = [names[n] for n in found]
    switches = list(dict.fromkeys(name for names in operated.values() for name in names))
    switches += [name for name in _published_switches(scenario, dss) if name not in switches]
    mode, step_s, start_s = (time.shapes, time.step, time.start) if time else (None, 0.0, 0.0)
    circuit = Circuit(dss, mode, switches, step_s, regulators, start_s)
    give_back_after(circuit, dss)
    circuit.notices[:0] = [*notes, *model.notices]
    edits.silence_sources(dss, set(circuit.unsupplied_buses))
    _check_ratings(circuit, problems)
    return Opened(circuit, operated, model.paths, vehicles)


def _published_switches(scenario: Scenario, dss: Any) -> Iterator[str]:
    """Those whose states a bridge is told. With no match, they are all the model's switches."""
    for table in scenario.bridge.measurements if scenario.bridge else ():
        if table.quantity == "switch":
            names = edits.element_names(dss, "line") if table.match else edits.switch_names(dss)
            yield from (names[k] for own in table.match or "*" for k in matching(own, names))


def _check_ratings(circuit: Circuit, problems: Problems) -> None:
    """OpenDSS takes any number, and then merely fails to converge."""
    legs = circuit.feeder.injections
    for k in np.unique(legs.leg_element[~(legs.leg_base_pu > 0)]):
        problems.add(circuit.names[k], "its kV must be above zero")
    p_kw, q_kvar = circuit.ratings.kw, circuit.ratings.kvar
    for k in np.flatnonzero(~np.isfinite(p_kw + q_kvar)):
        problems.add(circuit.names[k], f"its power is {p_kw[k]:g} kW and {q_kvar[k]:g} kvar")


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
            for name, place, load_kw in edits.sites(dss, pv.bus, pv.at_loads, pv.conn):
                if (kw := pv.kw or load_kw * (pv.load_ratio or 0)) > 0:
                    edits.add_unit(
                        dss, f"pvsystem.{name}", taken, **place, kva=kw * pv.kva_ratio, pmpp=kw,
                        irradiance=1, pf=1, pct_cutin=0, pct_cutout=0, **sun,
                    )  # fmt: skip
    for k, unit in enumerate(table.storage):
        with problems.at(f"feeder.storage[{k}]"):
            ((name, place, _),) = edits.sites(dss, unit.bus, None, unit.conn)
            edits.add_unit(
                dss, f"storage.{name}", taken, **place, kwrated=unit.kw, kva=unit.kw,
                kwhrated=unit.kwh, pct_stored=100 * unit.charge, pct_reserve=100 * unit.reserve,
                pct_effcharge=100 * unit.efficiency,
                pct_effdischarge=100 * (unit.discharge_efficiency or unit.efficiency),
                pct_idlingkw=100 * unit.idling, state="idling",
            )  # fmt: skip
