"""The component's two files: static_inputs.json and input_mapping.json."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from oedisi.types.common import DefaultFileNames
from oedisi.types.helics_config import HELICSBrokerConfig, HELICSFederateConfig
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed.text import read_text

STATIC_INPUTS = DefaultFileNames.STATIC_INPUTS.value
INPUT_MAPPING = DefaultFileNames.INPUT_MAPPING.value
INPUTS = ("topology", "voltages_real", "voltages_imag", "injections", "available_power")
MOST_ROUNDS = 95
"""The feeder takes 0.01 of a step to answer, and skips a step if it is woken in its last 0.01."""

_CHECKED = ConfigDict(extra="forbid", allow_inf_nan=False, populate_by_name=True)
Name = Annotated[str, BeforeValidator(lambda value: str(value).strip().lower())]
Positive = Annotated[float, Field(gt=0, le=1e9, strict=True)]
Ohms = Annotated[float, Field(ge=0, le=1e3, strict=True)]


class Broker(HELICSBrokerConfig):
    model_config = _CHECKED

    port: int | None = Field(None, ge=1, le=65535)


class Deadlines(BaseModel):
    """In wall-clock seconds."""

    model_config = _CHECKED

    start: Positive = 120.0
    work: Positive = 600.0
    silence: Positive = 30.0


class StaticInputs(HELICSFederateConfig):
    """OEDISI's HELICS settings, and the component's `parameters` in the wiring diagram."""

    model_config = _CHECKED

    name: str = Field(min_length=1)
    core_type: Literal["zmq", "zmq_ss", "tcp", "tcp_ss"] = Field("zmq", alias="coreType")
    broker: Broker = Broker()
    interface: str = "127.0.0.1"
    deadlines: Deadlines = Deadlines()
    number_of_timesteps: int | None = Field(None, ge=1, strict=True)

    v_min: float = Field(0.95, gt=0.2, lt=2, strict=True)
    v_max: float = Field(1.05, gt=0.2, lt=2, strict=True)
    exclude: tuple[Name, ...] = ()
    regions: int = Field(4, ge=0, strict=True)
    roots: list[Name] | None = None
    devices: list[Name] = Field(["pvsystem.*"], min_length=1)
    kva: dict[Name, Positive] = Field(default_factory=dict)
    weight_p: Positive = 1.0
    weight_q: Positive = 1.0
    max_rounds: int = Field(30, ge=2, le=MOST_ROUNDS, strict=True)
    noise_pu: float = Field(0.0, ge=0, le=0.05, strict=True)
    source_ohms: tuple[Ohms, Ohms] = (0.0, 1e-4)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min:g}) is not below v_max ({self.v_max:g})")
        if self.roots is not None and "regions" in self.model_fields_set:
            raise ValueError("give regions or roots, not both")
        if sum(self.source_ohms) < 1e-9:
            raise ValueError("source_ohms cannot be zero")
        return self


def read_static_inputs(folder: Path) -> StaticInputs:
    path = folder / STATIC_INPUTS
    try:
        return StaticInputs.model_validate(_read_object(path))
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {_describe(e)}" for e in error.errors())) from None


def read_input_mapping(folder: Path) -> dict[str, str]:
    """The publication that each of `INPUTS` reads."""
    path = folder / INPUT_MAPPING
    mapping = _read_object(path)
    problems = [f"unknown input {k!r}{suggestion(k, INPUTS)}" for k in mapping if k not in INPUTS]
    problems += [
        f"{port} is not linked: link the feeder's {port} to it in the wiring diagram"
        for port in INPUTS
        if not (isinstance(mapping.get(port), str) and mapping[port])
    ]
    if problems:
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems))
    return mapping


def _read_object(path: Path) -> dict[str, Any]:
    def once_each(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise InputError(f"{path}: {key!r} is given twice")
            result[key] = value
        return result

    try:
        content = json.loads(read_text(path, "utf-8"), object_pairs_hook=once_each)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a JSON object, in braces")
    return content


def _describe(error: Any) -> str:
    place = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        return f"unknown key {place!r}{suggestion(place, StaticInputs.model_fields)}"
    message = error["msg"].removeprefix("Value error, ")
    return f"{place}: {message}" if place else message
