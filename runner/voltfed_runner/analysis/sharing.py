"""Shares out what some limits leave: ``x`` from 0 to 1, with ``uses @ x <= 1`` and no use
negative."""

import numpy as np

from voltfed.arrays import Floats

_NO_USE = 1e-6
_ROWS_AT_ONCE = 20


def equal(uses: Floats, _: Floats) -> Floats:
    """All grow alike. Those that a full limit has a use for stop, and the others go on."""
    x, growing = np.zeros(uses.shape[1]), np.ones(uses.shape[1], bool)
    while growing.any():
        rates = uses[:, growing].sum(axis=1)
        rises = np.where(rates > _NO_USE * growing.sum(), (1 - uses @ x) / (rates + 1e-300), np.inf)
        if rises.min(initial=np.inf) >= 1 - x[growing][0]:
            return np.where(growing, 1.0, x)
        x[growing] += max(rises.min(), 0.0)
        growing &= uses[rises.argmin()] <= _NO_USE
    return x


def proportional(uses: Floats, _: Floats) -> Floats:
    """The largest ``sum log(x)``. At prices y on the limits, ``x = min(1 / (uses' y), 1)``."""

    from scipy.optimize import minimize  # It is slow to import, and a plain run does not need it.

    def dual(prices: Floats) -> tuple[float, Floats]:
        x = 1 / np.maximum(prices @ own, 1)
        return np.log(x).sum() + prices @ (1 - own @ x), 1 - own @ x

    x, rows, prices = np.ones(uses.shape[1]), np.zeros(0, np.int64), np.zeros(0)
    while (new := np.setdiff1d(np.flatnonzero(uses @ x > 1 + 1e-5), rows)).size:
        new = new[np.argsort(-uses[new] @ x)[:_ROWS_AT_ONCE]]
        rows, prices = np.append(rows, new), np.append(prices, np.zeros(len(new)))
        own, options = uses[rows], {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 2000}
        bounds = [(0, None)] * len(rows)
        prices = minimize(dual, prices, jac=True, bounds=bounds, options=options).x
        x = 1 / np.maximum(prices @ own, 1)
    return x / max((uses @ x).max(initial=0), 1)


def efficient(uses: Floats, size_kw: Floats) -> Floats:
    """The largest sum of kW."""
    from scipy.optimize import linprog

    if not len(uses):
        return np.ones(len(size_kw))
    return linprog(-size_kw, uses, np.ones(len(uses)), bounds=(0, 1)).x.clip(0, 1)


RULES = {"equal": equal, "proportional": proportional, "efficient": efficient}
