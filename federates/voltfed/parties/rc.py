"""A regional controller."""

from voltfed.arrays import Floats
from voltfed.control.frames import Method
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.control.newton_region import NewtonRegion
from voltfed.control.primal_dual import PrimalDualRegion
from voltfed.errors import MessageError
from voltfed.parties.controller import Controller
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol import topics


class RegionalController(Controller):
    first_slot = 1

    def __init__(self, spec: ControllerSpec) -> None:
        area, settings = spec.area, spec.settings
        method: Method
        if settings.method == "newton":
            method = NewtonRegion(area, settings)
        else:
            method = PrimalDualRegion(area, settings, spec.stiffness)
        model = topics.model_topics(area.name, [area.nodes[k] for k in area.ports])
        super().__init__(spec, method, [topics.frame_topics(area.name)], [model])

    def _exchange_model(
        self, model: ModelVoltages, measurement: Measurement, received: list[Floats], step: int
    ) -> tuple[list[Floats], Floats | None]:
        if step == 0:
            return [model.totals(measurement)], None
        if not received:
            raise MessageError(f"{self.name} got no model voltages in round {measurement.round}")
        return [], model.regional(measurement, received[0])
