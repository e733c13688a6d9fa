"""Every feeder of a run: the scenario's own, and those of ``[[federation.feeders]]``."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from voltfed.errors import InputError
from voltfed.parties.hub import HubSpec
from voltfed.parties.roles import controller_for
from voltfed.process.config import FOLDER
from voltfed.protocol.party import Topic
from voltfed.protocol.topics import HUB
from voltfed_runner.assembly.inputs import require_unchanged
from voltfed_runner.assembly.sharing import hub_spec, require_in_step
from voltfed_runner.assembly.shelf import Shelf
from voltfed_runner.assembly.study import Study
from voltfed_runner.results.checkpoint import (
    START_OVER,
    has_finished,
    load_checkpoint,
    stored_inputs,
)
from voltfed_runner.results.files import read_json
from voltfed_runner.results.folder import PARQUET, SCENARIO
from voltfed_runner.scenario.loading import load_scenario
from voltfed_runner.scenario.model import Scenario

_OF_THE_MAIN_FEEDER = {"federates", "feeders"}
"""The keys of ``[federation]`` that are not handed on to the other feeders."""


@dataclass(frozen=True)
class Member:
    """One feeder of a system."""

    study: Study
    folder: str
    """Within the output folder; empty for the main scenario."""
    prefix: str

    @property
    def parties(self) -> list[str]:
        return ["grid", *(spec.name for spec in self.study.controllers)]

    @cached_property
    def topics(self) -> list[Topic]:
        """All that its parties publish."""
        unobserved: Any = _Unobserved()
        parties = [self.study.grid(unobserved), *map(controller_for, self.study.controllers)]
        return [topic for party in parties for topic in party.publishes]

    def label(self, party: str) -> str:
        """What the runner file and ``federation.start`` call one of its parties."""
        return f"{self.folder}.{party}" if self.folder else party


class _Unobserved:
    """The observer of a grid that is made only to be asked for its topics."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_, **__: None


class System:
    """Reads and checks every feeder, or raises InputError.

    With `resume_from`, an output folder, each feeder goes on from its checkpoint there, and those
    that have finished are left out. `say` hears of each feeder before it is read. The main feeder
    is taken from `shelf`.
    """

    def __init__(
        self,
        scenario: Scenario,
        resume_from: Path | None = None,
        say: Callable[[str], None] = lambda _: None,
        shelf: Shelf | None = None,
    ) -> None:
        self.scenario, self._shelf = scenario, shelf
        self.members: list[Member] = []
        self.notes: list[str] = []
        """What was chosen or left out, which the user should know."""
        self.hub: HubSpec | None = None
        """With ``[federation.shared]``. It goes with the first member's files and processes."""
        feeders = list(_scenarios(scenario))
        self.folders = [folder for folder, _, _ in feeders]
        """Of every feeder, finished or not."""
        extras = [extra.name for extra in scenario.federation.federates]
        require_unique("subfolder", [FOLDER, PARQUET, *self.folders[1:], *extras])
        require_unique("prefix", [prefix for _, prefix, _ in feeders])
        if shared := scenario.federation.shared:
            for folder, _, own in feeders:
                with _naming(folder):
                    require_in_step(own, scenario)
        if resume_from:
            _require_same_sharing(scenario, resume_from)
        for number, (folder, prefix, own) in enumerate(feeders, 1):
            name = own.feeder.name or Path(str(own.feeder.master)).name
            say(f"reading {name}" + (f", feeder {number} of {len(feeders)}" * (len(feeders) > 1)))
            with _naming(folder):
                self._add(own, folder, prefix, resume_from and resume_from / folder)
        if resume_from and not self.members:  # says that the run has finished
            load_checkpoint(resume_from, scenario.model_dump(mode="json"))
        if shared:
            prefixes = [prefix for _, prefix, _ in feeders]
            self.hub = hub_spec(shared, prefixes, [member.study for member in self.members])

    def parties(self, member: Member) -> list[str]:
        """The names of a member's parties, and of the hub after the first member's."""
        return member.parties + [HUB] * (self.hub is not None and member is self.members[0])

    def _add(self, scenario: Scenario, folder: str, prefix: str, out: Path | None) -> None:
        stored, place = scenario.model_dump(mode="json"), f"{folder}: " if folder else ""
        if out and len(self.folders) > 1 and has_finished(out, stored):
            require_unchanged(Study(scenario).inputs, stored_inputs(out))
            self.notes.append(f"{place}This feeder had finished, and is not run again.")
            return
        checkpoint = load_checkpoint(out, stored) if out else None
        study = Study(scenario, checkpoint, None if folder else self._shelf)
        self.members.append(Member(study, folder, prefix))
        self.notes += [place + note for note in study.notes]


def require_unique(what: str, names: list[str]) -> None:
    for name, uses in Counter(name.casefold() for name in names).items():
        if uses > 1:
            raise InputError(f"federation: the {what} {name!r} is already taken")


def _require_same_sharing(scenario: Scenario, out: Path) -> None:
    """The rest of ``[federation]`` may change on resuming, as it does not shape the results."""
    if (out / SCENARIO).exists():
        before = (read_json(out / SCENARIO).get("federation") or {}).get("shared")
        if before != scenario.federation.model_dump(mode="json")["shared"]:
            raise InputError(f"cannot resume {out}: federation.shared has changed; {START_OVER}")


def _scenarios(main: Scenario) -> Iterator[tuple[str, str, Scenario]]:
    """Each feeder's folder, prefix and scenario."""
    table = main.federation
    yield "", table.prefix, main
    shared = table.model_dump(mode="json", exclude=_OF_THE_MAIN_FEEDER)
    for other in table.feeders:
        with _naming(other.folder):
            scenario = load_scenario(str(other.scenario), {"federation": shared})
        yield other.folder, other.prefix or f"{other.folder}/", scenario


@contextmanager
def _naming(folder: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not folder:
            raise
        raise InputError(f"federation.feeders, {folder}: {error}") from error
