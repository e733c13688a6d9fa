"""An input's newest value, as the type that it was sent as.

HELICS's own getters would turn a complex or a vector into its norm, and bad text into a number.
"""

import json
from typing import Any

import numpy as np
from helics import HelicsDataType, ffi, lib

from voltfed.bridges.signals.signal import Payload
from voltfed.transport.helics.node import text

_REAL = (
    HelicsDataType.DOUBLE,
    HelicsDataType.INT,
    HelicsDataType.VECTOR,
    HelicsDataType.NAMED_POINT,
)
_HEADER_BYTES = 8


def read_value(handle: Any, error: Any) -> Payload:
    data = lib.helicsInputGetDataBuffer(handle, error)
    try:
        size = lib.helicsDataBufferSize(data)
        raw = ffi.buffer(lib.helicsDataBufferData(data), size)[:] if size else b""
        # HELICS tells the type by the first byte, which plain text has too.
        typed = size >= _HEADER_BYTES and b"\0" in raw[:4]
        kind = lib.helicsDataBufferType(data) if typed else None
        if kind == HelicsDataType.COMPLEX:  # as a vector it would lose an imaginary part of 0
            value = lib.helicsDataBufferToComplexObject(data)
            return [value.real, value.imag]
        if kind == HelicsDataType.COMPLEX_VECTOR:  # HELICS's own getter corrupts the heap
            return np.frombuffer(raw, float, (size - _HEADER_BYTES) // 8, _HEADER_BYTES).tolist()
        if kind in _REAL:
            count = ffi.new("int *", lib.helicsDataBufferVectorSize(data))
            numbers = ffi.new("double[]", count[0] + 1)
            lib.helicsDataBufferToVector(data, numbers, count[0], count)
            return list(numbers[0 : count[0]])
    finally:
        lib.helicsDataBufferFree(data)
        lib.helicsInputClearUpdate(handle)
    words = raw[_HEADER_BYTES if kind == HelicsDataType.STRING else 0 :].decode(errors="replace")
    in_json = text(lib.helicsInputGetPublicationType(handle)) == "json"
    return _unwrapped(words) if in_json else words


def _unwrapped(words: str) -> Payload:
    """A publication of HELICS's type ``json`` wraps each value in an object with its type."""
    try:
        content = json.loads(words, parse_int=float)
    except (ValueError, RecursionError):
        return words
    if not isinstance(content, dict) or content.keys() != {"type", "value"}:
        return words
    value = content["value"]
    numbers = value if isinstance(value, list) else [value]
    if all(isinstance(number, float) for number in numbers):
        return numbers
    return value if isinstance(value, str) else words
