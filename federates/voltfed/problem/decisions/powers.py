"""A device's kW and kvar: a box, cut by a kVA disc and a power-factor cone."""

import numpy as np

from voltfed.arrays import Bools, Floats
from voltfed.network.devices import DeviceState
from voltfed.problem.affine import Affine
from voltfed.problem.programme import Constraints, Programme

SLIVER = 1e-6
"""Each range is at least this wide, and each disc and cone this much too wide: an interior-point
method needs an interior. Set-points are projected on the true set afterwards. It is in kW, as a
disc that is a millionth too wide would give an inverter at full power a thousandth of its kvar."""


def between(
    programme: Programme, label: str, quantity: Affine, low: Floats, high: Floats
) -> Constraints:
    """``low <= quantity <= high``: the lower bounds, then the upper, as shares of the range."""
    width = np.maximum(high - low, SLIVER)
    share = (quantity - (low + high) / 2) / width
    both = Affine.joined(-share, share)
    return programme.constrain(label, both.at(both.value - 0.5))


def ranges(state: DeviceState) -> Floats:
    """(D, 2) how far each device can move, in kW and kvar."""
    return np.minimum(state.high - state.low, 2 * state.kva[:, None])


def constrain_powers(
    programme: Programme, p_kw: Affine, q_kvar: Affine, state: DeviceState, which: Bools
) -> Constraints:
    """Hold the devices that `which` marks to their sets. Returns the box, over kW and then kvar."""
    low, high = (
        np.maximum(state.low, -state.kva[:, None]),
        np.minimum(state.high, state.kva[:, None]),
    )
    if (cone := which & np.isfinite(state.q_per_p)).any():
        most = state.q_per_p[cone] * np.maximum(high[cone, 0], 0)
        low[cone, 1], high[cone, 1] = (np.clip(side[cone, 1], -most, most) for side in (low, high))
        size = np.maximum(most, SLIVER)
        allowed, q = p_kw[cone] * (state.q_per_p[cone] / size), q_kvar[cone] / size
        programme.constrain(
            "power factor",
            Affine.joined(q - allowed, -q - allowed)
            - SLIVER / size.repeat(2).reshape(-1, 2).T.ravel(),
        )
    if (disc := which & np.isfinite(state.kva)).any():
        power = p_kw[disc] + 1j * q_kvar[disc]
        programme.constrain("inverter", power / (state.kva[disc] + SLIVER))
    both = Affine.joined(p_kw, q_kvar) if which.all() else Affine.joined(p_kw[which], q_kvar[which])
    return between(programme, "power", both, low[which].T.ravel(), high[which].T.ravel())
