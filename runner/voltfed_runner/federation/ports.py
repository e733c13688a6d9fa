"""Finding a block of free ports for a broker and its federates."""

import math
import random
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from voltfed.errors import RunError
from voltfed.transport.helics.network import can_listen

# Below HELICS's default ports and every system's ephemeral ones.
_FIRST, _END = 10_000, 23_000
_UNIT = 16
_TRIES = 200


@contextmanager
def free_block(interface: str, count: int) -> Iterator[int]:
    """The first of `count` free TCP ports, which no other voltfed picks within the `with` block.

    Each 16 ports are reserved by holding the UDP port of the first one's number, which the system
    frees however this process ends.
    """
    size = _UNIT * math.ceil(count / _UNIT)
    starts = range(_FIRST, _END - size, _UNIT)
    for first in random.SystemRandom().sample(starts, min(_TRIES, len(starts))):
        with ExitStack() as tokens:
            try:
                for port in range(first, first + size, _UNIT):
                    token = tokens.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                    token.bind(("127.0.0.1", port))
            except OSError:
                continue
            if all(can_listen(interface, port) for port in range(first, first + count)):
                yield first
                return
    raise RunError(f"found no {count} free ports in a row on {interface}; set federation.port")
