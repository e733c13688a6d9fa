"""Write the folder from which a federation runs, here or on another machine.

DIR/runner.json      every process to start
DIR/topics.json      the key, unit and element names of every topic
DIR/federation/      each process's config, the controllers' data, the model and the profiles
DIR/FOLDER/          a further feeder's topics.json, federation/ and results
DIR/NAME/            an extra federate's files
"""

import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from voltfed.errors import InputError
from voltfed.names import matching
from voltfed.transport.helics.network import DEFAULT_PORTS, LISTENER, Network, Placement
from voltfed_runner.federation import config as files
from voltfed_runner.federation.config import BROKER, FOLDER, MONITOR, RUNNER, Config, Entry, Runner
from voltfed_runner.federation.ports import free_block
from voltfed_runner.results.files import write_json, write_text, writing
from voltfed_runner.results.folder import PARQUET, claim_folder, release_folder

if TYPE_CHECKING:
    from voltfed_runner.scenario.federation import ExtraFederate, Federation
    from voltfed_runner.study import Study

_SPARE_PORTS = 8
"""For federates that a user adds to runner.json."""


@dataclass(frozen=True)
class _Feeder:
    study: "Study"
    folder: str
    """Within the output folder; empty for the main scenario."""
    prefix: str

    @property
    def parties(self) -> list[str]:
        return ["grid", *(spec.name for spec in self.study.controllers)]

    def label(self, party: str) -> str:
        return f"{self.folder}.{party}" if self.folder else party


def build(study: "Study", out: Path, *, resume: bool = False) -> Path:
    """Write the federation into `out`; returns its runner.json, for ``helics run --path``."""
    with built(study, out, resume=resume) as runner:
        return runner


@contextmanager
def built(study: "Study", out: Path, *, resume: bool) -> Iterator[Path]:
    """As `build`, and keeps other runs off the federation's ports within the `with` block."""
    out, table = out.resolve(), study.scenario.federation
    feeders = _checked_feeders(study, out, resume)
    count = sum(len(feeder.parties) for feeder in feeders) + len(table.federates) + table.wait_for
    with ExitStack() as stack:
        port = table.port or (DEFAULT_PORTS[table.core] if table.broker else None)
        if port is None:
            size = _network(table, 0).port_count(count + _SPARE_PORTS)
            port = stack.enter_context(free_block(table.interface, size))
        network = _network(table, port)
        earlier = _earlier_folders(out)
        for feeder in () if resume else feeders[1:]:
            # The caller's claim extends to what the same folder's last run made, and no further.
            claim_folder(out / feeder.folder, force=feeder.folder in earlier)
            stack.callback(release_folder, out / feeder.folder)
        listening = _listening(table, feeders)
        for feeder in feeders:
            _write_feeder(out, feeder, table, network, listening, resume)
        for extra in table.federates:
            _copy_files(extra, out / extra.name)
        _write_supervision(out, table, feeders, network)
        runner = Runner(name=out.name, federates=_entries(table, feeders, network))
        write_text(out / RUNNER, runner.model_dump_json(indent=2) + "\n")
        yield out / RUNNER


def check(study: "Study", out: Path, *, resume: bool = False) -> None:
    """Raise the InputError that `build` would, and write nothing. For use before `claim_folder`."""
    _checked_feeders(study, out.resolve(), resume)


def _checked_feeders(study: "Study", out: Path, resume: bool) -> list[_Feeder]:
    from voltfed_runner.study.signals import check_keys

    table = study.scenario.federation
    feeders = [_Feeder(study, "", table.prefix), *_other_feeders(table, out, resume)]
    _check_names(table, feeders)
    check_keys([(feeder.prefix, feeder.study.signals) for feeder in feeders])
    for feeder in feeders:
        _check_ours(out / feeder.folder)
    network = _network(table, 0)
    _entries(table, feeders, network)
    if table.port is None and table.broker is None:
        network.check_interface()
    return feeders


def _network(table: "Federation", port: int) -> Network:
    limits = table.deadlines
    deadlines = (limits.start, limits.work, limits.silence, limits.wait)
    return Network(port, table.broker or table.interface, table.interface, table.core, *deadlines)


def _check_ours(folder: Path) -> None:
    """Refuse to replace a user's own files that happen to have our names."""
    if not (folder / FOLDER / "grid.json").is_file() or not (folder / files.TOPICS).is_file():
        for name in (RUNNER, FOLDER, files.TOPICS):
            if (folder / name).exists():
                raise InputError(
                    f"{folder / name} was not built by voltfed, and would be replaced; "
                    "move it, or choose another output folder"
                )


def _earlier_folders(out: Path) -> set[str]:
    with suppress(InputError):
        return set(files.read(Config, out / FOLDER / f"{MONITOR}.json").results.values())
    return set()


def _other_feeders(table: "Federation", out: Path, resume: bool) -> Iterator[_Feeder]:
    from voltfed_runner.results.writer import load_checkpoint
    from voltfed_runner.scenario.loading import load_scenario
    from voltfed_runner.study import Study

    shared = table.model_dump(mode="json", exclude={"federates", "feeders"})
    for other in table.feeders:
        try:
            scenario = load_scenario(str(other.scenario), {"federation": shared})
            stored = scenario.model_dump(mode="json")
            study = Study(scenario, load_checkpoint(out / other.folder, stored) if resume else None)
        except InputError as error:
            raise InputError(f"federation.feeders, {other.folder}: {error}") from error
        yield _Feeder(study, other.folder, other.prefix or f"{other.folder}/")


def _check_names(table: "Federation", feeders: list[_Feeder]) -> None:
    extras = [extra.name for extra in table.federates]
    started = _started(table, feeders)
    labels = [feeder.label(party) for feeder, party in started]
    for what, names in {
        "prefix": [feeder.prefix for feeder in feeders],
        "subfolder": [FOLDER, PARQUET, *(feeder.folder for feeder in feeders[1:]), *extras],
        "process name": [MONITOR, BROKER, *labels, *extras],
    }.items():
        for name, uses in Counter(name.casefold() for name in names).items():
            if uses > 1:
                raise InputError(f"federation: the {what} {name!r} is already taken")
    if not started and not extras:
        raise InputError("federation.start: there is nothing to start")


def _started(table: "Federation", feeders: list[_Feeder]) -> list[tuple[_Feeder, str]]:
    """A pattern names a party of every feeder (``cc``), or of one (``south.cc``)."""
    everyone = [(feeder, party) for feeder in feeders for party in feeder.parties]
    parties = [party for _, party in everyone]
    labels = [feeder.label(party).lower() for feeder, party in everyone]
    chosen: set[int] = set()
    for pattern in table.start:
        found = matching(pattern, parties) + matching(pattern, labels)
        if not found:
            raise InputError(f"federation.start: {pattern!r} is none of {', '.join(labels)}")
        chosen.update(found)
    return [everyone[k] for k in sorted(chosen)]


def _listening(table: "Federation", feeders: list[_Feeder]) -> set[str]:
    """The labels of those that get a listener. Unasked, only where our broker counts it."""
    if table.listeners is None:
        parties = _started(table, feeders) if table.broker is None else []
    else:
        parties = [(f, party) for f in feeders for party in f.parties if table.listeners]
    return {feeder.label(party) for feeder, party in parties if party in ("grid", "cc")}


def _entries(table: "Federation", feeders: list[_Feeder], network: Network) -> list[Entry]:
    """When one process fails, ``helics run`` kills those after it at once, and the rest later."""
    from voltfed_runner.federation.commands import extra_entry, own_entry

    entries = [own_entry(MONITOR, PurePosixPath(FOLDER, f"{MONITOR}.json"))]
    entries += [extra_entry(extra, network, table.prefix) for extra in table.federates]
    for feeder, party in _started(table, feeders):
        config = PurePosixPath(feeder.folder, FOLDER, f"{party}.json")
        entries.append(own_entry(feeder.label(party), config))
    if table.broker is None:
        entries.append(own_entry(BROKER, PurePosixPath(FOLDER, f"{BROKER}.json")))
    return entries


def _write_feeder(
    out: Path,
    feeder: _Feeder,
    table: "Federation",
    network: Network,
    listening: set[str],
    resume: bool,
) -> None:
    """The old files go last, since the new ones may be copies of them."""
    from voltfed_runner.federation.grid import topic_table, write_inputs

    home = out / feeder.folder
    draft = home / f".{FOLDER}.tmp"
    placement = Placement(feeder.prefix, table.offset, table.real_time, table.transport)
    shutil.rmtree(draft, ignore_errors=True)
    try:
        with writing(home / FOLDER):
            draft.mkdir(parents=True)
            copies = write_inputs(feeder.study.scenario, draft)
            for spec in feeder.study.controllers:
                spec.save(draft / f"{spec.name}.npz")
            for party in feeder.parties:
                config = Config(
                    role="grid" if party == "grid" else "controller",
                    label=feeder.label(party),
                    party=party,
                    root="../.." if feeder.folder else "..",
                    network=network,
                    placement=placement,
                    listener=feeder.label(party) in listening,
                    resume=resume,
                    copies=copies,
                )
                _write_config(draft / f"{party}.json", config)
            write_json(home / files.TOPICS, topic_table(feeder.study, placement))
            if (home / FOLDER).exists():
                shutil.rmtree(home / FOLDER)
            draft.rename(home / FOLDER)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_supervision(
    out: Path, table: "Federation", feeders: list[_Feeder], network: Network
) -> None:
    results = {feeder.label("grid"): feeder.folder or "." for feeder in feeders}
    monitor = Config(role="monitor", label=MONITOR, network=network, results=results)
    _write_config(out / FOLDER / f"{MONITOR}.json", monitor)
    if table.broker is None:
        members = {f.label(party): [f.prefix + party] for f, party in _started(table, feeders)}
        for label in _listening(table, feeders) & members.keys():
            members[label].append(members[label][0] + LISTENER)
        broker = Config(
            role="broker", label=BROKER, network=network, members=members, wait_for=table.wait_for
        )
        _write_config(out / FOLDER / f"{BROKER}.json", broker)


def _write_config(path: Path, config: Config) -> None:
    write_json(path, {"format": config.format} | config.model_dump(mode="json", exclude_unset=True))


def _copy_files(extra: "ExtraFederate", folder: Path) -> None:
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
