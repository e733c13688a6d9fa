"""Write the folder from which a federation runs, here or on another machine.

DIR/runner.json       every process to start
DIR/runner.HOST.json  those of a further host
DIR/topics.json       the key, unit and element names of every topic
DIR/federation/       each process's config, the controllers' data, the model and the profiles
DIR/FOLDER/           a further feeder's topics.json, federation/ and results
DIR/NAME/             an extra federate's files
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Literal

from pydantic import RootModel

from voltfed.errors import InputError
from voltfed.moving import move_into_place
from voltfed.parties.hub import Hub, HubSpec
from voltfed.process.config import (
    BROKER,
    FOLDER,
    HUB_SPEC,
    MONITOR,
    RUNNER,
    TOPICS,
    Config,
    Entry,
    Runner,
    on_host,
    runner_file,
)
from voltfed.protocol.topics import GRID, HUB
from voltfed.transport.helics.messages import describe, endpoint_name
from voltfed.transport.helics.network import DEFAULT_PORTS, Network, Placement
from voltfed_runner.assembly.system import Member
from voltfed_runner.bridge.assembly import write_preset_files
from voltfed_runner.federation import STARTERS
from voltfed_runner.federation.commands import extra_entry, own_entry
from voltfed_runner.federation.inputs import write_inputs
from voltfed_runner.federation.layout import Layout, Seat
from voltfed_runner.federation.ports import free_block
from voltfed_runner.results.files import write_json, write_text, writing
from voltfed_runner.scenario.federation import ExtraFederate, Federation

_ROLES: dict[str, Literal["grid", "hub"]] = {GRID: "grid", HUB: "hub"}
_SPARE_PORTS = 8
"""For federates that a user adds to runner.json."""


def check(layout: Layout, out: Path) -> None:
    """Raise the InputError that `built` would, and write nothing."""
    table = layout.table
    for folder in layout.system.folders:
        _check_ours(out / folder)
    network = _network(table, 0)
    _entries(layout, "", network)
    if table.port is None and table.broker is None:
        network.check_interface()


@contextmanager
def built(layout: Layout, out: Path, *, resume: bool) -> Iterator[Path]:
    """Write a checked layout into `out`, and give its runner.json.

    Within the `with` block, other runs keep off the federation's ports.
    """
    out, table = out.resolve(), layout.table
    with ExitStack() as stack:
        port = table.port or (DEFAULT_PORTS[table.core] if table.broker else None)
        if port is None:
            count = len(layout.seats) + len(table.federates) + table.wait_for + _SPARE_PORTS
            size = _network(table, 0).port_count(count)
            port = stack.enter_context(free_block(table.interface, size))
        networks = _networks(layout, port)
        _remove_host_files(out)
        for member in layout.system.members:
            _write_feeder(layout, member, out / member.folder, networks, resume)
        for extra in table.federates:
            _copy_files(extra, out / extra.name)
        for member in layout.system.members:
            write_preset_files(member.study, member.prefix, out)
        for host, network in networks.items():
            _write_supervision(layout, host, network, out / FOLDER)
            runner = Runner(name=out.name, federates=_entries(layout, host, network))
            # As ASCII, since ``helics run`` reads it in the locale's encoding.
            write_text(out / runner_file(host), json.dumps(runner.model_dump(), indent=2) + "\n")
        yield out / RUNNER


def _network(table: Federation, port: int) -> Network:
    limits = table.deadlines
    deadlines = (limits.start, limits.work, limits.silence, limits.wait)
    return Network(port, table.broker or table.interface, table.interface, table.core, *deadlines)


def _networks(layout: Layout, port: int) -> dict[str, Network]:
    """By host, how its federates reach their broker. Each further host has a broker of its own."""
    table = layout.table
    root = _network(table, port)
    networks, below = {"": root}, replace(root, parent=(root.broker, port))
    for host in table.hosts:
        address, own_port = host.address, host.port or port
        networks[host.name] = replace(below, broker=address, interface=address, port=own_port)
    for name, network in networks.items():
        if table.core == "tcp" and (name or table.broker is None):
            networks[name] = replace(network, given_ports=len(layout.cores(name)))
    return networks


def _for_core(layout: Layout, network: Network, host: str, label: str) -> Network:
    return network.for_core(layout.cores(host).index(label))


def _check_ours(folder: Path) -> None:
    """Refuse to replace a user's own files that happen to have our names."""
    ours = (folder / FOLDER / "grid.json").is_file() and (folder / TOPICS).is_file()
    if not ours and not (folder / FOLDER / f"{MONITOR}.json").is_file():
        for name in (RUNNER, FOLDER, TOPICS):
            if (folder / name).exists():
                raise InputError(
                    f"{folder / name} was not built by voltfed, and would be replaced; "
                    "move it, or choose another output folder"
                )


def _remove_host_files(out: Path) -> None:
    """An earlier build's runner files for further hosts would name configs that are gone."""
    for config in (out / FOLDER).glob(f"*.{MONITOR}.json"):
        (out / runner_file(config.name.removesuffix(f".{MONITOR}.json"))).unlink(missing_ok=True)


def config_path(seat: Seat) -> PurePosixPath:
    """Within the output folder."""
    return PurePosixPath(seat.member.folder, FOLDER, f"{seat.parties[0]}.json")


def _entries(layout: Layout, host: str, network: Network) -> list[Entry]:
    """When one process fails, ``helics run`` kills those after it at once, and the rest later."""
    table = layout.table
    monitor, broker = (
        own_entry(label, PurePosixPath(FOLDER, f"{label}.json"))
        for label in (on_host(host, MONITOR), on_host(host, BROKER))
    )
    extras = [
        extra_entry(extra, _for_core(layout, network, host, extra.name), table.prefix)
        for extra in (() if host else table.federates)
    ]
    seats = [own_entry(seat.label, config_path(seat)) for seat in layout.on(host)]
    return [monitor, *extras, *seats, *([broker] if host or table.broker is None else [])]


def _write_feeder(
    layout: Layout, member: Member, home: Path, networks: dict[str, Network], resume: bool
) -> None:
    """The old files go last, since the new ones may be copies of them."""
    table, draft = layout.table, home / f".{FOLDER}.tmp"
    scenario = member.study.scenario
    placement = Placement(
        member.prefix,
        table.offset,
        table.real_time,
        scenario.transport,
        layout.homes(member),
        scenario.links.filter_delay,
    )
    shutil.rmtree(draft, ignore_errors=True)
    try:
        with writing(home / FOLDER):
            draft.mkdir(parents=True)
            copies = write_inputs(member.study, draft)
            for spec in member.study.controllers:
                spec.save(draft / f"{spec.name}.npz")
            hub = layout.system.hub if HUB in layout.system.parties(member) else None
            if hub:
                write_text(draft / HUB_SPEC, RootModel[HubSpec](hub).model_dump_json(indent=2))
            for seat in (seat for seat in layout.seats if seat.member is member):
                party, *guests = seat.parties
                config = Config(
                    role=_ROLES.get(party, "controller"),
                    starter=STARTERS.get(party, ""),
                    label=seat.label,
                    party=party,
                    guests=guests,
                    host=seat.host or "",
                    root="../.." if member.folder else "..",
                    network=_for_core(
                        layout, networks[seat.host or ""], seat.host or "", seat.label
                    ),
                    placement=_of_the_hub(placement) if party == HUB else placement,
                    listener=seat.listener,
                    resume=resume,
                    copies=copies,
                )
                _write_config(draft / f"{party}.json", config)
            write_text(home / TOPICS, _topic_table(member, placement, hub))
            if (home / FOLDER).exists():
                shutil.rmtree(home / FOLDER)
            move_into_place(draft, home / FOLDER)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _of_the_hub(placement: Placement) -> Placement:
    """The hub knows every feeder's prefix, and uses whole keys."""
    return replace(placement, prefix="", homes={HUB: placement.home(HUB)})


def _topic_table(member: Member, placement: Placement, hub: HubSpec | None) -> str:
    """The text of topics.json, with a line for each topic."""
    prefix, topics = placement.prefix, []
    for topic in member.topics:
        entry = describe(topic, prefix)
        if placement.transport == "endpoints" and topic.receiver:
            entry["source_endpoint"] = prefix + endpoint_name(topic.sender, topic.receiver)
            entry["destination_endpoint"] = prefix + endpoint_name(topic.receiver, topic.sender)
        topics.append(json.dumps(entry))
    if hub:
        topics += [json.dumps(describe(topic, "")) for topic in Hub(hub).publishes]
    head = {
        "format": 1,
        **{key: value for key, value in vars(placement).items() if key != "homes"},
        "period_s": member.study.scenario.control.period,
        "signals": [signal.describe(prefix) for signal in member.study.signals],
    }
    lines = ",\n    ".join(topics)
    return f'{json.dumps(head, indent=2)[:-2]},\n  "topics": [\n    {lines}\n  ]\n}}\n'


def _write_supervision(layout: Layout, host: str, network: Network, folder: Path) -> None:
    """The configs of one host's monitor and broker."""
    table = layout.table
    with writing(folder):
        folder.mkdir(exist_ok=True)
    results = {member.label(GRID): member.folder or "." for member in layout.system.members}
    label = on_host(host, MONITOR)
    monitor = Config(
        role="monitor",
        starter=STARTERS["monitor"],
        label=label,
        host=host,
        network=network,
        results=results,
    )
    _write_config(folder / f"{label}.json", monitor)
    if table.broker and not host:
        return
    below = [] if host else [seat for seat in layout.seats if seat.host]
    broker = Config(
        role="broker",
        label=on_host(host, BROKER),
        host=host,
        network=network,
        members={seat.label: seat.federates for seat in layout.on(host)},
        elsewhere=[name for seat in below for name in seat.federates],
        wait_for=0 if host else table.wait_for,
    )
    _write_config(folder / f"{broker.label}.json", broker)


def _write_config(path: Path, config: Config) -> None:
    write_json(path, {"format": config.format} | config.model_dump(mode="json", exclude_unset=True))


def _copy_files(extra: ExtraFederate, folder: Path) -> None:
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for source in extra.files:
            if source.is_dir() and folder.is_relative_to(source):
                raise InputError(f"federation.federates, {extra.name}: {source} holds the output")
            if source == folder / source.name:
                continue
            if source.is_dir():
                shutil.copytree(source, folder / source.name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder)
