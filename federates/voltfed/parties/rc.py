"""A regional controller."""

from voltfed.arrays import Floats
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.control.primal_dual import PrimalDualRegion
from voltfed.errors import MessageError
from voltfed.parties.controller import Controller
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol import topics


class RegionalController(Controller):
    def __init__(self, spec: ControllerSpec) -> None:
        area = spec.area
        model = topics.model_topics(area.name, [area.nodes[k] for k in area.root])
        super().__init__(spec, PrimalDualRegion, area.parent, area.depth, [model])

    def _exchange_model(
        self, model: ModelVoltages, measurement: Measurement, received: list[Floats], step: int
    ) -> tuple[list[Floats], Floats | None]:
        if step == 0:
            return [model.totals(measurement)], None
        if not received:
            raise MessageError(f"{self.name} got no model voltages in round {measurement.round}")
        return [], model.regional(measurement, received[0])
