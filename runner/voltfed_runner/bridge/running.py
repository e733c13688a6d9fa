"""Runs the grid's federate with all that it exchanges with other people's federates."""

import sys
from pathlib import Path

from voltfed.bridges.outside.helics_extension import BridgeExtension
from voltfed.bridges.signals.coupling import Coupling
from voltfed.bridges.signals.helics_extension import SignalExtension
from voltfed.parties.records import Observer
from voltfed.transport.helics.federate import Extension, Federate
from voltfed_runner.analysis.offers import offer_of
from voltfed_runner.assembly import Study
from voltfed_runner.bridge.assembly import bridge_of


def run_grid_party(federate: Federate, study: Study, observer: Observer, out: Path) -> None:
    """Run the grid on `federate`, with the study's signals, and behind its bridge if it has one."""
    bridge = bridge_of(study, observer, out) if study.scenario.bridge else None
    grid = bridge.model if bridge else study.grid(observer)
    extensions: list[Extension] = [BridgeExtension(bridge)] if bridge else []
    if study.signals:
        coupling = Coupling(grid, study.signals, offer_of(study))
        if bridge and not study.scenario.time:  # such a snapshot lasts as long as its grid needs
            coupling.end_ns = sys.maxsize
        extensions.append(SignalExtension(coupling))
    federate.run([bridge or grid], extensions)
