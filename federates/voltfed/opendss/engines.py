"""OpenDSS engines, which are used again: OpenDSSDirect.py never frees one, nor its circuit."""

import gc
import weakref
from typing import Any

import opendssdirect

_LASTING = "set seasonrating=no eventlogdefault=no"
"""The options that change a result and outlast Clear, but for the base frequency."""
_UNCOLLECTED = 2
"""How many engines may be lost in cycles of references before the collector is run for them."""

_spent: list[Any] = []
"""Given back, and not yet cleared: a finaliser, which may run in any thread, only lists them."""
_cleared: list[Any] = []
_owned: "weakref.WeakSet[Any]" = weakref.WeakSet()
_in_use = 0


def new_engine() -> Any:
    """An OpenDSSDirect context with no circuit."""
    global _in_use
    if not (_spent or _cleared) and len(_owned) >= _in_use + _UNCOLLECTED:
        gc.collect()
        _in_use = len(_owned)
    while _spent:
        dss = _spent.pop()
        if dss.Basic.NumCircuits():
            dss.Text.Command(_LASTING)
        dss.Basic.ClearAll()
        _cleared.append(dss)
    return _cleared.pop() if _cleared else opendssdirect.NewContext()


def give_back(dss: Any) -> None:
    _spent.append(dss)


def give_back_after(owner: object, dss: Any) -> None:
    """Once `owner` is gone, nothing may use `dss`."""
    _owned.add(owner)
    weakref.finalize(owner, give_back, dss)
