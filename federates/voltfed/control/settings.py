"""What every controller of one feeder must agree on."""

from dataclasses import dataclass

from voltfed.control.exact import ExactCentral, ExactRegion
from voltfed.control.gradient import CentralGradient, RegionGradient
from voltfed.control.linear import LinearCentral, LinearRegion
from voltfed.network.area import Area

OUTSIDE_PU = 1e-4
"""A voltage further than this beyond a limit violates it."""


@dataclass(frozen=True)
class Settings:
    method: str = "newton"
    gradient: str = "exact"
    voltages: str = "measured"
    cost_scale: float = 1.0
    """The cost of moving every device across its whole range, in kW^2."""
    noise_pu: float = 0.0
    """The meters' standard deviation: changes within it are not chased."""
    step_primal: float | None = None
    step_dual: float | None = None
    """In kW^2 per pu^4; None for a step of each node's own."""
    epsilon: float = 0.0
    """The duals' regularisation, in pu^4 per kW^2."""
    stop_kw: float = 1e-3
    """Primal-dual stops when the set-points move less than this in a round."""
    lag_rounds: float = 0.0
    """How late feedback may be, which automatic steps allow for."""
    timeout_rounds: int = 30
    """The silence after which a controller goes on without its peer."""

    def region_gradient(self, area: Area) -> RegionGradient:
        if self.gradient == "exact":
            return ExactRegion(area)
        return LinearRegion(area, improved=self.gradient == "improved")

    def central_gradient(self, area: Area) -> CentralGradient:
        if self.gradient == "exact":
            return ExactCentral(area)
        return LinearCentral(area, improved=self.gradient == "improved")
