"""What every controller of one feeder must agree on."""

from dataclasses import dataclass

from voltfed.control.exact import ExactCentral, ExactRegion
from voltfed.control.gradient import CentralGradient, RegionGradient
from voltfed.control.linear import LinearCentral, LinearRegion
from voltfed.network.area import Area


@dataclass(frozen=True)
class Settings:
    method: str = "newton"
    gradient: str = "exact"
    voltages: str = "measured"
    cost_scale: float = 1.0
    """Not used. The controllers' files of voltfed 0.1.0 have it."""
    noise_pu: float = 0.0
    """The meters' standard deviation: changes within it are not chased."""
    load_error: float = 0.0
    """The standard deviation of what is known of each load that is no device, as a share."""
    impedance_error: float = 0.0
    """The same for each impedance."""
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
    step_h: float = 1.0
    """The length of a load step; an hour for a snapshot."""
    most_periods: int = 96
    """In a plan. A longer horizon has its far load steps joined."""
    iterations: int | None = None
    """The most in a round."""
    soft: tuple[str, ...] = ("head_kw", "head_kvar")
    """The kinds of limit that give way before the others."""

    @property
    def is_real_time(self) -> bool:
        """Iterations take time, so the devices cannot wait for a programme to be solved."""
        return bool(self.lag_rounds or self.iterations)

    def region_gradient(self, area: Area) -> RegionGradient:
        if self.gradient == "exact":
            return ExactRegion(area)
        return LinearRegion(area, improved=self.gradient == "improved")

    def central_gradient(self, area: Area) -> CentralGradient:
        if self.gradient == "exact":
            return ExactCentral(area)
        return LinearCentral(area, improved=self.gradient == "improved")
