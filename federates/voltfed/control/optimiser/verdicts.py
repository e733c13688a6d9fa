"""Whether the measured feeder is as good as the optimiser can make it."""

from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.barrier import least_cost
from voltfed.control.optimiser.messages import Outcome, Progress, Summary
from voltfed.problem.limits.voltage import OUTSIDE_PU


def is_current(now: Summary) -> bool:
    """Every area has answered, from a measurement that shows all that was sent to the grid."""
    waiting = now.incomplete or now.unconfirmed or now.taps_pending
    return not waiting and now.round >= max(now.applied_round, now.changed_round)


def is_at_rest(now: Summary, noise_band_pu: float) -> bool:
    """Every limit is met with every device where it prefers to be, and nothing else has a price."""
    idle = now.displacement <= tol.AT_REST and not (now.has_other_costs or now.taps_pending)
    return idle and now.violation <= max(tol.ROUNDING_PU, noise_band_pu)


def is_within_limits(now: Summary, noise_band_pu: float) -> bool:
    return now.sure_violation <= OUTSIDE_PU + noise_band_pu


def is_settled(
    now: Summary, predicted: Outcome, progress: Progress, solves: int, noise_band_pu: float
) -> bool:
    """Going to the `predicted` solution would gain nothing worth a round. It is of the load step's
    programme number `solves`."""
    is_lenient = solves > tol.LENIENT_AFTER
    if now.taps_pending or (predicted.store_move > tol.ON_PLAN and not is_lenient):
        return False
    if noise_band_pu and predicted.change <= noise_band_pu:
        return True
    unmet = predicted.violation - progress.infeasibility - noise_band_pu
    if unmet > OUTSIDE_PU or (is_lenient and unmet > 2 * tol.ROUNDING_PU):
        return is_least_violation(now, predicted, is_lenient)
    has_arrived = is_lenient or now.violation <= predicted.violation + tol.MET_PU + noise_band_pu
    has_arrived &= is_within_limits(now, noise_band_pu)
    return has_arrived and is_least_cost(now, predicted, is_lenient)


def is_least_cost(now: Summary, predicted: Outcome, is_lenient: bool) -> bool:
    lenience = tol.LENIENCE if is_lenient else 1
    blur = unmeasurable_cost(now) if is_lenient else tol.DEVICE_GAIN * least_cost(now)
    devices, network = abs(now.device_cost), abs(now.network_cost)
    worthwhile = lenience * (tol.DEVICE_GAIN * devices + tol.NETWORK_GAIN * network)
    still = lenience**2 * tol.STILL * (devices + network)
    return abs(predicted.gain) <= worthwhile + blur and predicted.step_cost <= still + blur


def is_least_violation(now: Summary, predicted: Outcome, is_lenient: bool) -> bool:
    """The limits cannot be met, and no violation can shrink by half its tolerance."""
    can_get_within = predicted.violation <= OUTSIDE_PU < now.violation
    worthwhile = tol.UNMOVED_PU + is_lenient * tol.LENIENT_RELIEF * now.violation
    return now.applied_round > 0 and predicted.relief < worthwhile and not can_get_within


def unmeasurable_cost(now: Summary) -> float:
    """What the devices' inexact delivery adds to their measured cost."""
    return tol.AT_REST**2 * (now.cost_scale or 1.0) + tol.DELIVERY * now.linear_scale


def spends_in_vain(first: Summary, predicted: Outcome) -> bool:
    """The solution is dearer than the load step's `first` measurement, and some violation does not
    answer to it. A source that is set too high would have the devices spent on a millionth of a
    pu."""
    ordinary = tol.IN_VAIN * first.device_cost + unmeasurable_cost(first)
    return predicted.has_unmovable and predicted.device_cost > ordinary


def is_unresolved(predicted: Outcome, gap: float) -> bool:
    """Devices of the user's own kinds could gain clearly more than the programme's `gap`."""
    return predicted.unresolved > gap / tol.UNDERSHOOT
