"""The central coordinator."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.frames import Method
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.control.newton_central import NewtonCentral
from voltfed.control.primal_dual import PrimalDualCentral
from voltfed.errors import MessageError
from voltfed.parties.controller import Controller
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol import topics


class CentralCoordinator(Controller):
    first_slot = 2

    def __init__(self, spec: ControllerSpec) -> None:
        area, settings = spec.area, spec.settings
        method: Method
        if settings.method == "newton":
            method = NewtonCentral(area, settings)
        else:
            method = PrimalDualCentral(area, settings, spec.stiffness)
        self._edges = np.cumsum(area.port_counts)
        ports = np.split(area.ports, self._edges)[:-1]
        regions = {f"rc{k}": [area.nodes[n] for n in own] for k, own in enumerate(ports, start=1)}
        frames = [topics.frame_topics(name)[::-1] for name in regions]
        model = [topics.model_topics(name, nodes)[::-1] for name, nodes in regions.items()]
        super().__init__(spec, method, frames, model)
        self.publishes.append(topics.STATUS)

    def _exchange_model(
        self, model: ModelVoltages, measurement: Measurement, received: list[Floats], step: int
    ) -> tuple[list[Floats], Floats | None]:
        if step == 1:
            return [], None
        if len(received) != len(self._edges):
            raise MessageError(f"cc did not get every region's totals in round {measurement.round}")
        own, above_roots = model.central(measurement, np.concatenate([np.zeros(0), *received]))
        return np.split(above_roots, self._edges)[:-1], own
