"""What one controller knows of its own area, for the tracker's lane and the planner's alike."""

from functools import cached_property

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.control.margins import JumpMargins
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.optimiser.messages import Summary
from voltfed.control.optimiser.power_flow import PowerFlow
from voltfed.control.optimiser.radial_flow import RadialFlow
from voltfed.control.optimiser.schedule import Schedule
from voltfed.control.optimiser.situation import Situation
from voltfed.control.settings import Settings
from voltfed.network.area import Area
from voltfed.problem.definition import Problem


class AreaModel:
    """With `under_hub`, the area's border is its import from the source."""

    def __init__(self, area: Area, problem: Problem, settings: Settings, under_hub: bool) -> None:
        self.area, self.problem, self.settings, self.under_hub = area, problem, settings, under_hub
        self.measurement: Measurement | None = None
        """The newest."""
        self.restated_round = 0
        self.schedule = Schedule()
        """The planner's last plan."""
        self.wanted_positions: Floats | None = None
        """Where the planner wants the taps and capacitors, until they are there."""

    @cached_property
    def flow(self) -> PowerFlow:
        gradient = self.settings.gradient
        if gradient == "exact":
            return PowerFlow(self.area)
        return RadialFlow(self.area, improved=gradient == "improved")

    @cached_property
    def margins(self) -> JumpMargins:
        return JumpMargins(self.area)

    def measure(self, measurement: Measurement) -> bool:
        """Returns whether all that was learnt must be forgotten. That is at each checkpoint, so
        that a run which is resumed there repeats an unbroken one."""
        before = self.measurement.conditions if self.measurement else None
        self.measurement, conditions = measurement, measurement.conditions
        if conditions is before:
            return False
        is_saved = before is not None and before.saved_step != conditions.saved_step
        forgets = is_saved and not self.settings.is_real_time
        if forgets:
            self.schedule, self.wanted_positions = Schedule(), None
        is_same = before and np.array_equal(self._demand(before), self._demand(conditions))
        if forgets or not is_same:
            self.restated_round = conditions.round
            self.margins.reset()
        if self.wanted_positions is not None:
            self.want_positions(self.wanted_positions)
        return forgets

    def want_positions(self, positions: Floats) -> None:
        assert self.measurement is not None
        conditions = self.measurement.conditions
        wanted = positions.clip(*conditions.position_range)
        self.wanted_positions = wanted if (wanted != conditions.positions).any() else None

    def give_up_positions(self, sent: Floats) -> None:
        """The grid has had these. If they are still wanted, it does not obey, and to wait for it
        would hold up every verdict."""
        if self.wanted_positions is not None and np.array_equal(sent, self.wanted_positions):
            self.wanted_positions = None

    def _demand(self, conditions: Conditions) -> Floats:
        """All that sets the task, as against what only changes the network."""
        state, step = conditions.fleet.state, conditions.outlook.step if conditions.outlook else 0
        given = np.array([conditions.v_min_pu, conditions.v_max_pu, step, *conditions.orders])
        loads = conditions.nominal_kva[self.flow.is_load]
        return np.concatenate([given, state.preferred, state.low, state.high, loads], axis=None)

    def situation(self, problem: Problem, multipliers: Complexes | None) -> Situation:
        """At the newest measurement, which must have solved."""
        assert self.measurement is not None
        return Situation(
            self.flow, problem, self.settings, self.measurement,
            self.margins.values.copy(), multipliers,
        )  # fmt: skip

    def stamps(self) -> Summary:
        """What is known of the newest measurement even if it has diverged."""
        assert self.measurement is not None
        measurement, conditions = self.measurement, self.measurement.conditions
        return Summary(
            round=measurement.round,
            applied_round=measurement.applied_round,
            changed_round=conditions.round,
            restated_round=self.restated_round,
            saved_step=conditions.saved_step,
            diverged=not measurement.solved,
            taps_pending=self.wanted_positions is not None,
            plans_ahead=self.area.plans_ahead,
            has_taps=bool(self.area.stepped),
        )
