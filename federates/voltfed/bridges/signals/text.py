"""Numbers out of the text that other simulators send."""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from voltfed.errors import MessageError

_NUMBER = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_FLAGS = re.IGNORECASE | re.ASCII
_COMPLEX = re.compile(
    rf"([+-]?{_NUMBER})(?:\s*([+-])\s*({_NUMBER})([ijdr]))?(?:\s*([a-z]+))?", _FLAGS
)
_LISTED = re.compile(rf"[+-]?{_NUMBER}", _FLAGS)
_MOST_CHARACTERS = 200
"""Of text that holds one or two numbers."""


class Parsed(NamedTuple):
    numbers: Sequence[float]
    notation: str = ""
    """``d`` or ``r`` where the text marks its second number as degrees or radians."""
    unit: str = ""
    """The unit that the text names, if any."""


def parse_text(text: str) -> Parsed:
    """``12.5``, ``[12.5, 3]``, Python's ``(12.5+3j)``, or GridLAB-D's ``+7200-30d V``."""
    text = text.strip("\0\ufeff \t\r\n")
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
    if text.startswith("[") and text.endswith("]"):
        words = [word.strip() for word in re.split("[,;]", text[1:-1])]
        if all(len(word) <= _MOST_CHARACTERS and _LISTED.fullmatch(word) for word in words):
            return Parsed([float(word) for word in words])
    elif len(text) <= _MOST_CHARACTERS and (match := _COMPLEX.fullmatch(text)):
        first, sign, second, notation, unit = match.groups("")
        if not second and unit.lower() in ("i", "j"):
            return Parsed([0.0, float(first)])
        numbers = [float(first), float(sign + second)] if second else [float(first)]
        return Parsed(numbers, notation.lower().strip("ij"), unit)
    hint = '; for JSON, set type = "json" and field' if text.startswith("{") else ""
    raise MessageError(f"is not a number such as 12.5, 200000+0.0j or [12.5, 3]{hint}")


def parse_json(text: str, fields: Sequence[str]) -> Parsed:
    """The numbers in some `fields` of a JSON object."""
    try:
        content = json.loads(text.strip("\0\ufeff"), parse_int=float)
    except (ValueError, RecursionError) as error:
        raise MessageError(f"is not JSON: {error}") from None
    if not isinstance(content, dict):
        raise MessageError("is not a JSON object")
    for field in fields:
        if field not in content:
            others = ", ".join(map(repr, list(content)[:8])) or "none"
            raise MessageError(f"has no field {field!r}; it has {others:.300}")
        if not isinstance(content[field], float):
            raise MessageError(f"has {json.dumps(content[field]):.40} in {field!r}, not a number")
    return Parsed([content[field] for field in fields])
