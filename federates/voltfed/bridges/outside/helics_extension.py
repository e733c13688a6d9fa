"""A bridge's measurements and commands on the grid's federate."""

import helics

from voltfed.bridges.outside.grid import Bridge
from voltfed.bridges.signals.terminals import Terminals
from voltfed.errors import RunError


class BridgeExtension:
    _terminals: Terminals

    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def register(self, federate: helics.HelicsCombinationFederate, prefix: str) -> None:
        wiring = self._bridge.wiring
        self._bridge.measurements.prefix = prefix
        self._terminals = Terminals(federate, prefix, wiring.measurements, wiring.commands)

    def initialize(self) -> None:
        """Nothing is published yet: PyDSS would take that for a request to iterate, and stop."""
        bridge, terminals = self._bridge, self._terminals
        if faults := terminals.faults(outputs_need_readers=True):
            raise RunError("\n".join(["the bridge does not fit the federation:", *faults]))
        absent = set(terminals.unpublished())
        bridge.measurements.expected = [s for s in bridge.wiring.measurements if s not in absent]
        # A grid that takes no commands does not wait for us, and may leave long before we read it.
        if bridge.wiring.commands:
            grid = terminals.peers()
            bridge.departed = lambda: terminals.departed(grid)

    def before(self, now_ns: int) -> None:
        for signal, payload in self._terminals.arrivals():
            self._bridge.measurements.take(signal, payload, now_ns)

    def after(self, now_ns: int) -> None:
        self._terminals.send(self._bridge.outbox)
