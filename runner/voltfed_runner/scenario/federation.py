"""The ``[federation]`` table: where the federates meet, and who else is there."""

import math
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from voltfed_runner.scenario.base import Name, Positive, Seconds, Section
from voltfed_runner.scenario.series import Number

LOOPBACK = "127.0.0.1"


def _is_loopback(host: str) -> bool:
    return host.lower() == "localhost" or host.startswith("127.")


def _matching(pattern: str, advice: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"{text!r} cannot be used: {advice}")
        return text

    return AfterValidator(check)


def _process_count(value: object) -> object:
    if value != "auto" and not (type(value) is int and value >= 1):
        raise ValueError(f'write a whole number from 1, or "auto", not {value!r:.60}')
    return value


Host = Annotated[
    str,
    _matching(
        r"[A-Za-z0-9][A-Za-z0-9.-]{0,252}",
        "give a host name or an IPv4 address alone; the port goes in federation.port",
    ),
]
Prefix = Annotated[
    str,
    _matching(r"(\w[\w./-]{0,63})?", "write up to 64 letters, digits and _ . / -, like 'north/'"),
]
FileName = Annotated[
    str, _matching(r"\w([\w.-]{0,62}\w)?", "write up to 64 letters, digits and _ . -")
]
Port = Annotated[int, Field(ge=1024, le=65000)]
Processes = Annotated[int | Literal["auto"], BeforeValidator(_process_count)]
Deadline = Annotated[Seconds, Field(gt=0)]


class Deadlines(Section):
    """Wall-clock limits after which a run fails and names the federate at fault."""

    start: Deadline = 120.0
    """For the broker to answer and for every expected federate to join it."""
    work: Deadline = 600.0
    """For one piece of work by one of voltfed's federates, such as one power flow."""
    silence: Deadline = 30.0
    """For a process to answer at all. One that is merely slow still answers."""
    wait: Deadline | None = None
    """For the other federates to let the grid advance. Without it they may take any time."""


class ExtraFederate(Section):
    """Another program that is started with the federation."""

    name: FileName
    """The name under which it joins; also names its log file."""
    command: list[str] = Field(min_length=1)
    """The program and its arguments. {python}, {name}, {prefix}, {core}, {core_init}, {broker}
    and {port} are filled in."""
    files: tuple[Path, ...] = ()
    """Files that it needs. They are copied to the subfolder, named after it, in which it starts."""
    env: dict[str, str] = Field(default_factory=dict)
    """Environment variables for it."""


class OtherFeeder(Section):
    """A further scenario, with its own grid and controllers, in the same federation."""

    scenario: Path
    """Its scenario file, or a bundled scenario's name."""
    folder: FileName
    """The subfolder of the output folder that takes its results."""
    prefix: Prefix = ""
    """Its name prefix; the folder's name and a slash if not given."""


class Shared(Section):
    """Limits and costs on the sum of all feeders' imports. One more party, the hub, holds them."""

    head_kw: tuple[Number, Number] | None = None
    """The least and the most that the feeders may import together."""
    head_kvar: tuple[Number, Number] | None = None
    """The same for kvar."""
    kva: Positive | None = None
    """The most apparent power of that sum: the rating of a substation transformer."""
    energy_price: Number = 0.0
    """Of a kWh of that sum, on top of any cost.energy_price of a feeder's own."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        nearest = []
        for key in ("head_kw", "head_kvar"):
            low, high = getattr(self, key) or (0.0, 0.0)
            if low > high:
                raise ValueError(f"{key}: the least ({low:g}) is above the most ({high:g})")
            nearest.append(max(low, -high, 0.0))
        if self.kva is not None and math.hypot(*nearest) > self.kva:
            raise ValueError(f"no power within head_kw and head_kvar is within {self.kva:g} kVA")
        return self


class OtherHost(Section):
    """A further machine. It runs some of the parties under a broker of its own."""

    name: FileName
    """Names its runner file, runner.NAME.json."""
    address: Host
    """The address on which it listens, and by which the root broker reaches it."""
    start: tuple[Name, ...] = Field(min_length=1)
    """Which parties it runs, by name or pattern. Each goes to the first host that names it."""
    port: Port | None = None
    """Its broker's port, if that is not to be the root broker's."""
    processes: Processes | None = None
    """Takes the place of federation.processes on this host."""


class Federation(Section):
    """How the federates reach each other, and which are started."""

    broker: Host | None = None
    """The host of a broker that someone else runs. Without it, voltfed starts one."""
    port: Port | None = None
    """The broker's port. A free one for voltfed's broker, HELICS's default for an outside one."""
    core: Literal["zmq", "zmq_ss", "tcp", "tcp_ss"] = "zmq"
    """The HELICS core type, which must be the broker's."""
    interface: Host = LOOPBACK
    """The address of this host on which the broker and the federates listen."""
    prefix: Prefix = ""
    """Put in front of every federate name, key and endpoint name."""
    offset: Seconds = 0.0
    """The HELICS time at which the scenario starts."""
    real_time: bool = False
    """Hold the grid back so that simulated time does not run ahead of the wall clock."""
    transport: Literal["values", "endpoints"] = "values"
    """What carries the control links. HELICS filters act on endpoints only."""
    start: tuple[Name, ...] = ("*",)
    """Which of grid, cc, rc1, rc2... to start, by name or pattern. Others must supply the rest."""
    wait_for: int = Field(default=0, ge=0, le=10_000)
    """How many federates that are started elsewhere voltfed's broker waits for."""
    listeners: bool | None = None
    """The grid and the CC each join as two federates, which is faster. By default they do so only
    where voltfed starts both them and the broker."""
    processes: Processes | None = None
    """How many processes host a feeder's controllers. "auto" shares this machine's cores among
    the feeders. Without it, each controller has its own. The results do not depend on it."""
    direct: bool | None = None
    """Has no effect: all that the controllers exchange travels under time grants."""
    deadlines: Deadlines = Deadlines()
    federates: tuple[ExtraFederate, ...] = ()
    feeders: tuple[OtherFeeder, ...] = ()
    shared: Shared | None = None
    hosts: tuple[OtherHost, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.wait_for and self.broker is not None:
            raise ValueError("wait_for is for voltfed's own broker; tell yours with --federates")
        if self.wait_for and self.port is None:
            raise ValueError("wait_for needs a port, or the others cannot find the broker")
        if self.hosts and self.port is None and self.broker is None:
            raise ValueError("hosts need a port, or their brokers cannot find the root broker")
        places = [(self.broker or self.interface, self.port)]
        for host in self.hosts:
            if host.address == "0.0.0.0" or (host.address, host.port or self.port) in places:
                raise ValueError(f"hosts, {host.name}: give it an address or a port of its own")
            if _is_loopback(places[0][0]) and not _is_loopback(host.address):
                raise ValueError(
                    f"hosts, {host.name}: it cannot reach a broker on {places[0][0]}; set "
                    "interface, or broker, to the address by which it reaches that host"
                )
            places.append((host.address, host.port or self.port))
        if self.interface == "0.0.0.0":
            raise ValueError("interface must be the one address by which others reach this host")
        remote = self.broker is not None and not _is_loopback(self.broker)
        if remote and _is_loopback(self.interface) and not self.core.endswith("_ss"):
            raise ValueError(
                f"the broker on {self.broker} connects back to each federate: "
                "set interface to the address by which it reaches this host"
            )
        return self

    def anchored(self, folder: Path) -> Self:
        """The same table with its relative paths taken from `folder`, the scenario file's."""
        federates = tuple(
            extra.model_copy(update={"files": tuple((folder / f).resolve() for f in extra.files)})
            for extra in self.federates
        )
        feeders = tuple(
            other.model_copy(update={"scenario": (folder / other.scenario).resolve()})
            if other.scenario.suffix
            else other
            for other in self.feeders
        )
        return self.model_copy(update={"federates": federates, "feeders": feeders})
