"""Whether a plan gains enough to be worth another round."""

from voltfed.control.optimiser.messages import Outcome, Summary
from voltfed.control.optimiser.period import TIE_BREAK
from voltfed.problem.limits.voltage import OUTSIDE_PU

ROUNDING_PU = 1e-6
"""A violation this small is within the power flow's own accuracy, for all but the stiffest
nodes."""
MET_PU = 1e-5
"""A measurement this near its plan's violation has arrived: a tenth of a limit's tolerance."""
DEVICE_GAIN, NETWORK_GAIN = 1e-4, 1e-5
"""Shares of each cost that are not worth a round. Most of the network's is the load's own bill."""
DELIVERY = 3e-7
"""How closely an OpenDSS element delivers its set-point, as a share of its range."""
STILL = 1e-6
"""A squared step, over the squared distance from the preferred points: 0.1% in each set-point."""


def is_at_rest(now: Summary, noise_pu: float) -> bool:
    """Every limit is met with every device where it prefers to be, and nothing else has a price."""
    idle = now.distance <= _negligible(now) and not now.has_other_costs
    return idle and now.violation <= max(ROUNDING_PU, noise_pu)


def is_settled(now: Summary, ahead: Outcome, plans: int, noise_pu: float) -> bool:
    """`ahead` is the outcome of the load step's plan number `plans`, from 1."""
    if ahead.change <= max(ROUNDING_PU / 10, noise_pu) and (
        noise_pu or ahead.step <= STILL * now.distance
    ):
        return True
    if ahead.violation > max(min(OUTSIDE_PU, now.violation / 3), 2 * ROUNDING_PU) + noise_pu:
        # The limits cannot be met. Stop once no violation can shrink by half its tolerance.
        can_get_within = ahead.violation <= OUTSIDE_PU < now.violation
        return plans > 1 and ahead.relief < OUTSIDE_PU / 2 and not can_get_within
    leeway = 1 if plans <= 5 else 5  # Some load models have kinks, which plans then circle.
    by_devices, by_network = (
        now.device_cost - ahead.device_cost,
        now.network_cost - ahead.network_cost,
    )
    needless = TIE_BREAK * (0.9 * now.distance - ahead.distance)
    allowed = leeway * (DEVICE_GAIN * abs(now.device_cost) + NETWORK_GAIN * abs(now.network_cost))
    allowed += _negligible(now)
    blurred = allowed + DELIVERY * (now.linear_scale + now.distance)
    gains = abs(by_devices + by_network) > allowed and (
        abs(by_devices) > blurred
        or abs(by_network) > max(allowed, blurred * (not now.has_other_costs))
    )
    # Where every cost is quadratic the optimum is one point, so the set-points must settle too.
    is_quadratic = now.device_cost >= 0.999 * now.distance and not (
        now.has_other_costs or now.linear_scale
    )
    moving = is_quadratic and ahead.step > leeway**2 * STILL * now.distance + _negligible(now)
    return (
        now.violation <= ahead.violation + MET_PU and needless <= blurred and not (gains or moving)
    )


def _negligible(now: Summary) -> float:
    return 10 * DELIVERY**2 * now.cost_scale
