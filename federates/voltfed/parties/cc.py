"""The central coordinator."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.control.primal_dual import PrimalDualCentral
from voltfed.errors import MessageError
from voltfed.parties.controller import Controller
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol import topics


class CentralCoordinator(Controller):
    def __init__(self, spec: ControllerSpec) -> None:
        area = spec.area
        self._edges = np.cumsum(area.port_counts)
        model = [
            topics.model_topics(name, [area.nodes[n] for n in ports])[::-1]
            for name, ports in zip(area.children, area.child_ports, strict=True)
        ]
        parent = topics.HUB if spec.under_hub else None
        super().__init__(spec, PrimalDualCentral, parent, 0, model)
        self.publishes += [topics.STATUS, topics.ITERATIONS]

    def _exchange_model(
        self, model: ModelVoltages, measurement: Measurement, received: list[Floats], step: int
    ) -> tuple[list[Floats], Floats | None]:
        if step == 1:
            return [], None
        if len(received) != len(self._edges):
            raise MessageError(f"cc did not get every region's totals in round {measurement.round}")
        own, above_roots = model.central(measurement, np.concatenate([np.zeros(0), *received]))
        return np.split(above_roots, self._edges)[:-1], own
