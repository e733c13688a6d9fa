"""Outside signals on the grid's federate."""

import helics

from voltfed.bridges.signals.coupling import Coupling
from voltfed.bridges.signals.terminals import Terminals
from voltfed.errors import RunError


class SignalExtension:
    _terminals: Terminals

    def __init__(self, coupling: Coupling) -> None:
        self._coupling = coupling

    def register(self, federate: helics.HelicsCombinationFederate, prefix: str) -> None:
        coupling = self._coupling
        coupling.prefix = prefix
        self._terminals = Terminals(federate, prefix, coupling.inputs, coupling.outputs)

    def initialize(self) -> None:
        if faults := self._terminals.faults():
            raise RunError("\n".join(faults))
        outputs = self._coupling.first_outputs()
        self._terminals.send(pair for pair in outputs if not pair[0].endpoint)

    def before(self, now_ns: int) -> None:
        if now_ns < self._coupling.end_ns:  # what comes any later would never be used
            for signal, payload in self._terminals.arrivals():
                self._coupling.take(signal, payload, now_ns)
        self._coupling.wake(now_ns)

    def after(self, now_ns: int) -> None:
        self._terminals.send(self._coupling.new_outputs())
