"""How the power that was curtailed or shed is shared among the customers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voltfed.arrays import Floats


def shares_lost(lost: Floats, wanted: Floats) -> Floats:
    """NaN for a device that wanted nothing, or is no customer."""
    return np.divide(lost, wanted, np.full(len(lost), np.nan), where=wanted > 1e-9)


def fairness_figures(devices: Sequence[str], shares: Floats) -> dict[str, Any]:
    """Jain's index is of the shares kept: 1 if all are the same, and 1/n if one keeps all."""
    if np.isnan(shares).all():
        return {}
    kept = 1 - shares[~np.isnan(shares)]
    jain = kept.sum() ** 2 / (len(kept) * kept @ kept) if kept.any() else 1.0
    worst = int(np.nanargmax(shares))
    figures = {"worst_share": float(shares[worst]), "worst_device": devices[worst]}
    return {"fairness": figures | {"jain_index": float(jain)}}
