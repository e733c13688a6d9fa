"""Users' own classes: device kinds, limits and costs, named as ``file.py:Class``."""

import importlib
import importlib.util
import json
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from voltfed.errors import InputError
from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint

BUILT_IN_TERMS = ("quadratic", "price", "wear", "energy", "losses", "demand", "moves", "fairness")


@cache
def load_plugin(reference: str, base: type, what: str, options: str = "{}") -> Any:
    """An instance of the class that ``module:Class`` or ``path/to/file.py:Class`` names.

    `options` is JSON for its keyword arguments.
    """
    source, _, name = reference.rpartition(":")
    try:
        if source.endswith(".py"):
            spec = importlib.util.spec_from_file_location(f"voltfed_kind:{reference}", source)
            if spec is None or spec.loader is None:
                raise ImportError(source)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(source)
        instance = getattr(module, name)(**json.loads(options))
    except Exception as error:
        raise InputError(f"cannot load the {what} {reference!r}: {error}") from error
    if not isinstance(instance, base):
        package = "control" if what == "device kind" else "problem"
        raise InputError(f"{reference!r} is not a subclass of voltfed.{package}.{base.__name__}")
    return instance


def _ask(kind: str, method: Callable[..., Any], point: OperatingPoint, returns: type) -> Any:
    """What a user's class answers, or an InputError that names the class and its line."""
    try:
        answer = method(point)
    except Exception as error:
        inside = traceback.extract_tb(error.__traceback__)[1:]
        line = f" at line {inside[0].lineno}" if inside else ""
        raise InputError(f"{kind!r} failed{line}, in area {point.area.name}: {error!r}") from error
    if not isinstance(answer, returns):
        raise InputError(f"{kind!r} must return a voltfed.problem.{returns.__name__}")
    return answer


def _require_formula(kind: str, what: str, quantity: object) -> None:
    if not isinstance(quantity, Affine):
        raise InputError(
            f"{kind!r}: {what} must be a formula of the point's quantities, which carry their "
            f"derivatives, and not a plain {type(quantity).__name__}"
        )


@dataclass(frozen=True)
class OwnLimit(Limit):
    kind: str
    options: str

    def bounds(self, point: OperatingPoint) -> Bounds:
        kind = self.kind
        bounds = _ask(kind, load_plugin(kind, Limit, "limit", self.options).bounds, point, Bounds)
        _require_formula(kind, "the quantity", bounds.quantity)
        count = len(bounds.names)
        if len(bounds.quantity) != count:
            raise InputError(f"{kind!r} gave {len(bounds.quantity)} values for {count} names")
        for side in ("low", "high", "tolerance"):
            if (size := np.size(getattr(bounds, side))) not in (1, count):
                raise InputError(f"{kind!r} gave {size} values of {side} for {count} names")
        if bounds.is_phasor and (bounds.low is not None or bounds.high is None):
            raise InputError(f"{kind!r}: a phasor takes high alone; for low, limit its abs()")
        if not np.less_equal(*bounds.sides).all():
            raise InputError(f"{kind!r}: low must be a number that is not above high")
        return bounds


@dataclass(frozen=True)
class OwnCost(Cost):
    kind: str
    options: str

    def term(self, point: OperatingPoint) -> Term:
        kind = self.kind
        term = _ask(kind, load_plugin(kind, Cost, "cost", self.options).term, point, Term)
        for name in ("linear", "squared", "positive", "largest"):
            if (part := getattr(term, name)) is not None:
                _require_formula(kind, name, part)
                if name != "squared" and np.iscomplexobj(part.value):
                    raise InputError(f"{kind!r}: {name} must be real; take its .real or its abs()")
        # The results keep each term by its name, and must not take this one for voltfed's own.
        return replace(term, name=f"own_{term.name}") if term.name in BUILT_IN_TERMS else term
