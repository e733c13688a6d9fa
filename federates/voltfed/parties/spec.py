"""All that one controller is built from, and its file."""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Floats
from voltfed.control.settings import Settings
from voltfed.errors import InputError
from voltfed.network.area import Area
from voltfed.network.conductors import Conductors
from voltfed.network.devices import DeviceState
from voltfed.network.injections import Injections
from voltfed.network.monitors import Monitors
from voltfed.network.radial import Radial
from voltfed.network.stepped import Stepped
from voltfed.problem.decisions.devices import Fleet
from voltfed.problem.definition import PARTS, Problem
from voltfed.protocol.party import LinkFault
from voltfed.protocol.timing import Timing

FORMAT = 1


@dataclass(frozen=True)
class ControllerSpec:
    area: Area
    fleet: Fleet
    settings: Settings
    timing: Timing
    stiffness: Floats
    """(M,) for primal-dual's automatic steps; else empty."""
    faults: tuple[LinkFault, ...] = ()
    seed: int = 0
    first_period: int = 0
    duals: Floats | None = None
    """(2M,) to resume from."""
    others_active: int = 0
    problem: Problem = field(default_factory=Problem)
    under_hub: bool = False
    """For a CC: its feeder shares limits and costs with others, under their hub."""
    metered: Bools | None = None
    """(N,) the nodes that should give readings, where some are estimated."""

    def relocated(self, lead: Callable[[str], str]) -> "ControllerSpec":
        """With each ``file.py:Class`` of the user's taken from where `lead` says."""
        fleet = replace(self.fleet, kinds=tuple(map(lead, self.fleet.kinds)))
        return replace(self, fleet=fleet, problem=self.problem.relocated(lead))

    @property
    def name(self) -> str:
        return self.area.name

    def save(self, path: Path) -> None:
        """Write a NumPy archive: the arrays, and a JSON tree that refers to them."""
        arrays: dict[str, Any] = {}
        tree = json.dumps({"format": FORMAT, "spec": _flatten(self, arrays)})
        with path.open("wb") as file:
            np.savez_compressed(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)

    @staticmethod
    def load(path: Path) -> "ControllerSpec":
        try:
            with np.load(path, allow_pickle=False) as arrays:
                tree = json.loads(arrays["tree"].tobytes())
                if tree["format"] != FORMAT:
                    raise ValueError(f"its format is {tree['format']}, not {FORMAT}")
                return _rebuild(tree["spec"], arrays)
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a controller's file: {error}") from error


_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(ControllerSpec, Area, Injections, Monitors, Radial, Conductors, Stepped),
        *(Problem, *PARTS),
        *(Fleet, DeviceState, Settings, Timing, LinkFault),
    )
}


def _flatten(value: Any, arrays: dict[str, Any]) -> Any:
    if is_dataclass(value):
        members = {f.name: _flatten(getattr(value, f.name), arrays) for f in fields(value)}
        return {"class": type(value).__name__, "fields": members}
    if sparse.issparse(value):
        parts = (value.data, value.indices, value.indptr)
        return {"sparse": _flatten(parts, arrays), "shape": value.shape}
    if isinstance(value, np.ndarray):
        arrays[key := f"array{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, tuple):
        return [_flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(node: Any, arrays: Any) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "sparse" in node:
        return sparse.csr_array(_rebuild(node["sparse"], arrays), tuple(node["shape"]))
    members = {name: _rebuild(value, arrays) for name, value in node["fields"].items()}
    return _CLASSES[node["class"]](**members)
