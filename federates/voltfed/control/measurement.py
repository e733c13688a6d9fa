"""What a controller knows of its area at one round."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats
from voltfed.network.area import Area
from voltfed.network.legs import leg_powers
from voltfed.network.monitors import DEAD_PU
from voltfed.network.outlook import Orders, Outlook
from voltfed.problem.decisions.devices import Fleet


@dataclass(frozen=True)
class Conditions:
    """What changes only with a load step, an event, or a tap, capacitor or switch."""

    round: int
    """The round at which anything last changed, anywhere in the feeder."""
    v_min_pu: float
    v_max_pu: float
    controlled: bool
    """Devices deliver their set-points at any voltage; before the first, they follow their law."""
    fleet: Fleet
    nominal_kva: Floats
    """(E, 2) what each element would inject at its rated voltage, uncontrolled."""
    y_pu: sparse.csr_array
    """(N, N); the same object until it changes."""
    orders: Orders = field(default_factory=Orders)
    saved_step: int = 0
    """The load step of the grid's last checkpoint."""
    conductor_change: sparse.csr_array | None = None
    """Of `Conductors.y_siemens`, since the model was read."""
    positions: Floats = field(default_factory=lambda: np.zeros(0))
    """(K,) of the taps and capacitors, counted from each one's lowest."""
    position_range: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    """(2, K) the lowest and the highest that they may be sent to."""
    outlook: Outlook | None = None

    def leg_powers(
        self, area: Area, setpoints: Floats, v_pu: Complexes
    ) -> tuple[Complexes, Complexes, Complexes, Floats]:
        """As `legs.leg_powers`, with the devices as they will be from their first set-point."""
        nominal, is_device = self.nominal_kva.copy(), np.zeros(len(self.nominal_kva), bool)
        nominal[area.devices], is_device[area.devices] = setpoints, True
        return leg_powers(area.injections, nominal, is_device, v_pu)

    def excess(self, v_squared: Floats) -> Floats:
        """(2M,) how far each squared voltage is below its lower limit, then above its upper."""
        result = np.concatenate([self.v_min_pu**2 - v_squared, v_squared - self.v_max_pu**2])
        result[: len(v_squared)][v_squared < DEAD_PU**2] = -1
        return result


@dataclass(frozen=True)
class Measurement:
    """One power flow, as one area sees it."""

    round: int
    solved: bool
    conditions: Conditions
    v_pu: Complexes
    """(N,)"""
    flows_kva: Complexes
    """(N,) what each node receives from upstream."""
    v_squared: Floats
    """(M,) the monitored voltages that the controller acts on: measured, estimated or modelled."""
    setpoints: Floats
    """(D, 2) what the devices inject."""
    applied_round: int
    """The round at which the newest set-points took effect."""
    acknowledged: int
    """The stamp of those set-points."""
    sigma_pu: Floats | None = None
    """(M,) the standard deviations of the monitored voltages, where those are estimates."""
    amps_error: Complexes | None = None
    """(C,) what an estimate adds to the currents that the conductors' admittance gives."""

    @property
    def deviation(self) -> Floats:
        """(D, 2) of the set-points from the preferred ones; none before control begins."""
        return (self.setpoints - self.conditions.fleet.state.preferred) * self.conditions.controlled

    def of_upstream(self, upstream: Area) -> "Measurement":
        """The same round for a region's `Area.upstream`, which has nothing to measure."""
        none, flat = np.zeros((0, 2)), np.ones(len(upstream.nodes), complex)
        fleet = self.conditions.fleet.select(upstream.devices)
        conditions = replace(self.conditions, fleet=fleet, nominal_kva=none, y_pu=upstream.y_pu)
        return replace(
            self,
            conditions=conditions,
            v_pu=flat,
            flows_kva=0 * flat,
            v_squared=none[:, 0],
            setpoints=none,
        )
