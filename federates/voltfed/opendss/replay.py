"""Solves a `Solution`'s script in an engine of its own."""

import tempfile
from pathlib import Path

from voltfed.errors import RunError
from voltfed.network.monitors import find_monitors
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.loading import load_model


def replayed_pu(script: str) -> dict[str, float]:
    """The voltages that limits could apply to, by name."""
    with tempfile.TemporaryDirectory(prefix="voltfed-") as scratch:
        (master := Path(scratch, "solution.dss")).write_text(script, encoding="utf-8")
        circuit = Circuit(load_model(master))
    feeder, solver = circuit.feeder, circuit.solver
    if not solver.solve(feeder.base_v[:0]):
        raise RunError("OpenDSS finds no power flow for the script from a flat start")
    monitors = find_monitors(feeder, feeder.no_load_pu)
    sizes = abs(monitors.matrix(len(feeder.nodes)) @ solver.voltages_pu())
    return dict(zip(monitors.names, sizes.tolist(), strict=True))
