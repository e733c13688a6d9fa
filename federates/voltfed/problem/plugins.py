"""Users' own classes: device kinds, limits and costs, named as ``file.py:Class``."""

import importlib
import importlib.util
import json
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

from voltfed.errors import InputError
from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint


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


@dataclass(frozen=True)
class OwnLimit(Limit):
    kind: str
    options: str

    def bounds(self, point: OperatingPoint) -> Bounds:
        return load_plugin(self.kind, Limit, "limit", self.options).bounds(point)


@dataclass(frozen=True)
class OwnCost(Cost):
    kind: str
    options: str

    def term(self, point: OperatingPoint) -> Term:
        return load_plugin(self.kind, Cost, "cost", self.options).term(point)
