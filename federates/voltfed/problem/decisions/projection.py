"""The exact projection onto a device's set: a box, cut by a kVA disc and a power-factor cone."""

import numpy as np

from voltfed.arrays import Floats


def project(
    point: Floats, metric: Floats, low: Floats, high: Floats, kva: Floats, q_per_p: Floats
) -> Floats:
    """The feasible (p, q) that minimises ``sum(metric * (u - point)^2)``, for each device.

    `point` is (..., D, 2); `metric`, `low` and `high` are (D, 2); `kva` and `q_per_p` are (D,) and
    infinite where there is no disc or no cone ``|q| <= q_per_p * p``. With a cone, p is
    not negative. The range of q need not be symmetric, nor hold 0.

    The best q lies on the side of 0 where the range is nearest to the point. For a given p, its
    size is a clip to a cap that is concave in p, so what remains is convex in p alone.
    Its minimum is on the cap's rising side, its flat top or its falling side, and the bounds
    on p are then one more clip.
    """
    boxed = np.minimum(np.maximum(point, low), high)
    p, size = boxed[..., 0], abs(boxed[..., 1])
    if (
        (p**2 + size**2 <= kva**2) & ((q_per_p == np.inf) | (size <= np.minimum(q_per_p, 1e12) * p))
    ).all():
        return boxed

    least_q = np.clip(0, low[:, 1], high[:, 1])
    p, q = point[..., 0], point[..., 1]
    q = np.where(least_q * (q - least_q) < 0, least_q, q)
    a, b = metric.T
    radius, slope = np.minimum(kva, 1e12), np.minimum(q_per_p, 1e12)
    has_cone, size = q_per_p < np.inf, abs(q)

    top = np.minimum(np.where(q < 0, -low[:, 1], high[:, 1]), radius * slope / np.hypot(1, slope))
    right = np.sqrt(np.maximum(radius**2 - top**2, 0))
    left = np.where(has_cone, top / np.maximum(slope, 1e-300), -right)
    on_disc = p * _shrink(p, size, a, b, radius)
    on_cone = np.maximum((a * p + b * slope * size) / (a + b * slope**2), p)
    rising = np.minimum(np.where(has_cone, on_cone, on_disc), left)
    best = np.where(p < left, rising, np.where(p > right, np.maximum(on_disc, right), p))
    most_p = np.sqrt(np.maximum(radius**2 - least_q**2, 0))
    least_p = np.where(has_cone, abs(least_q) / np.maximum(slope, 1e-300), -most_p)
    best = np.minimum(
        np.maximum(best, np.maximum(low[:, 0], least_p)), np.minimum(high[:, 0], most_p)
    )
    cap = np.minimum(top, np.sqrt(np.maximum(radius**2 - best**2, 0)))
    cap = np.where(has_cone, np.minimum(cap, slope * best), cap)
    result = np.empty_like(point)
    result[..., 0], result[..., 1] = best, np.copysign(np.minimum(size, cap), q)
    return result


def _shrink(p: Floats, q: Floats, a: Floats, b: Floats, radius: Floats) -> Floats:
    """The factor on p of the weighted projection onto the disc, by Newton on its multiplier."""
    radius = np.maximum(radius, 1e-12)
    if (a == b).all():
        return radius / np.maximum(np.hypot(p, q), radius)
    multiplier = np.zeros_like(p)
    for _ in range(40):
        x, y = (a * p / (a + multiplier)) ** 2, (b * q / (b + multiplier)) ** 2
        excess = np.maximum(np.sqrt(x + y) / radius - 1, 0)
        if excess.max() < 1e-14:
            break
        rate = x / (a + multiplier) + y / (b + multiplier)
        multiplier = multiplier + excess * (x + y) / np.maximum(rate, 1e-300)
    return a / (a + multiplier)
