"""The files of a built folder: runner.json, and a config for each of voltfed's processes."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from voltfed.errors import InputError
from voltfed.text import read_text
from voltfed.transport.helics.network import Network, Placement

RUNNER = "runner.json"
TOPICS = "topics.json"
FOLDER = "federation"
MONITOR = "monitor"
BROKER = "broker"
HUB_SPEC = "hub.spec.json"

SUPERVISED = "VOLTFED_SUPERVISED"
"""Set for voltfed's processes in runner.json: they report to a supervisor, and stop with it."""
INTERFACE = "VOLTFED_INTERFACE"

_Model = TypeVar("_Model", bound=BaseModel)


def runner_file(host: str) -> str:
    """The file that lists a host's processes. The first host has no name."""
    return f"runner.{host}.json" if host else RUNNER


def on_host(host: str, helper: str) -> str:
    """The label of a process that each host has, such as its monitor."""
    return f"{host}.{helper}" if host else helper


class Entry(BaseModel):
    """A process in runner.json, as ``helics run`` reads it."""

    name: str
    directory: str
    exec: str
    host: str = "localhost"
    env: dict[str, str] = Field(default_factory=dict)

    @property
    def ours(self) -> bool:
        return SUPERVISED in self.env


class Runner(BaseModel):
    name: str
    broker: bool = False
    federates: list[Entry]


class Config(BaseModel):
    """What one process needs to start. Its other files lie beside this one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    format: Literal[1] = 1
    role: Literal["monitor", "broker", "grid", "controller", "hub"]
    label: str
    """Its name in runner.json, and that of its log and status files."""
    starter: str = ""
    """The function that it runs, as ``module:name``, where that is not in this package."""
    party: str = ""
    guests: list[str] = Field(default_factory=list)
    """Further controllers that it hosts."""
    host: str = ""
    root: str = ".."
    """The folder with runner.json, relative to this file."""
    network: Network
    placement: Placement = Placement()
    listener: bool = False
    """The party joins as two federates: see `LISTENER`."""
    direct: bool = False
    """Not used. Folders that voltfed 0.2.0 built have it."""
    resume: bool = False
    copies: dict[str, str] = Field(default_factory=dict)
    """Where each file that the scenario names was copied to, relative to this file."""
    members: dict[str, list[str]] = Field(default_factory=dict)
    """For the broker: the HELICS names of the federates in each of our processes, by label."""
    elsewhere: list[str] = Field(default_factory=list)
    """For the root broker: the federates that join through the brokers of further hosts."""
    wait_for: int = Field(default=0, ge=0)
    results: dict[str, str] = Field(default_factory=dict)
    """For the monitor: each grid's result folder within the root, by label."""

    @property
    def name(self) -> str:
        """What errors call it, and a federate's name in HELICS."""
        if self.party:
            return self.placement.home(self.party)
        return f"the {self.role} on {self.host}" if self.host else f"the {self.role}"

    def on_host(self, helper: str) -> str:
        return on_host(self.host, helper)


def read(model: type[_Model], path: Path) -> _Model:
    try:
        return model.model_validate_json(read_text(path))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        cause = f"{place}: {first['msg']}" if place else first["msg"]
        raise InputError(f"{path} is not as `voltfed build` writes it: {cause}") from None


def read_config(path: Path) -> Config:
    """The config in `path`, with this host's interface if the environment names one."""
    config = read(Config, path)
    if interface := os.environ.get(INTERFACE):
        return config.model_copy(update={"network": replace(config.network, interface=interface)})
    return config
