"""What outside signals do to the grid, and what they take from it."""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.bridges.signals.signal import (
    FORECASTS,
    HEAD_RANGE,
    OFFERS,
    POWERS,
    PRICES,
    Payload,
    Signal,
    named,
)
from voltfed.errors import MessageError
from voltfed.opendss import edits
from voltfed.parties.grid import Grid
from voltfed.units import NS_PER_S

LEAST_PU, MOST_PU = 0.5, 1.5
"""A source voltage or a limit beyond these is taken for a wrong unit or base."""

Offer = Callable[[Signal], Complexes]
"""Works out the pairs of numbers of one of the `OFFERS`, for the plant as it is."""


class Coupling:
    """The grid never waits for an input: the model's own value holds until the first arrives.

    An input takes effect once the grid has closed the load steps that lie before its wake, so that
    a step's results are those of its own last power flow.
    """

    def __init__(self, grid: Grid, signals: Sequence[Signal], offer: Offer | None = None) -> None:
        self._grid, self._plant, self._offer, self._offered_step = grid, grid.plant, offer, -1
        self.inputs = [signal for signal in signals if not signal.is_output]
        self.outputs = [signal for signal in signals if signal.is_output]
        self.prefix = ""
        """The federation's, for naming signals in errors."""
        self._intervals_ns = {signal.every_ns for signal in self.inputs}
        self._heard_ns: dict[Signal, int] = {}
        self._in_force: dict[Signal, complex] = {}
        self._pending: dict[Signal, complex] = {}
        self._forecasts: dict[str, Floats] = {}
        self._awaited = self.inputs
        self._watched = [signal for signal in self.inputs if signal.max_gap_ns]
        self._sent_round = grid.rounds
        settings = grid.settings
        self._period_ns = settings.timing.period_ns
        self.end_ns = settings.steps * self._plant.step_ns or settings.max_rounds * self._period_ns
        grid.before_solve = self._apply

    def name(self, *signals: Signal) -> str:
        return named(self.prefix, *signals)

    def take(self, signal: Signal, payload: Payload, now_ns: int) -> None:
        """Check what has arrived, and keep it for the next power flow if it is a change."""
        is_forecast = signal.quantity in FORECASTS
        try:
            values = signal.decode(payload, None if is_forecast else 1)
            for value in values.tolist():
                self._check_range(signal, value)
        except MessageError as error:
            raise MessageError(
                f"the input {self.name(signal)}, read at {now_ns / NS_PER_S:g} s: "
                f"{payload!r:.80} {error}"
            ) from None
        self._heard_ns[signal] = now_ns
        if is_forecast:  # the same values say something new in a later load step
            self._forecasts[signal.quantity.removesuffix("_forecast")] = values.real * signal.gain
            return
        value = complex(values[0])
        self._pending.pop(signal, None)
        old, gain = self._in_force.get(signal), abs(signal.gain).sum()
        if old is None or abs(value - old) * gain > signal.deadband * max(abs(old) * gain, 1):
            self._pending[signal] = value

    def _check_range(self, signal: Signal, value: complex) -> None:
        ours = value * signal.gain.sum()
        if signal.quantity in ("source_voltage", "v_min", "v_max"):
            v_pu = ours.real if signal.form == "scalar" else abs(ours)
            if not LEAST_PU <= v_pu <= MOST_PU:
                raise MessageError(
                    f"is {v_pu:.6g} pu, outside {LEAST_PU} to {MOST_PU}; "
                    "check the signal's unit, base, scale and form"
                )
        elif signal.quantity in ("pv_available", "sun_forecast") and ours.real < 0:
            raise MessageError("makes the available power negative; check the signal's sign")
        elif signal.quantity == "loss_price" and ours.real < 0:
            raise MessageError("makes the price of losses negative")

    def wake(self, now_ns: int) -> None:
        """Once all that has arrived is taken: report what is overdue, and set the next look."""
        now_s = now_ns / NS_PER_S
        self._awaited = [signal for signal in self._awaited if signal not in self._heard_ns]
        if self._awaited and now_ns >= self.end_ns:
            raise MessageError(f"the run ended with no value from {self.name(*self._awaited)}")
        if late := [signal for signal in self._awaited if now_ns > signal.first_by_ns]:
            raise MessageError(
                f"no value has come from {self.name(*late)} by {now_s:g} s; if the first is "
                "meant to come later, raise the signal's first_by"
            )
        for signal in self._watched if now_ns < self.end_ns else ():
            gap_ns = now_ns - self._heard_ns.get(signal, now_ns)
            if signal.max_gap_ns and gap_ns > signal.max_gap_ns:
                raise MessageError(
                    f"at {now_s:g} s, no value has come from {self.name(signal)} for "
                    f"{gap_ns / NS_PER_S:g} s, which is more than its max_gap"
                )
        if self._intervals_ns:
            # What is sent at a time can be read only after it: look one period past each multiple.
            since_ns = now_ns - self._period_ns
            waits = [every - since_ns % every for every in self._intervals_ns]
            self._grid.poll_ns = max(min(*waits, self.end_ns - now_ns), 1)

    def _apply(self) -> None:
        pending, self._pending = self._pending, {}
        plant, limits = self._plant, list(self._plant.limits)
        for signal, value in pending.items():
            ours, pair = value * signal.gain, signal.form != "scalar"
            if signal.quantity in POWERS:
                plant.demand.outside[signal.targets, 0] = ours.real
                plant.demand.outside[signal.targets, 1] = ours.imag if pair else np.nan
            elif signal.quantity == "source_voltage":
                angle_deg = math.degrees(cmath.phase(ours[0])) if pair else None
                edits.set_source(plant.circuit.dss, abs(ours[0]), angle_deg)
                plant.changed = True
            elif signal.quantity == "source_angle":
                edits.set_source(plant.circuit.dss, None, math.degrees(ours[0].real))
                plant.changed = True
            elif signal.quantity in (*PRICES, *HEAD_RANGE):
                plant.schedule.outside[signal.quantity] = float(ours[0].real)
            else:
                limits[signal.quantity == "v_max"] = float(ours[0].real)
        self._in_force |= pending
        if tuple(limits) != plant.limits:
            if limits[0] >= limits[1]:
                culprits = [signal for signal in pending if signal.quantity in ("v_min", "v_max")]
                raise MessageError(
                    f"the input {self.name(*culprits)} leaves v_min ({limits[0]:g}) "
                    f"at or above v_max ({limits[1]:g})"
                )
            plant.limits, plant.changed = (limits[0], limits[1]), True
        if any(signal.quantity in (*POWERS, *PRICES, *HEAD_RANGE) for signal in pending):
            plant.refresh()
        self._check_head_range()
        forecasts, self._forecasts = self._forecasts, {}
        if plant.foresight:
            for what, values in forecasts.items():
                plant.foresight.hear(what, values)

    def _check_head_range(self) -> None:
        """At every wake, since the side that no signal sets may follow a profile."""
        orders = self._plant.orders
        for name in ("head_kw", "head_kvar"):
            low, high = getattr(orders, f"{name}_min"), getattr(orders, f"{name}_max")
            if low > high:
                sides = (f"{name}_min", f"{name}_max")
                culprits = [signal for signal in self._in_force if signal.quantity in sides]
                raise MessageError(
                    f"the input {self.name(*culprits)} leaves the range of {name} reversed: "
                    f"{low:g} is above {high:g}"
                )

    def first_outputs(self) -> list[tuple[Signal, Payload]]:
        """For peers that need a value to start from: a power flow that is then undone."""
        if not self.outputs:
            return []
        state = self._plant.state()
        payloads = list(self._measure()) if self._plant.solve() else []
        self._plant.restore(state)
        return payloads

    def new_outputs(self) -> list[tuple[Signal, Payload]]:
        """Those of the round just solved; none if there was no round, or if it diverged."""
        fresh = self._grid.solved and self._grid.rounds > self._sent_round
        self._sent_round = self._grid.rounds
        if not fresh or self._grid.wake_ns is None:
            return []
        return [*self._measure(), *self._offers()]

    def _offers(self) -> Iterator[tuple[Signal, Payload]]:
        if self._offer and self._offered_step != self._plant.step:
            self._offered_step = self._plant.step
            for signal in (signal for signal in self.outputs if signal.quantity in OFFERS):
                yield signal, signal.encode(self._offer(signal))

    def _measure(self) -> Iterator[tuple[Signal, Payload]]:
        for signal in self.outputs:
            if signal.quantity == "head_power":
                yield signal, signal.encode(np.array([self._plant.circuit.head_kva()]))
            elif signal.quantity == "node_voltage":
                yield signal, signal.encode(self._plant.v_pu[signal.targets])
