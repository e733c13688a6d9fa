"""Electric vehicles: when each is plugged in, what it may draw, and the energy that it has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Checkpoint, Floats, Ints

CHARGED_KWH = 1e-3
"""A vehicle that lacks less than a watt-hour has its charge: plans are no more exact than that."""
_SAME_STEP = 1e-9  # of a load step; a time on its edge is not moved across it by rounding


class Session(NamedTuple):
    """One stay at a charger. Times are from the start of the run."""

    arrival_s: float
    departure_s: float
    kwh: float
    """What the battery must gain."""
    kw: float
    discharge_kw: float = 0.0
    arrival_kwh: float = 0.0

    def steps(self, step_s: float) -> tuple[int, int]:
        """The first and the last load step that it has a part of."""
        first = int(self.arrival_s / step_s + _SAME_STEP)
        return first, max(int(np.ceil(self.departure_s / step_s - _SAME_STEP)) - 1, first)


@dataclass(frozen=True)
class Vehicle:
    name: str
    """Its element, such as ``vehicle.a``."""
    sessions: Sequence[Session]
    """At least one, in order, and no two in one load step."""
    efficiency: float = 1.0
    wear_price: float = 0.0
    managed: bool = False
    """Whether a plan decides its power. If not, it charges on arrival."""


class Ahead(NamedTuple):
    """T load steps of V vehicles, each (T, V), as `Outlook` defines them."""

    preferred_kw: Floats
    low_kw: Floats
    high_kw: Floats
    drain_kw: Floats
    least_kwh: Floats
    most_kwh: Floats


class Vehicles:
    """V vehicles. Powers are kW injected, as means over a load step.

    A vehicle's energy is what its battery holds above the least that its owner allows. Over h
    hours it gains ``h * (max(-p, 0) * efficiency - max(p, 0) / efficiency)``. In the step after a
    departure it becomes that of the next arrival.
    """

    def __init__(self, vehicles: Sequence[Vehicle], step_s: float) -> None:
        self.elements = tuple(vehicle.name for vehicle in vehicles)
        self.efficiency = np.array([vehicle.efficiency for vehicle in vehicles])
        self.managed = np.array([vehicle.managed for vehicle in vehicles])
        self._step_s, self._hours = step_s, step_s / 3600
        sessions = [session for vehicle in vehicles for session in vehicle.sessions]
        counts = np.array([len(vehicle.sessions) for vehicle in vehicles])
        self._sessions = np.array(sessions, float)
        self._last_session = np.cumsum(counts) - 1
        self._last_step = np.array([session.steps(step_s)[1] for session in sessions])
        # One rising key for all sessions lets one search find each vehicle's present one.
        self._span = int(self._last_step.max()) + 2
        self._keys = np.repeat(np.arange(len(counts)), counts) * self._span + self._last_step
        self._departures: list[tuple[str, float, float, float]] = []
        self.energy_kwh: Floats = self._of(self._session_at(0)).arrival_kwh.copy()
        """(V,) at the end of the last step that has run."""

    def _session_at(self, steps: int | Ints) -> Ints:
        """(..., V) each vehicle's present session, or else its next, or else its last."""
        steps = np.minimum(np.asarray(steps), self._span - 1)[..., None]
        wanted = np.arange(len(self.elements)) * self._span + steps
        return np.minimum(np.searchsorted(self._keys, wanted), self._last_session)

    def _of(self, index: Ints) -> "_Sessions":
        return _Sessions(*np.moveaxis(self._sessions[index], -1, 0))

    def start_kwh(self, step: int) -> Floats:
        """(V,) the energy at the start of `step`, the one after the last that has run."""
        now, before = self._session_at(step), self._session_at(max(step - 1, 0))
        return np.where(now == before, self.energy_kwh, self._of(now).arrival_kwh)

    def bounds(self, now_s: float, end_s: float) -> tuple[Floats, Floats, Floats]:
        """(V,) the preferred, least and greatest power in a load step."""
        step = round(now_s / self._step_s)
        session, energy = self._of(self._session_at(step)), self.start_kwh(step)
        share = (session.plugged_h(end_s) - session.plugged_h(now_s)) / self._hours
        room_kw = np.maximum(session.full_kwh - energy, 0) / self.efficiency / self._hours
        low = -np.minimum(session.kw * share, room_kw)
        high = np.minimum(session.discharge_kw * share, energy * self.efficiency / self._hours)
        return np.where(self.managed, 0.0, low), low, np.where(self.managed, high, low)

    def run(self, p_kw: Floats, from_s: float, to_s: float) -> None:
        """Let a load step pass at `p_kw` (V,), and note who leaves in it."""
        step = round(from_s / self._step_s)
        index = self._session_at(step)
        session = self._of(index)
        gain_kw = np.where(p_kw < 0, -p_kw * self.efficiency, -p_kw / self.efficiency)
        self.energy_kwh = np.maximum(self.start_kwh(step) + gain_kw * self._hours, 0)
        lacking_kwh = session.full_kwh - self.energy_kwh
        lacking_kwh[lacking_kwh < CHARGED_KWH] = 0
        for k in np.flatnonzero(self._last_step[index] == step):
            left_s, needed_kwh = float(session.departure_s[k]), float(session.kwh[k])
            self._departures.append((self.elements[k], left_s, needed_kwh, float(lacking_kwh[k])))

    def take_departures(self) -> list[tuple[str, float, float, float]]:
        """Since the last call: each vehicle, when it left, and the kWh that it needed and lacks."""
        taken, self._departures = self._departures, []
        return taken

    def ahead(self, step: int, count: int) -> Ahead:
        """`count` load steps from the present `step` on.

        A vehicle that leaves after the last of them must by then have the share of its need that
        it has had of its stay. Otherwise every plan would leave the charging to a later one.
        """
        steps = step + np.arange(count)
        index = self._session_at(steps)
        session, start_s = self._of(index), steps[:, None].astype(float) * self._step_s
        before_h, after_h = session.plugged_h(start_s), session.plugged_h(start_s + self._step_s)
        share = (after_h - before_h) / self._hours

        needed_h = session.kwh / self.efficiency / session.kw
        charging_h = np.minimum(after_h, needed_h) - np.minimum(before_h, needed_h)
        on_arrival_kw = -session.kw * charging_h / self._hours
        on_arrival_kw[0] = self.bounds(step * self._step_s, (step + 1) * self._step_s)[1]

        drain_kw = np.zeros(index.shape)
        used_kwh = session.full_kwh[:-1] - session.arrival_kwh[1:]
        drain_kw[1:] = np.where(index[1:] != index[:-1], used_kwh / self._hours, 0)
        least_kwh = np.where(self._last_step[index] == steps[:, None], session.full_kwh, 0.0)
        stay_h = session.plugged_h(np.inf)[-1]
        due_kwh = session.arrival_kwh[-1] + session.kwh[-1] * after_h[-1] / stay_h
        least_kwh[-1] = np.where(share[-1] > 0, due_kwh, 0)
        return Ahead(
            preferred_kw=np.where(self.managed, 0.0, on_arrival_kw),
            low_kw=np.where(self.managed, -session.kw * share, on_arrival_kw),
            high_kw=np.where(self.managed, session.discharge_kw * share, on_arrival_kw),
            drain_kw=drain_kw,
            least_kwh=least_kwh,
            most_kwh=session.full_kwh,
        )

    def state(self) -> Checkpoint:
        return {"vehicle_kwh": self.energy_kwh.copy()}

    def restore(self, state: Checkpoint, /) -> None:
        self.energy_kwh, self._departures = state["vehicle_kwh"].copy(), []


class _Sessions(NamedTuple):
    """The fields of `Session`, as arrays of one shape."""

    arrival_s: Floats
    departure_s: Floats
    kwh: Floats
    kw: Floats
    discharge_kw: Floats
    arrival_kwh: Floats

    @property
    def full_kwh(self) -> Floats:
        return self.arrival_kwh + self.kwh

    def plugged_h(self, time_s: Floats | float) -> Floats:
        """How long each has been plugged in by then."""
        return (np.clip(time_s, self.arrival_s, self.departure_s) - self.arrival_s) / 3600
