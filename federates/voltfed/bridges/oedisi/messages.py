"""The feeder's JSON messages, checked and turned into arrays. Names become lower case."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import compress
from typing import Generic, TypeVar

import numpy as np
from oedisi.types import data_types as types
from pydantic import BaseModel, ValidationError
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.errors import MessageError

Model = TypeVar("Model", bound=BaseModel)
Key = TypeVar("Key", bound=Hashable)
Terminal = tuple[str, str]
"""An element and a node that it connects to."""


@dataclass(frozen=True)
class Table(Generic[Key]):
    """One message's values by name."""

    port: str
    place: dict[Key, int]
    values: Floats

    def at(self, keys: Sequence[Key]) -> Floats:
        try:
            return self.values[[self.place[key] for key in keys]]
        except KeyError as error:
            raise MessageError(f"{self.port} has no value for {error.args[0]}") from None


@dataclass(frozen=True)
class Phasors(Generic[Key]):
    real: Table[Key]
    imaginary: Table[Key]

    @property
    def keys(self) -> list[Key]:
        return list(self.real.place)

    def at(self, keys: Sequence[Key]) -> Complexes:
        return self.real.at(keys) + 1j * self.imaginary.at(keys)

    def where_given(self, keys: Sequence[Key]) -> Complexes:
        """NaN for a key that neither part has."""
        given = [key in self.real.place or key in self.imaginary.place for key in keys]
        values = np.full(len(keys), complex(np.nan, np.nan))
        values[given] = self.at(list(compress(keys, given)))
        return values


@dataclass(frozen=True)
class Reading:
    """One of the feeder's power flows."""

    time: datetime | None
    volts: Phasors[str]
    injected_kva: Phasors[Terminal]
    available_kw: Table[str]


@dataclass(frozen=True)
class Topology:
    """N nodes."""

    nodes: list[str]
    base_v: Floats
    y_siemens: sparse.csr_array
    slack: Ints
    rated_kva: Phasors[Terminal]
    """What each element injects with no load shape."""


def read_power_flow(texts: Mapping[str, str]) -> Reading:
    real = _parse("voltages_real", types.VoltagesReal, texts["voltages_real"])
    imaginary = _parse("voltages_imag", types.VoltagesImaginary, texts["voltages_imag"])
    injections = _parse("injections", types.Injection, texts["injections"])
    available = _parse("available_power", types.MeasurementArray, texts["available_power"])
    if real.time != imaginary.time:
        raise MessageError(
            f"voltages_real is of {real.time} and voltages_imag of {imaginary.time}: one is stale"
        )
    return Reading(
        real.time,
        Phasors(_table("voltages_real", real, "V"), _table("voltages_imag", imaginary, "V")),
        _powers("injections", injections),
        _table("available_power", available, "kW", "kWA"),  # LocalFeeder calls its kW kWA.
    )


def read_topology(text: str) -> Topology:
    topology = _parse("topology", types.Topology, text)
    if topology.base_voltage_magnitudes is None:
        raise MessageError("topology has no base_voltage_magnitudes, which the limits refer to")
    if not topology.slack_bus:
        raise MessageError("topology has no slack_bus")
    bases = _table("topology.base_voltage_magnitudes", topology.base_voltage_magnitudes, "V")
    size = len(bases.place)
    index = Table(bases.port, bases.place, np.arange(size, dtype=float))

    def places(names: Sequence[str]) -> Ints:
        return index.at([name.lower() for name in names]).astype(np.int64)

    admittance = topology.admittance
    _check_unit("topology.admittance", admittance.units, "S")
    if isinstance(admittance, types.AdmittanceSparse):
        rows, columns = places(admittance.from_equipment), places(admittance.to_equipment)
        pairs = np.array(admittance.admittance_list, float).reshape(-1, 2)
        if not len(rows) == len(columns) == len(pairs):
            raise MessageError("topology.admittance has lists of different lengths")
    else:
        ids, matrix = places(admittance.ids), admittance.admittance_matrix
        if {len(matrix), *map(len, matrix)} != {len(ids)}:
            raise MessageError(f"topology.admittance is not {len(ids)} by {len(ids)}, as its ids")
        rows, columns = np.repeat(ids, len(ids)), np.tile(ids, len(ids))
        pairs = np.array(matrix, float).reshape(-1, 2)
    nodes = list(bases.place)
    if (bad := np.flatnonzero(~np.isfinite(pairs).all(axis=1))).size:
        start, stop = nodes[rows[bad[0]]], nodes[columns[bad[0]]]
        raise MessageError(f"topology.admittance is not finite between {start} and {stop}")
    y_siemens = sparse.csr_array((pairs.view(complex)[:, 0], (rows, columns)), (size, size))
    y_siemens.eliminate_zeros()
    rated = _powers("topology.injections", topology.injections)
    return Topology(nodes, bases.values, y_siemens, np.unique(places(topology.slack_bus)), rated)


def _parse(port: str, kind: type[Model], text: str) -> Model:
    try:
        return kind.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "its text"
        raise MessageError(
            f"{port} is not a valid {kind.__name__}: {place}: {first['msg']}"
        ) from None


def _powers(port: str, injection: types.Injection) -> Phasors[Terminal]:
    return Phasors(
        _table(f"{port}.power_real", injection.power_real, "kW"),
        _table(f"{port}.power_imaginary", injection.power_imaginary, "kvar"),
    )


def _table(port: str, array: types.MeasurementArray, *units: str) -> Table:
    _check_unit(port, array.units, *units)
    columns = [array.ids]
    if isinstance(array, types.EquipmentNodeArray):
        columns.insert(0, array.equipment_ids)
    values = np.array(array.values, float)
    for names in columns:
        if len(names) != len(values):
            raise MessageError(f"{port} has {len(values)} values for {len(names)} ids")
    lower = [[name.lower() for name in names] for names in columns]
    keys: list[Hashable] = [*zip(*lower, strict=True)] if len(lower) > 1 else [*lower[0]]
    place = {key: k for k, key in enumerate(keys)}
    if len(place) < len(keys):
        raise MessageError(f"{port} lists {Counter(keys).most_common(1)[0][0]} twice")
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise MessageError(f"{port}: {keys[bad[0]]} is {values[bad[0]]}, not a finite number")
    return Table(port, place, values)


def _check_unit(port: str, given: str, *units: str) -> None:
    if given.lower() not in [unit.lower() for unit in units]:
        raise MessageError(f"{port} is in {given!r}, where {units[0]} was expected")
