"""The building blocks of the scenario's tables."""

import re
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

MOST_SECONDS = 1e9
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(ms|s|min|h|d)\s*", re.IGNORECASE)


class Section(BaseModel):
    """A table of a scenario. Unknown keys are errors, and docstrings become the schema's help."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        fields = cls.model_fields
        return table | {
            key: value.lower()
            for key, value in table.items()
            if isinstance(value, str) and key in fields
            if value.lower() in _choices(fields[key].annotation)
        }


def _choices(annotation: Any) -> tuple[object, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for inner in get_args(annotation) for choice in _choices(inner))


def _seconds(value: object) -> float:
    if isinstance(value, str) and (match := _DURATION.fullmatch(value)):
        value = float(match[1]) * _SECONDS[match[2].lower()]
    if not isinstance(value, int | float) or isinstance(value, bool):
        raise ValueError(f'{value!r:.60} is not a time; write one like "15min" (ms, s, min, h, d)')
    if not 0 <= value <= MOST_SECONDS:  # As a Field, this would undo a key's own lower bound.
        raise ValueError(f"must be from 0 to {MOST_SECONDS:g} s, not {value!r:.60}")
    return float(value)


def _name(value: object) -> object:
    if isinstance(value, float):  # 114.1 and 114.10 are different nodes, but the same number
        raise ValueError(f'write a name with a dot in quotes, as in "{value}"')
    if isinstance(value, int | str) and not isinstance(value, bool):
        return str(value).strip().lower()
    return value


Seconds = Annotated[
    float,
    BeforeValidator(_seconds),
    WithJsonSchema({"type": ["string", "number"], "examples": ["15min"]}),
]
"""A time, written with its unit or as a number of seconds."""

Name = Annotated[str, BeforeValidator(_name), WithJsonSchema({"type": ["string", "integer"]})]
"""A bus or element name or pattern, in any letter case. A bus number needs no quotes."""
Positive = Annotated[float, Field(gt=0, le=1e12, strict=True)]
Voltage = Annotated[float, Field(ge=0.5, le=1.5, strict=True)]
