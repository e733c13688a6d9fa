"""Set-points and positions on the model's own elements in plain OpenDSS, and what it then reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.reference.case import Case, Device
from benchmarks.reference.engine import CONSTANT_POWER, Engine, phasors

TURN = np.exp(2j * np.pi / 3)
POSITIVE, NEGATIVE = np.array([1, TURN, TURN**2]) / 3, np.array([1, TURN**2, TURN]) / 3

Setpoints = dict[str, complex]
"""kW + j kvar injected, by device."""


@dataclass(frozen=True)
class Replayed:
    """One load step."""

    cost: float
    """A rate per hour."""
    v_pu: np.ndarray
    """In the order of the case's `voltages`."""
    head_kva: complex
    losses_kw: float
    loading: np.ndarray
    """As a share of each of the case's `ratings`."""
    unbalance: np.ndarray
    delivered_kva: Setpoints
    energy_kwh: dict[str, float]
    """In each store, at the step's end."""
    excess: dict[str, float]
    """How far the worst limit of each kind is passed: in pu for voltage, else as a share of it."""

    @property
    def within_limits(self) -> bool:
        return all(e <= (1e-4 if kind == "voltage" else 1e-3) for kind, e in self.excess.items())


def replay(
    case: Case, setpoints: Sequence[Setpoints], positions: Sequence[dict[str, float]] = ()
) -> list[Replayed]:
    """Each of the case's steps in turn. A device with no set-point is left as the model has it."""
    engine, found = Engine(case.scenario), []
    for period, (step, asked) in enumerate(zip(case.steps, setpoints, strict=True)):
        if positions:
            engine.move(positions[period])
        for device in case.devices:
            if device.name in asked:
                _command(engine, device, asked[device.name])
        engine.solve(step)
        found.append(_measure(engine, case, period, asked))
    return found


def _command(engine: Engine, device: Device, kva: complex) -> None:
    name, p_kw, q_kvar = device.name, float(kva.real), float(kva.imag)
    if name.startswith("load."):
        model = "" if device.follows_voltage else CONSTANT_POWER
        engine.dss(f"edit {name} {model} status=fixed kw={-p_kw} kvar={-q_kvar}")
    elif name.startswith("pvsystem."):
        share = max(100 * p_kw / engine.number(name, "pmpp"), 0.0)
        engine.dss(f"edit {name} %pmpp={share} kvar={q_kvar}")
    elif device.store:
        # To the engine, kw=0 means to idle and draw the idling losses, and not to deliver nothing.
        p_kw = 0 if abs(p_kw + device.store.idling_kw) < 1e-6 else p_kw or 1e-9
        engine.dss(f"edit {name} dispmode=external kw={p_kw} kvar={q_kvar}")
    else:
        engine.dss(f"edit {name} model=1 status=fixed kw={p_kw} kvar={q_kvar}")


def _measure(engine: Engine, case: Case, period: int, asked: Setpoints) -> Replayed:
    volts, limits = engine.volts(), case.limits
    v_pu = np.array(
        [abs(volts[a] - volts.get(b, 0)) / base for a, b, base in case.voltages.values()]
    )
    head = -complex(*engine.dss.Circuit.TotalPower())
    losses_kw = engine.dss.Circuit.Losses()[0] / 1e3
    phases = np.array([[volts[f"{bus}.{k}"] for k in "123"] for bus in case.three_phase])
    phases = phases.reshape(-1, 3)
    unbalance = abs(phases @ NEGATIVE) / abs(phases @ POSITIVE)
    loading = np.zeros(len(case.ratings))
    for k, rating in enumerate(case.ratings):
        element = engine.element(rating.element)
        reading = phasors(element.Currents() if rating.amps else element.Powers())
        loading[k] = abs(reading[list(rating.conductors)].sum()) / (rating.amps or rating.kva)

    low, high = case.band_pu
    excess = {"voltage": max(low - v_pu.min(), v_pu.max() - high)}
    if case.ratings:
        excess["ratings"] = loading.max() - 1
    if "unbalance" in limits:
        excess["unbalance"] = unbalance.max() / limits["unbalance"] - 1
    for key, value in (("head_kw", head.real), ("head_kvar", head.imag)):
        if key in limits:
            sides = zip((-1, 1), limits[key], strict=True)
            size = 0.01 * abs(head)  # A bound of zero has no share of its own.
            excess[key] = max(side * (value - b) / max(abs(b), size) for side, b in sides)

    delivered = {device.name: engine.injected_kva(device.name) for device in case.devices}
    cost = case.price("energy_price")[period] * head.real
    cost += case.price("loss_price")[period] * losses_kw
    for device in case.devices:
        if device.name in asked:
            cost += device.cost(
                period, (asked if device.follows_voltage else delivered)[device.name]
            )
    energy = {d.name: engine.number(d.name, "kwhstored") for d in case.devices if d.store}
    return Replayed(cost, v_pu, head, losses_kw, loading, unbalance, delivered, energy, excess)
