"""Where a federation meets, as plain settings. Importing this does not load HELICS."""

import os
import socket
from dataclasses import dataclass, field, replace
from typing import Literal

from voltfed.errors import InputError, RunError

DEFAULT_PORTS = {"zmq": 23404, "zmq_ss": 23414, "tcp": 24160, "tcp_ss": 33133}

TCP_MESSAGE_BYTES = 1 << 24
"""The tcp cores frame a message with a 24-bit length, and stall on one above their buffer."""

_NO_ACK = "--noack_connect"
"""A tcp core of HELICS 3.6.1 frees a buffer that is still in use if its broker takes over 200 ms to
answer it. With this and a port of its own, it needs no answer."""

LISTENER = "/inputs"
"""Ends the name of a second federate that holds a party's subscriptions.

In HELICS 3.6.1, two federates that subscribe to each other trade time requests without pause while
both wait for a third. With a listener for the grid and one for the CC, there is no such pair.
"""


@dataclass(frozen=True)
class Placement:
    """Where a party sits in a federation's names and time. The party sees none of this."""

    prefix: str = ""
    offset_s: float = 0.0
    real_time: bool = False
    transport: Literal["values", "endpoints"] = "values"
    homes: dict[str, str] = field(default_factory=dict)
    """The federate that hosts each party, where that is not named as the party is."""
    filter_delay_s: float = 0.0
    """Of a HELICS filter on all that it sends from its endpoints."""

    def home(self, party: str) -> str:
        return self.homes.get(party, self.prefix + party)


@dataclass(frozen=True)
class Network:
    """How a process reaches the broker, and the deadlines it keeps, in wall-clock seconds."""

    port: int
    broker: str = "127.0.0.1"
    interface: str = "127.0.0.1"
    core: str = "zmq"
    start_s: float = 120.0
    work_s: float = 600.0
    silence_s: float = 30.0
    wait_s: float | None = None
    parent: tuple[str, int] | None = None
    """On a further host, which has a `broker` of its own: the root broker's host and port."""
    own_port: int | None = None
    """Of this process's core, where that is tcp."""
    given_ports: int = 0
    """How many of the ports after the broker's two are cores' `own_port`."""

    @property
    def address(self) -> str:
        """Of the root broker, without which no other lets a federate join."""
        host, port = self.parent or (self.broker, self.port)
        return f"{host}:{port}"

    def core_options(self) -> str:
        """The init string of a core that joins this network."""
        own = f" --port={self.own_port} {_NO_ACK}" if self.own_port else ""
        return f"--broker={self.broker} --brokerport={self.port} {self._socket_options()}{own}"

    def for_core(self, number: int) -> "Network":
        """For the core that has the `number`-th of the `given_ports`, from 0."""
        return replace(self, own_port=self.port + 2 + number) if self.given_ports else self

    def with_own_port(self) -> "Network":
        """For a tcp core that was given no port: with one that is free now."""
        if self.core != "tcp" or self.own_port:
            return self
        with socket.socket() as probe:
            probe.bind((self.interface, 0))
            return replace(self, own_port=probe.getsockname()[1])

    def broker_options(self) -> str:
        above = "--broker={} --brokerport={}".format(*self.parent) if self.parent else "--root"
        if self.parent and self.core == "tcp":
            above += f" {_NO_ACK}"
        # HELICS's own choice of ports for the cores depends on where the broker's port lies.
        start = self.port + 2 + self.given_ports
        return f"{above} --port={self.port} --portstart={start} {self._socket_options()}"

    def port_count(self, federates: int) -> int:
        """How many ports, from `port` up, the broker and its federates take."""
        return 1 if self.core.endswith("_ss") else 2 + federates

    def broker_ports(self, federates: int) -> list[int]:
        """Those of them that the broker listens on, or hands out."""
        ports = list(range(self.port, self.port + self.port_count(federates)))
        return ports[:2] + ports[2 + self.given_ports :]

    def watchdog_options(self) -> str:
        """Keep HELICS's timeouts, whose errors name nobody, behind the watchdog's deadlines."""
        never, connect_s = "1000000s", min(self.start_s + 10, 1e6)
        timeouts = f"--timeout={never} --querytimeout={never} --networktimeout={connect_s:.0f}s"
        return f"{timeouts} --logbuffer=50"

    def _socket_options(self) -> str:
        options = f"--local_interface={self.interface}"
        if self.core.startswith("tcp"):
            options += f" --maxsize={TCP_MESSAGE_BYTES} --reuse_address"
        return options

    def fits(self, size: int) -> bool:
        """One publication to several subscribers travels as one message with a copy for each."""
        return size <= TCP_MESSAGE_BYTES // 4 or not self.core.startswith("tcp")

    def check_size(self, what: str, size: int) -> None:
        if not self.fits(size):
            raise RunError(f"{what} has {size:,} bytes, too many for a tcp core; use zmq")

    def check_port(self, port: int) -> None:
        if not can_listen(self.interface, port):
            raise RunError(
                f"port {port} on {self.interface} is in use; "
                "choose another federation.port, or leave it out to get a free one"
            )

    def check_interface(self) -> None:
        if not can_listen(self.interface, 0):
            raise InputError(
                f"cannot listen on {self.interface}, which is not an address of this host; "
                "set federation.interface, or VOLTFED_INTERFACE for a folder built elsewhere"
            )


def can_listen(interface: str, port: int) -> bool:
    with socket.socket() as probe:
        if os.name == "posix":  # as HELICS does; on Windows it would share a port that is in use
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((interface, port))
        except OSError:
            return False
    return True
