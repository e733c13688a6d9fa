"""A new feasible set and a new cost, both for loads. See scenario.toml.

Arrays are (D, 2): kW and kvar injected by each of D devices, so a load's are negative.
"""

import numpy as np

from voltfed.control import DeviceKind


class FixedPowerFactor(DeviceKind):
    """A load that sheds kW and kvar together: its set is a segment, not a box."""

    def project(self, point, metric, state):
        full = state.preferred
        length = (metric * full**2).sum(axis=1, keepdims=True)
        share = (metric * full * point).sum(axis=1, keepdims=True) / np.maximum(length, 1e-300)
        least = state.high[:, :1] / np.minimum(full[:, :1], -1e-300)
        return full * np.clip(share, least, 1)


class Discomfort(DeviceKind):
    """Shedding d kW or kvar costs ``weight * (d^2 + |d|^3 / KNEE_KW)``: deep cuts hurt most."""

    KNEE_KW = 50.0

    def cost(self, setpoints, state):
        shed = abs(setpoints - state.preferred)
        return (state.weight * (shed**2 + shed**3 / self.KNEE_KW)).sum(axis=1)

    def respond(self, price, anchor, damping, state):
        # The objective's slope is zero where a d |d| + b d = pull; the box then clips d.
        a, b = 3 * state.weight / self.KNEE_KW, 2 * (state.weight + damping)
        pull = 2 * damping * (anchor - state.preferred) - price
        shed = 2 * pull / (b + np.sqrt(b**2 + 4 * a * abs(pull)))
        return np.clip(state.preferred + shed, state.low, state.high)
