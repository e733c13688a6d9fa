"""What the grid reports as a run goes, to whatever stores or shows it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Floats, Ints
from voltfed.opendss.solution import Solution
from voltfed.protocol.topics import ITERATION_FIELDS

_NONE = np.zeros(0, np.int64)
_NO_ITERATIONS = np.zeros((0, len(ITERATION_FIELDS)))


class Located(NamedTuple):
    """Things by name, each with its index into the buses."""

    names: tuple[str, ...] = ()
    bus: Ints = _NONE


class Branches(NamedTuple):
    """The E lines and transformers."""

    names: tuple[str, ...] = ()
    bus: Ints = _NONE
    """(E,) the bus downstream."""
    normal_amps: Floats = np.zeros(0)
    """(E,) the model's rating, at a transformer's first winding."""
    assumed: Bools = np.zeros(0, bool)
    """(E,) the model gave no rating, and OpenDSS assumed one."""


class LimitRows(NamedTuple):
    """The R limits other than those on voltage."""

    kinds: tuple[str, ...] = ()
    """(R,) such as ``current`` or ``head_kw``."""
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    bus: Ints = _NONE
    """(R,) the source's, for a limit whose name tells no place."""


class LimitValues(NamedTuple):
    """Arrays (R,) in the limits' own units. A side that is absent is infinite."""

    value: Floats
    low: Floats
    high: Floats
    tolerance: Floats
    dual_lower: Floats
    """The cost saved for each unit by which that side is eased."""
    dual_upper: Floats

    @property
    def margin(self) -> Floats:
        """To the nearer side; negative beyond it."""
        return np.minimum(self.value - self.low, self.high - self.value)

    @property
    def outside(self) -> Bools:
        return ~(self.margin >= -self.tolerance)


class Regulator(NamedTuple):
    """A regulator's control, as the model sets it."""

    name: str
    transformer: str
    bus: int
    """The one that it feeds."""
    phase: int
    state: str
    """``active`` under its own control, ``held``, or ``optimal`` where its tap is a decision."""
    vreg: float
    """In volts on its potential transformer's secondary, as is the band."""
    band: float
    pu_per_volt: float
    compensated: bool


class Estimates(NamedTuple):
    """What the state estimator made of a load step's last readings. NaN stands for none."""

    measured_pu: Floats
    """(M,) each limited voltage, as its meter read it."""
    estimated_pu: Floats
    sigma_pu: Floats
    """(M,) the estimate's standard deviation."""
    detectable_pu: Floats
    """For each of `RunInfo.meters`, the least error for which it would be named."""
    bad: tuple[tuple[float, tuple[str, ...]], ...]
    """Each time in the step at which the meters that are set aside changed, and which they were."""
    unexplained: tuple[str, ...] = ()
    """The nodes so far at which the model has not accounted for what was drawn."""


class Before(NamedTuple):
    """The run's first power flow, which had no set-points."""

    positions: Floats
    loading: Floats


class Scale(NamedTuple):
    """How an operator counts the positions of a regulator or a capacitor."""

    neutral: float
    """The position that is number 0."""
    step: float
    steps: int
    """From the lowest position to the highest."""
    decided: bool
    """The optimiser moves it, and not the model's own control."""


class Departure(NamedTuple):
    """A vehicle leaves its charger."""

    vehicle: str
    departure_s: float
    needed_kwh: float
    lacking_kwh: float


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
    controlled: bool = False
    """Controllers give the devices set-points."""
    four_wire: bool = False
    """Some voltages are measured to a neutral conductor."""
    capacity_kwh: Floats | None = None
    """(D,) NaN for a device that stores no energy."""
    device_kva: Floats | float = np.inf
    """(D,) inverters' ratings."""
    source_pu: float = 1.0
    regulators: tuple[Regulator, ...] = ()
    spare: tuple[str, ...] = ()
    """The classes, such as ``load`` or ``capacitor``, with elements that are not controlled."""
    limits: LimitRows = field(default_factory=LimitRows)
    branches: Branches = field(default_factory=Branches)
    stepped: Located = field(default_factory=Located)
    """The K regulators' transformers and capacitors."""
    scales: tuple[Scale, ...] = ()
    """(K,)"""
    elements: tuple[str, ...] | None = None
    """The names of `Solution.powers`; None where the steps' records have no solution."""
    meters: tuple[str, ...] | None = None
    """The metered voltages; None where the scenario says nothing of meters."""
    estimated_by: str = ""
    """As in `Area`. If that is the grid, the records' voltages are estimates too."""
    sheds_by_default: bool = False
    """Loads may be shed, though the scenario does not say by how much."""
    price_nodes: Located = field(default_factory=Located)
    """The N nodes that have prices; none where the method gives no prices."""
    cost_terms: tuple[str, ...] = ()
    priced: bool = False
    """Some term is a price, so the cost is money and not kW^2."""
    forecast: dict[str, str] = field(default_factory=dict)
    """In words, what a plan expects of load, sun and price; empty where nothing is planned."""
    notes: tuple[str, ...] = ()
    """What was chosen, translated or left out when the study was set up."""
    under_hub: bool = False
    """It shares limits and costs with other feeders."""
    inputs: dict[str, str] = field(default_factory=dict)
    """The SHA-256 digest of each file that the run read."""


@dataclass(frozen=True)
class RoundRecord:
    """One power flow. Voltages are NaN if it diverged."""

    round: int
    step: int
    time_s: float
    v_pu: Floats
    """(M,)"""
    cost: float
    iterations: Floats = field(default_factory=lambda: _NO_ITERATIONS)
    """(I, 7) the optimiser's since the last record, with the columns `ITERATION_FIELDS`."""
    duals: Floats | None = None
    """(2, M) of the lower and the upper limits, as they came with this round's set-points."""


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
    """(D, 2) the kW and kvar that the devices injected; at rated voltage, for a load that follows
    its voltage under control."""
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
    asked: Floats | None = None
    """(D, 2) the set-points that the devices were given; None if they have had none."""
    measured: Floats | None = None
    """(D, 2) the power at their terminals."""
    bounds: tuple[Floats, Floats] | None = None
    """(D, 2) the least and the most that they could inject."""
    v_ground_pu: Floats | None = None
    """(M,) each voltage's phase to ground; None unless the feeder is four-wire."""
    v_neutral_pu: Floats | None = None
    """(M,) its neutral to ground; NaN where it has none."""
    limits: LimitValues | None = None
    loading: Floats | None = None
    """(E,) the most loaded conductor's current over its normal rating; NaN with no rating."""
    branch_kw: Floats | None = None
    """(E,) lost in each."""
    positions: Floats | None = None
    """(K,) a tap in pu, or the number of steps closed."""
    prices: Floats | None = None
    """(N, 2) the cost of one more kW, and of one more kvar, drawn at each node."""
    costs: dict[str, float] = field(default_factory=dict)
    """A rate per hour for each of `RunInfo.cost_terms`, in that order."""
    planned: Floats | None = None
    """(D, 2) a store's kW, and its kWh at the step's end, as planned at the horizon's start."""
    departures: tuple[Departure, ...] = ()
    notes: tuple[str, ...] = ()
    """What the user should know of the run so far."""
    iterations: Floats = field(default_factory=lambda: _NO_ITERATIONS)
    """As in `RoundRecord`."""
    unserved_kw: float = 0.0
    """What the loads that have no supply would draw."""
    dead: Bools | None = None
    """(D,) the devices that have no supply."""
    held_loads: tuple[int, float] = (0, 0.0)
    """How many loads are constant power against their own models, and the kW that this adds."""
    held_back: tuple[str, ...] = ()
    """The regulators that have been blocked from a move so far."""
    before: Before | None = None
    """In the run's first step."""
    solution: Solution | None = None
    estimates: Estimates | None = None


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
