"""What the results keep of a plant's last power flow. Ask before its load step ends."""

from voltfed.opendss.solution import Solution
from voltfed.opendss.solution_text import circuit_text, settings_text
from voltfed.plant.plant import Plant

_SAME_LAW = 1e-4
"""A load whose own model is this near its rated power is as good as constant power."""


def held_loads(plant: Plant) -> tuple[int, float]:
    """How many of the loads that were made constant power would now draw something else by their
    own models, and the kW that they draw more."""
    circuit, devices = plant.circuit, plant.devices
    held = circuit.elements.held[devices] & plant.demand.online[devices]
    if not held.any():
        return 0, 0.0
    own = circuit.feeder.injections.factors(plant.v_pu)[devices[held]]
    more = -plant.solved.delivered[held] * (1 - own)
    return int((abs(1 - own) > _SAME_LAW).any(axis=1).sum()), float(more[:, 0].sum())


def solution_of(plant: Plant) -> Solution:
    """The circuit's text is slow to write, so the last two are kept."""
    circuit, powers = plant.circuit, plant.solved.injections.copy()
    if plant.controlled:
        powers[plant.devices] = plant.solved.delivered
    devices = plant.devices[: None if plant.controlled else 0]
    if (key := (devices.tobytes(), circuit.elements.held.tobytes())) not in circuit.texts:
        circuit.texts = dict(list(circuit.texts.items())[-1:])
        circuit.texts[key] = circuit_text(circuit, [circuit.names[k] for k in devices])
    return Solution(circuit.texts[key], settings_text(circuit), powers)
