"""The values that an outside grid has published, and whether they can be what they claim to be."""

import math
from collections.abc import Iterator

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.bridges.outside.sensors import Reading
from voltfed.bridges.outside.wiring import Wiring
from voltfed.bridges.signals.signal import Payload, Signal, named
from voltfed.errors import MessageError
from voltfed.network.monitors import DEAD_PU
from voltfed.units import NS_PER_S

PLAUSIBLE_RATIO = 1.3
"""A first voltage may be this many times the model's, or as many times less. The commonest small
mistake, line to line for line to neutral, is a factor of 1.73."""
PLAUSIBLE_DEG = 20.0
"""Angles along a feeder stay within a few degrees. A transformer's connection shifts them by 30."""
MOST_PU = 2.0
"""No power flow that has converged gives more."""
HEAD_RATIO = 30.0
"""Half way, on a logarithmic scale, to the factor of 1,000 between two units."""
CLEAR_FLOW = 0.2
"""Below this share of all ratings, the model's head power says nothing of a sign or a size."""


_PART = {"voltage": 0, "head_power": 1, "flow": 1, "current": 1, "power": 2}
"""Of a `Reading`, by quantity."""


class Measurements:
    """Keeps each measurement's newest value, and knows which have come since the last reading."""

    def __init__(self, wiring: Wiring, base_v: Floats, rated_kva: float) -> None:
        self._wiring, self._rated_kva = wiring, rated_kva
        self._base_v = base_v[wiring.sensors.node]
        self.prefix = ""
        self.expected = list(wiring.measurements)
        self.heard_ns: dict[Signal, int] = {}
        self.fresh: list[Signal] = []
        self.positions: dict[int, float] = {}
        """By regulator or capacitor: a tap in pu, or the steps closed."""
        self.closed: dict[str, bool] = {}
        """By switch."""
        self._charges_kwh: dict[int, float] = {}
        self._values = wiring.sensors.unread()
        self._v_pu = self._values.v_pu
        self._checked: set[Signal] = set()

    def take(self, signal: Signal, payload: Payload, now_ns: int) -> None:
        try:
            values = signal.decode(payload, max(len(signal.targets), 1)) * signal.gain
        except MessageError as error:
            raise MessageError(
                f"the measurement {named(self.prefix, signal)}, read at {now_ns / NS_PER_S:g} s: "
                f"{payload!r:.80} {error}"
            ) from None
        self.heard_ns[signal] = now_ns
        self.fresh.append(signal)
        if signal.quantity in _PART:
            if signal.form == "scalar" and signal.quantity not in ("voltage", "current"):
                values.imag = np.nan
            used = signal.targets >= 0
            self._values[_PART[signal.quantity]][signal.targets[used]] = values[used]
        elif signal.quantity == "switch":
            self.closed |= zip(signal.names, (values.real != 0).tolist(), strict=True)
        elif signal.quantity == "charge":
            self._charges_kwh |= zip(signal.targets.tolist(), values.real, strict=True)
        else:
            from_neutral = signal.quantity == "tap" and signal.unit == "steps"
            self.positions |= zip(signal.targets.tolist(), values.real + from_neutral, strict=True)

    def reading(self, signals: list[Signal]) -> Reading:
        """The newest values of `signals`."""
        reading = self._wiring.sensors.unread()
        for signal in (signal for signal in signals if signal.quantity in _PART):
            part, own = _PART[signal.quantity], signal.targets[signal.targets >= 0]
            reading[part][own] = self._values[part][own]
        return reading

    def charges_kwh(self, signals: list[Signal]) -> dict[int, float]:
        """By element."""
        own = (k for s in signals if s.quantity == "charge" for k in s.targets.tolist())
        return {k: self._charges_kwh[k] for k in own}

    def doubts(self, v_pu: Complexes, head_kva: complex) -> Iterator[tuple[Signal, str]]:
        """What suggests a wrong unit, sign or order, beside the model's power flow.

        A first value is held against the model's. Later ones need only be possible.
        """
        sensors = self._wiring.sensors
        first = set(self.fresh) - self._checked
        if not first and not (abs(self._v_pu) > MOST_PU).any():
            return
        self._checked.update(first)
        model, aligned = sensors.matrix @ v_pu, sensors.aligned(self._v_pu, v_pu)
        for signal in dict.fromkeys(self.fresh):
            doubt = None
            if signal.quantity == "voltage":
                own = signal.targets[signal.targets >= 0]
                own = own if signal in first else own[abs(aligned[own]) > MOST_PU]
                found = (self._voltage_doubt(k, aligned[k], model[k]) for k in own.tolist())
                doubt = next(filter(None, found), None)
            elif signal.quantity == "head_power" and signal in first:
                doubt = self._head_doubt(self._values.flows_kva[signal.targets[0]], head_kva)
            if doubt:
                yield signal, f"the measurement {named(self.prefix, signal)} {doubt}"

    def _voltage_doubt(self, sensor: int, measured: complex, model: complex) -> str | None:
        if abs(model) < DEAD_PU:
            return None
        sensors, ratio = self._wiring.sensors, abs(measured) / abs(model)
        name, base_v = sensors.names[sensor], self._base_v[sensor]
        if not 1 / PLAUSIBLE_RATIO < ratio < PLAUSIBLE_RATIO:
            causes = {
                1e3: "it looks like V, not kV",
                1e-3: "it looks like kV, not V",
                base_v: "it looks like V, not pu",
                base_v / 1e3: "it looks like kV, not pu",
                1 / base_v: "it looks like pu, not V",
                1e3 / base_v: "it looks like pu, not kV",
                3**0.5: "it looks like a voltage from line to line",
                3**-0.5: "it looks like a voltage from line to neutral",
                120.0: 'it looks like a 120 V scale: unit = "V", base = 120',
                120 / base_v: "it looks like a 120 V scale: base = 120",
            }
            nearest = min(causes, key=lambda factor: abs(math.log(max(ratio, 1e-30) / factor)))
            fits = 1 / 1.15 < ratio / nearest < 1.15
            if not fits and abs(measured) < DEAD_PU:  # It is switched off.
                return None
            cause = causes[nearest] if fits else "check its unit, base, scale and form"
            return (
                f"puts {name} at {abs(measured):.4g} pu, and the model at {abs(model):.4g}: {cause}"
            )
        turn_deg = math.degrees(np.angle(measured / model))
        if sensors.has_angle[sensor] and abs(turn_deg) > PLAUSIBLE_DEG:
            return (
                f"puts {name} at {turn_deg:+.0f} degrees from the model's angle: check its form, "
                "its angle_unit and the order of the phases"
            )
        return None

    def _head_doubt(self, read_kva: complex, head_kva: complex) -> str | None:
        measured, model = (np.array([each.real, each.imag]) for each in (read_kva, head_kva))
        measured, model = measured[~np.isnan(measured)], model[~np.isnan(measured)]
        size, expected = np.linalg.norm(measured), np.linalg.norm(model)
        clear = expected > CLEAR_FLOW * self._rated_kva
        if size > HEAD_RATIO * self._rated_kva or (clear and size < expected / HEAD_RATIO):
            cause = "check its unit and scale"
        elif clear and np.linalg.norm(measured + model) < expected / 2:
            cause = "it looks like the opposite sign"
        else:
            return None
        return f"puts the import at {measured[0]:.5g} kW, and the model at {model[0]:.5g}: {cause}"
