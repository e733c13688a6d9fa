"""The rules of the interior-point method: where it starts, how far each step lowers the barrier,
and when a programme is solved."""

import math
from typing import NamedTuple

from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.messages import Outcome, Progress, Setup, Step, Summary
from voltfed.problem.limits.voltage import OUTSIDE_PU


class Accuracy(NamedTuple):
    """How closely a programme is to be solved: to a gap of that share of a cost."""

    share: float
    cost: float
    """What the `share` is of."""
    most_clip_pu: float = math.inf
    """By which an inequality may still be broken, if that is less than the `share`."""

    @property
    def gap(self) -> float:
        return self.share * self.cost


# Starting


def cold_start(number: int, now: Summary) -> Setup:
    """Everything is scaled by the costs at hand, so that nothing needs tuning."""
    scale, price = now.cost_scale or 1.0, typical_price(now)
    violation = min(max(now.violation, tol.COLD_VIOLATION_PU[0]), tol.COLD_VIOLATION_PU[1])
    gap = scale * min(violation / tol.TYPICAL_VIOLATION_PU, 1)
    return Setup(
        start=number,
        cost_scale=scale,
        marginal_price=max(now.marginal_price, price),
        typical_price=price,
        soft_price=tol.PENALTY * scale,
        hard_price=tol.PENALTY * scale * (tol.HARD_OVER_SOFT if now.has_soft_limits else 1),
        barrier=max(gap / max(now.pairs, 1), tol.PRICE_BARRIER * now.device_scale),
        limit_slack=violation / 2,
    )


def strained_start(number: int, setup: Setup) -> Setup:
    """For limits that cannot be met. From an ordinary start their duals would have to grow by many
    powers of ten, and the steps go astray on the way."""
    return setup._replace(start=number, barrier=_highest_barrier(setup), is_strained=True)


def needs_cold_start(setup: Setup, now: Summary) -> bool:
    """There is no iterate, or its penalties no longer fit the costs."""
    fits = 1 / tol.RESCALE < (now.cost_scale or 1.0) / setup.cost_scale < tol.RESCALE
    return not (setup.start and fits)


def is_astray(setup: Setup, progress: Progress) -> bool:
    """The residual is beyond anything that limits which can be met would cause."""
    first_gap = 0.0 if setup.is_strained else setup.barrier * progress.pairs
    ordinary = max(first_gap, setup.cost_scale) + progress.penalty
    return progress.broken or progress.residual > max(tol.ASTRAY * ordinary, progress.gap)


def typical_price(now: Summary) -> float:
    """Of a kWh. Where nothing has a price it is the cheapest device's, as weights can lie far
    apart."""
    per_kw = (now.linear_scale or now.cost_scale or 1.0) / max(now.range_kw, tol.LEAST_RANGE_KW)
    return per_kw if now.linear_scale else min(per_kw, now.least_price)


def _highest_barrier(setup: Setup) -> float:
    return setup.hard_price * setup.limit_slack


# Stepping


def next_step(setup: Setup, progress: Progress, least_gap: float) -> Step:
    """Aim at a share of the gap, plus all that the last step's clips left undone.

    There is no line search. Adding the residual does its work: while steps are clipped the barrier
    stays up or rises, which straightens the path until whole steps fit again.
    """
    least, most = tol.CENTRING
    pairs = max(progress.pairs, 1)
    clipped = progress.residual / progress.gap if progress.took_step and progress.gap else most
    centring = min(max(clipped, least), most)
    barrier = (centring * progress.gap + progress.residual) / pairs
    if progress.took_step:
        barrier = min(barrier, tol.BARRIER_GROWTH * progress.barrier)
    barrier = max(barrier, tol.UNDERSHOOT * least_gap / pairs)
    return Step(min(barrier, _highest_barrier(setup)), keep=centring)


def warm_gap(now: Summary, progress: Progress, last: Outcome | None) -> float:
    """The least gap for the first step on a new measurement. An iterate that has converged is
    jammed against the bounds that used to bind, so the gap rises with the news."""
    is_restated = last is None or last.round < now.restated_round
    gap = cost_at_stake(now, progress) * (tol.WARM_GAP if is_restated else tol.FINEST_GAP)
    unforeseen = now.violation - (last.violation if last else 0.0)
    to_mend = min(max(unforeseen, 0.0) / tol.TYPICAL_VIOLATION_PU, 1.0)
    gap = max(gap, tol.MENDING * typical_price(now) * now.range_kw * to_mend**2)
    if last and last.violation > OUTSIDE_PU:  # There is a penalty, which dwarfs those costs.
        surprise = abs(unforeseen) / last.violation if last.round >= now.changed_round else 1.0
        gap = max(gap, tol.WARM_PENALTY * last.penalty * min(surprise * tol.SURPRISE, 1.0) ** 2)
    return gap


def damped(setup: Setup, now: Summary, last: Outcome | None) -> Setup:
    """With the curvature that the linear model lacked on the way to this measurement. Without it,
    linear costs and impossible limits swing from corner to corner.

    An error that is too small to matter is mostly the power flow's rounding, and tells nothing. Nor
    does any true curvature exceed the highest nodal price.
    """
    if last is None or abs(now.model_error) <= tol.FINEST_GAP * cost_at_stake(now, Progress()):
        return setup
    curvature = now.model_error / now.model_step if now.model_step else 0.0
    return setup._replace(damping=min(max(curvature, 0.0), last.nodal_price))


def is_overdamped(setup: Setup, predicted: Outcome) -> bool:
    """The damping was learnt at far higher prices than the solution has. It would hold the
    devices still, and that would pass for an optimum."""
    return setup.damping > tol.RESCALE * max(predicted.nodal_price, setup.marginal_price)


# Stopping


def accuracy_for(now: Summary, progress: Progress, predicted: Outcome, solves: int) -> Accuracy:
    """The linear model's error goes with the square of what a programme gains, and there is no use
    in solving it much better than that. The load step has had that many `solves`."""
    cost, unmet = cost_at_stake(now, progress), predicted.violation - progress.infeasibility
    gains_penalty = unmet > OUTSIDE_PU and predicted.relief > tol.SHRINKING * unmet
    if gains_penalty and solves <= tol.LENIENT_AFTER:  # Later, the coarse solves are the cause.
        return Accuracy(tol.COARSEST_GAP, cost + progress.penalty)
    error = tol.MODEL_ERROR * (predicted.gain / cost) ** 2
    return Accuracy(min(max(error, tol.FINEST_GAP), tol.COARSEST_GAP), cost)


def is_solved(progress: Progress, accuracy: Accuracy, least_gap: float = math.inf) -> bool:
    """`least_gap` is as `least_gap_so_far` gives it."""
    within_gap = progress.gap + progress.residual <= accuracy.gap
    is_accurate = progress.took_step and within_gap and not _hides_clips(progress, accuracy)
    return is_accurate or has_met_rounding(progress, least_gap)


def least_gap_so_far(before: float, progress: Progress | None) -> float:
    """With its residual, in an unbroken run of steps."""
    if progress is None or not progress.took_step:
        return math.inf
    return min(before, progress.gap + progress.residual)


def has_met_rounding(progress: Progress, least_gap: float) -> bool:
    """The gap was down to the last digits of a large penalty, and has shot up again. The unknowns
    are still as good as they will get."""
    has_risen = progress.gap + progress.residual > tol.RELAPSE * least_gap
    return has_risen and least_gap < tol.PENALTY_DIGITS * progress.penalty


def _hides_clips(progress: Progress, accuracy: Accuracy) -> bool:
    """A clip adds next to nothing to the residual where its pair's other half is tiny. That is so
    for a limit that has just been overrun, and for a device that is about to leave its bound."""
    is_leaving = progress.dual_residual > tol.DUAL_RESIDUAL * accuracy.gap
    return is_leaving or progress.infeasibility > min(accuracy.share, accuracy.most_clip_pu)


def cost_at_stake(now: Summary, progress: Progress) -> float:
    """The part of the objective that control decides."""
    decided = progress.cost - now.network_cost if progress.took_step else now.device_cost
    measured = abs(now.device_cost) + abs(now.network_cost)
    shares = tol.BILL_SHARE * measured + tol.PENALTY_SHARE * progress.penalty
    return abs(decided) + shares + least_cost(now)


def least_cost(now: Summary) -> float:
    """Stands in for an optimum that costs nothing, since no gap is small beside that."""
    whole_range = typical_price(now) * max(now.range_kw, tol.LEAST_RANGE_KW)
    return tol.FINEST_GAP * whole_range + tol.ROUNDING * now.cost_scale
