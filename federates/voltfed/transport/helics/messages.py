"""What voltfed puts on HELICS besides plain vectors: endpoint messages and topic descriptions.

An endpoint message is little-endian throughout::

    "VFD1"   uint32 count
    count times:   uint32 key length   uint32 n   key (UTF-8, no prefix)   n float64
"""

import struct
from collections.abc import Container

import numpy as np

from voltfed.errors import MessageError
from voltfed.protocol.party import Packet, Topic

_MAGIC = b"VFD1"
_HEADER = struct.Struct("<4sI")
_ENTRY = struct.Struct("<II")


def endpoint_name(owner: str, peer: str) -> str:
    """The name, without prefix, of `owner`'s end of its link with `peer`."""
    return f"{owner}/link/{peer}"


def describe(topic: Topic, prefix: str) -> dict[str, object]:
    """The topic as it is written to JSON, under its full key."""
    lists = {"names": list(topic.names), "lines": list(topic.lines)}
    return vars(topic) | {"key": prefix + topic.key} | lists


def encode(packet: Packet) -> bytes:
    parts = [_HEADER.pack(_MAGIC, len(packet))]
    for key, vector in packet.items():
        name = key.encode()
        parts += [_ENTRY.pack(len(name), vector.size), name, np.asarray(vector, "<f8").tobytes()]
    return b"".join(parts)


def decode(data: bytes, keys: Container[str], where: str) -> Packet:
    """The vectors in a message that may hold only the topics `keys`. `where` is for errors."""

    def malformed(cause: str) -> MessageError:
        return MessageError(f"a message of {len(data)} bytes {where} {cause}")

    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise malformed(f"does not start with {_MAGIC.decode()} and a count")
    packet: Packet = {}
    at = _HEADER.size
    for _ in range(_HEADER.unpack_from(data)[1]):
        if at + _ENTRY.size > len(data):
            raise malformed("is cut short")
        key_length, n = _ENTRY.unpack_from(data, at)
        start = at + _ENTRY.size + key_length
        at = start + 8 * n
        if at > len(data):
            raise malformed("is cut short")
        key = data[start - key_length : start].decode(errors="replace")
        if key not in keys:
            raise malformed(f"holds {key[:80]!r}, which is no topic of this link")
        if key in packet:
            raise malformed(f"holds {key} twice")
        packet[key] = np.frombuffer(data, "<f8", n, start).astype(np.float64)
    if at != len(data):
        raise malformed(f"has {len(data) - at} bytes after its last vector")
    return packet
