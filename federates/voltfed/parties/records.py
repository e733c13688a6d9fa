"""What the grid reports as a run goes, to whatever stores or shows it."""

from dataclasses import dataclass
from typing import Protocol

from voltfed.arrays import Checkpoint, Floats, Ints


@dataclass(frozen=True)
class RunInfo:
    """The names and geometry behind the arrays of the other records.

    M is the number of nodes under limits, D of devices and B of buses.
    """

    feeder: str
    series: bool
    """A time series, not a snapshot."""
    steps: int
    """Load steps in the whole run; 1 for a snapshot."""
    max_rounds: int
    areas: tuple[str, ...]
    """``cc``, then ``rc1``, ``rc2``..."""
    nodes: tuple[str, ...]
    """(M,) ``114.1``, or ``701.1.2`` where the limit is line to line."""
    node_bus: Ints
    """(M,) index into `buses`."""
    devices: tuple[str, ...]
    """(D,) ``load.s1a``; the part before the first dot is the OpenDSS class."""
    device_bus: Ints
    buses: tuple[str, ...]
    bus_parent: Ints
    """(B,) the bus upstream, -1 at the source. Buses are in depth-first order."""
    bus_area: Ints
    """(B,) index into `areas`."""
    bus_distance_km: Floats
    bus_xy: Floats
    """(B, 2), NaN where the model gives no coordinates."""


@dataclass(frozen=True)
class RoundRecord:
    """One power flow. Voltages are NaN if it diverged."""

    round: int
    step: int
    time_s: float
    v_pu: Floats
    """(M,)"""
    cost: float


@dataclass(frozen=True)
class StepRecord:
    """A load step at its last round. A snapshot has one."""

    step: int
    time_s: float
    """The step's start."""
    duration_s: float
    """0 in a snapshot."""
    rounds: int
    status: str
    """``converged``, ``infeasible`` or ``max_rounds``."""
    cost: float
    v_limits_pu: tuple[float, float]
    v_first_pu: Floats
    """(M,) at the step's first round: in step 0, the uncontrolled feeder."""
    v_pu: Floats
    setpoints: Floats
    """(D, 2) kW and kvar injected. Without control, what the devices delivered."""
    preferred: Floats
    """(D, 2); for PV, the available power and 0."""
    dual_lower: Floats
    """(M,) in kW^2 per pu^2 of squared voltage."""
    dual_upper: Floats
    energy_kwh: Floats
    """(D,) stored at the step's end; NaN for a device that is not storage."""
    head_kw: float
    """Drawn from the source."""
    head_kvar: float
    losses_kw: float
    tap_operations: int
    """Regulator tap steps taken during this load step."""
    capacitor_operations: int


class Observer(Protocol):
    """Gets `start`, then rounds and steps in order with checkpoints between steps, then an end."""

    def start(self, info: RunInfo) -> None: ...

    def round(self, record: RoundRecord) -> None: ...

    def step(self, record: StepRecord) -> None: ...

    def checkpoint(self, state: Checkpoint) -> None:
        """Everything reported so far must outlive a kill once this returns."""

    def finish(self, status: str) -> None:
        """`status` is ``converged``, ``completed``, ``max_rounds`` or ``infeasible``."""

    def fail(self, message: str) -> None: ...
