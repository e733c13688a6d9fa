"""The rows of a gradient that one plan works with, and their Gram matrix."""

import numpy as np

from voltfed.arrays import Floats, Ints


class Basis:
    """r rows over D devices' p and q. Rows are only ever added."""

    def __init__(self, devices: int) -> None:
        self.rows: Floats = np.zeros((0, 2 * devices))
        self._room = self.rows
        self._elasticity = np.zeros((devices, 2, 2))
        self._gram = np.zeros((0, 0))

    def add(self, rows: Floats) -> None:
        known, count = len(self.rows), len(self.rows) + len(rows)
        if count > len(self._room):
            self._room = np.empty((2 * count, rows.shape[1]))
            self._room[:known] = self.rows
        self._room[known:count] = rows
        self.rows = self._room[:count]

    def gram(self, elasticity: Floats) -> Floats:
        """(r, r) ``rows E rows^T``, for E made of the (D, 2, 2) blocks of `elasticity`.

        From one call to the next few devices reach or leave a bound, so only their part is redone.
        """
        change, self._elasticity = elasticity - self._elasticity, elasticity
        changed, free = _nonzero(change), _nonzero(elasticity)
        known = len(self._gram) if 2 * len(changed) < len(free) else 0
        gram = np.empty((len(self.rows),) * 2)
        if known:
            gram[:known, :known] = self._gram + _product(self.rows[:known], 0, change, changed)
        if known < len(gram):
            gram[known:] = _product(self.rows, known, elasticity, free)
            gram[:known, known:] = gram[known:, :known].T
        self._gram = gram
        return gram


def _nonzero(blocks: Floats) -> Ints:
    return np.flatnonzero(abs(blocks.reshape(-1, 4)) @ np.ones(4))


def _product(rows: Floats, first: int, blocks: Floats, devices: Ints) -> Floats:
    """``rows[first:] E rows^T``, where E is zero but for the `blocks` of `devices`."""
    pairs = rows.view(complex)
    if 2 * len(devices) < len(blocks):
        pairs, blocks = pairs.take(devices, axis=1), blocks[devices]
    rows = pairs.view(float)
    left = rows[first:] * blocks.diagonal(axis1=1, axis2=2).ravel()
    if (coupling := blocks[:, 0, 1]).any():
        left[:, 0::2] += rows[first:, 1::2] * coupling
        left[:, 1::2] += rows[first:, 0::2] * coupling
    return left @ rows.T
