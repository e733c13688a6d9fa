"""The building blocks of the scenario's tables."""

import math
import re
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(ms|s|min|h|d)\s*", re.IGNORECASE)


class Section(BaseModel):
    """A table of a scenario. Unknown keys are errors, and docstrings become the schema's help."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _seconds(value: object) -> float:
    if isinstance(value, str) and (match := _DURATION.fullmatch(value)):
        return float(match[1]) * _SECONDS[match[2].lower()]
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise ValueError(f'{value!r} is not a time; write one like "15min" (ms, s, min, h or d)')


def _name(value: object) -> object:
    if isinstance(value, int | str) and not isinstance(value, bool):
        return str(value).strip().lower()
    return value


Seconds = Annotated[
    float,
    Field(ge=0, le=1e9),
    BeforeValidator(_seconds),
    WithJsonSchema({"type": ["string", "number"], "examples": ["15min"]}),
]
"""A time, written with its unit or as a number of seconds."""

Name = Annotated[str, BeforeValidator(_name), WithJsonSchema({"type": ["string", "integer"]})]
"""A bus or element name or pattern, in any letter case. A bus number needs no quotes."""
