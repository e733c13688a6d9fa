"""Why a model has no power flow, where too much load is not the cause."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from voltfed.opendss.notices import some_of

_FOR_ZERO_PERCENT = (700.0, 3500.0, 3000.0)
"""What OpenDSS puts in place of a transformer's three reactances where they are given as 0."""
_FLOATING = 1e-14
"""An admittance to ground, as a share of a part's largest, that rounding alone can give."""


def transformers_without_impedance(dss: Any) -> list[str]:
    """A sentence for each."""
    found, engine = [], dss.to_altdss()
    for kind, units, keys in (
        ("transformer", engine.Transformer, ("XHL", "XHT", "XLT")),
        ("autotrans", engine.AutoTrans, ("XHX", "XHT", "XXT")),
    ):
        for key, percent in zip(keys, _FOR_ZERO_PERCENT, strict=True) if len(units) else ():
            for k in np.flatnonzero(np.isclose(getattr(units, key).to_array(), percent)).tolist():
                if units[k].Enabled and (key == keys[0] or units[k].Windings > 2):
                    found.append(
                        f"{kind}.{units[k].Name} has no impedance: OpenDSS takes {key}=0 for "
                        f"{percent:g}%; give it a small reactance instead"
                    )
    return found


def fault_in_model(dss: Any) -> str | None:
    """The first reason that can be found."""
    if found := transformers_without_impedance(dss):
        return found[0]
    if nodes := floating_nodes(dss):
        return (
            f"the network's matrix is singular: nothing joins {some_of(nodes)} to a source or to "
            "ground; connect or disable what is there"
        )
    return None


def floating_nodes(dss: Any) -> list[str]:
    """Those of the parts of the network in which all voltages could rise together."""
    names, matrix = dss.Circuit.YNodeOrder(), dss.YMatrix.getYsparse(True)
    if matrix is None:
        return []
    y = sparse.csc_array(matrix, shape=(len(names),) * 2)
    count, part = connected_components(abs(y) > 0, directed=False)
    to_ground, largest = np.zeros((2, count))
    np.maximum.at(to_ground, part, abs(y.sum(axis=1)))
    np.maximum.at(largest, part, abs(y.diagonal()))
    return [names[k].lower() for k in np.flatnonzero((to_ground <= _FLOATING * largest)[part])]
