"""Run a user's OpenDSS script for the circuit that it builds, and for nothing else.

The engine never opens the user's files. This module follows Redirect and Compile itself, hands
over the lines that build the circuit, and puts a copy of each data file in a scratch folder.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from opendssdirect import DSSException

from voltfed.errors import InputError
from voltfed.opendss import script_rules as rules
from voltfed.opendss import spellings
from voltfed.opendss.edits import SWITCHING_CONTROLS, working_controls
from voltfed.opendss.paths import ModelPaths
from voltfed.opendss.script_syntax import Parameter, join, quoted, split
from voltfed.opendss.voltage_bases import calculate_bases, complete_bases
from voltfed.text import decode, read_bytes, read_text

MAX_DEPTH = 64
MAX_REDIRECTS = 100_000
_MANY_REDIRECTS = 1_000
"""From here on it is worth counting ahead, as to run them all would take many seconds."""
_REDIRECT = re.compile(r"""^[ \t]*(?:redirect|compile)[ \t]+["'(\[]?([^\s"')\]]+)""", re.I | re.M)

_Place = tuple[Path | str, int]

# Nearly every line of a large model defines or edits an element of an unwatched class.
_KIND = rf"(?!(?:{'|'.join(rules.WATCHED_CLASSES)})\.)(\w+)\."
_PLAIN = re.compile(rf"""(?:new|edit)[ \t]+(?:object=)?["']?{_KIND}|{_KIND}[^\s=.]+\.[^\s=]+=|~ """)
_OLD_CLASS = re.compile(rf"\b({'|'.join(spellings.CLASSES.values())})2\.", re.IGNORECASE)
_ENGINE_LINE = re.compile(r'\s*\[file: "<user-provided string>", line: (\d+)\]')
_ENGINE_PREAMBLE = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function: (.*?Command: )?"
)


class ScriptError(InputError):
    """An error that already names its place in the script."""


class Script:
    """Feeds one engine. Lines queue up and go in blocks, which is as fast as a Compile.

    With `solves`, the script's snapshot solutions are run, for the taps and capacitors they move.
    """

    def __init__(self, dss: Any, paths: ModelPaths, scratch: Path, solves: bool = False) -> None:
        self._dss, self._paths, self._scratch = dss, paths, scratch
        self._names = rules.vocabulary()
        self._folder = paths.master.parent
        self._open: list[Path] = []
        self._redirects = 0
        self._place: _Place = (paths.master, 0)
        self._queue: list[str] = []
        self._places: list[_Place] = []
        self._copies: dict[tuple[Path, bool], str] = {}
        self._kind: str | None = None  # the class that "~" edits, if known without asking
        self._skipped_writer = ""
        self._bases_listed = self._bases_due = False
        self._solves = solves
        self.in_snapshot = True
        """The script has not set another solution mode."""
        self.skipped_controls: set[str] = set()
        """The controls that a skipped snapshot solution would have run."""
        self.translations: dict[str, _Place] = {}
        """What was read otherwise than it is written, and the first place of each."""

    @property
    def reading(self) -> Path | str:
        """The file or the command that the engine has last been given."""
        return self._place[0]

    def notices(self) -> list[str]:
        return [f"{_where(place)}: {what}." for what, place in self.translations.items()]

    def run_master(self) -> None:
        self._run_file(self._paths.master)
        self._flush()

    def run_command(self, command: str, label: str) -> None:
        if "\0" in command:
            raise ScriptError(f"{label}: a command cannot hold a null character")
        self._folder = self._paths.master.parent
        self._run_lines(re.split(r"\r\n?|\n", command), label)
        self._flush()

    def settle_bases(self) -> None:
        """Give every bus a voltage base, from the script's own list if it has one."""
        if self._bases_due:
            self._calculate_bases()
        self._engine(complete_bases, self._bases_listed)

    def _run_file(self, path: Path) -> None:
        real = path.resolve()
        if real in self._open:
            chain = " -> ".join(p.name for p in [*self._open[self._open.index(real) :], real])
            raise InputError(f"the files redirect to each other in a cycle: {chain}")
        self._redirects += 1
        if self._redirects == _MANY_REDIRECTS:
            is_endless = _least_redirects(self._paths.master, {}) > MAX_REDIRECTS
            self._redirects += MAX_REDIRECTS * is_endless
        if len(self._open) >= MAX_DEPTH or self._redirects > MAX_REDIRECTS:
            raise InputError(
                f"too many redirects; the limits are {MAX_REDIRECTS:,} in all and {MAX_DEPTH} deep"
            )
        self._flush()
        self._open.append(real)
        self._folder = path.parent
        self._run_lines(read_text(path).split("\n"), path)
        self._flush()
        self._open.pop()

    def _run_lines(self, lines: list[str], source: Path | str) -> None:
        in_comment = False
        for number, line in enumerate(lines, 1):
            line = line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
                continue
            if not line or line.startswith(("!", "//")):
                continue
            self._place = (source, number)
            lower = line.lower()
            plain = isinstance(source, Path) and _PLAIN.match(lower)
            if plain and "file" not in lower and "@" not in lower:
                self._kind = plain[1] or plain[2] or self._kind
                if self._kind and self._kind not in rules.WATCHED_CLASSES:
                    self._send(line)
                    continue
            try:
                self._run_line(line)
            except ScriptError:
                raise
            except InputError as error:
                self._flush()  # an earlier line may be the real cause
                raise ScriptError(f"{_where((source, number))}: {error}") from None

    def _run_line(self, line: str) -> None:
        if old := _OLD_CLASS.search(line):
            self.translations.setdefault(f"the class {old[1]}2 is read as {old[1]}", self._place)
            line = _OLD_CLASS.sub(r"\1.", line)
        if not (parameters := split(line)):
            return
        first, *rest = parameters
        if first.name:
            return self._assign(first, rest)
        word = self._value(first)
        command = self._names.commands.full(word)
        if command in ("edit", "enable", "disable") and rest and isinstance(self._place[0], str):
            self._require(self._value(rest[0]))
        match command:
            case None if not rules.OTHER_PROGRAM.fullmatch(word.lower()):
                close = get_close_matches(word.lower(), self._names.commands.names, n=1)
                hint = f'; did you mean "{close[0]}"?' if close else ""
                raise InputError(f"{word[:60]!r} is not an OpenDSS command{hint}")
            case "new" | "edit" | "batchedit" if rest:
                kind, dot, _ = self._value(rest[0]).lower().partition(".")
                self._edit([first, rest[0]], kind if dot else self._active_kind(), rest[1:])
                return
            case "~" | "more" | "m":
                return self._edit([first], self._kind or self._active_kind(), rest)
            case "redirect" | "compile" if rest:
                before, path = self._folder, self._find(self._value(rest[0]), suffix=".dss")
                self._run_file(path)
                self._folder = path.parent if command == "compile" else before
                return
            case "cd" if rest:
                self._change_folder(self._value(rest[0]))
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set([p for at, p in enumerate(rest) if p.name or at])
                self._send("makebuslist")
                if self.in_snapshot and self._solves:
                    self._engine(_solve_as_far_as_it_goes)
                elif self.in_snapshot:
                    self.skipped_controls |= self._engine(working_controls)
            case "clear" | "clearall":
                self._send("clear")
                self._bases_listed = self._bases_due = False
                self.in_snapshot, self.skipped_controls = True, set()
            case "calcvoltagebases":
                self._calculate_bases()
            case "buscoords" | "latlongcoords" if rest:
                self._send("makebuslist")
                if self._find(written := self._value(rest[0])).stat().st_size:
                    self._send(f"{command} {self._copy(written)}")
            case "estimate":  # AllocateLoads and an Export
                self._run_line("allocateloads")
            case _ if command in rules.NEED_SOLUTION:
                self.settle_bases()
                self._solve()
                self._send(line)
            case _ if command in rules.BUILD:
                self._send(line)
            case _ if command in rules.WRITE_SCRIPTS:
                self._skipped_writer = str(command)
        self._kind = None

    def _require(self, element: str) -> None:
        """The engine ignores an edit of what does not exist. A scenario's typo must not pass."""
        if not element.endswith(".*") and not element.lower().startswith("circuit."):
            self._send(f"select {quoted(element)}")

    def _assign(self, first: Parameter, rest: list[Parameter]) -> None:
        """A line that starts with `class.name.property=`, `name.property=` or `property=`."""
        *owner, name = first.name.split(".", 2)
        if len(owner) == 2:
            kind = owner[0].lower()
        elif owner:
            kind = self._active_kind()
        else:
            kind = self._engine(lambda dss: dss.Element.Name()).lower().partition(".")[0]
        if kept := list(self._properties(kind, [Parameter(name, first.raw), *rest])):
            kept[0] = Parameter(".".join([*owner, kept[0].name]), kept[0].raw)
            self._send(join(kept))
        elif owner:
            self._send(f"edit {quoted('.'.join(owner))}")
        self._kind = None

    def _edit(self, head: list[Parameter], kind: str, parameters: list[Parameter]) -> None:
        self._send(join([*head, *self._properties(kind, parameters)]))
        self._kind = kind

    def _properties(self, kind: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        if kind not in self._names.properties:
            yield from map(self._with_array_file, parameters)
            return
        for parameter in self._translated(kind, parameters):
            name = parameter.name
            if name in rules.SKIPPED_PROPERTIES:
                continue
            if name in rules.TEXT_FILES or name in rules.BINARY_FILES:
                yield Parameter(name, self._copy(self._value(parameter), name in rules.TEXT_FILES))
            elif name == "usermodel":
                if (library := self._value(parameter)).lower() != "none":
                    raise InputError(
                        f"this {kind} needs the library {library}, and voltfed loads none; "
                        "use one of OpenDSS's own models"
                    )
            elif name == "action" and kind not in SWITCHING_CONTROLS:
                if rules.is_action_run(kind, self._value(parameter).lower()):
                    if kind == "energymeter":
                        self._solve()
                    yield parameter
            else:
                yield self._with_array_file(parameter)

    def _translated(self, kind: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Each parameter under its full name, as this version of the engine spells it."""
        known = []
        for written in parameters:
            if (parameter := spellings.renamed(kind, written)) != written:
                what = (
                    f"read as {parameter.name}" if parameter else "ignored: this OpenDSS has none"
                )
                self.translations.setdefault(f"{kind}'s {written.name} is {what}", self._place)
            known += [parameter] if parameter else []
        spelled = list(self._names.properties[kind].spelled_out(known))
        for at, written in enumerate(spelled):
            is_given_again = any(later.name == written.name for later in spelled[at + 1 :])
            is_unused = kind == "monitor" and written.name not in ("element", "terminal")
            is_stray = is_given_again or (is_unused and written.value[:1].isalpha())
            if is_stray and not known[at].name and kind in rules.ATTACHED_CLASSES:
                self.translations.setdefault(
                    f"{kind}'s stray word {written.raw} is ignored", self._place
                )
                continue
            if (parameter := spellings.respelled(kind, written)) != written:
                self.translations.setdefault(
                    f"{kind}'s {written} is read as {parameter}", self._place
                )
            yield spellings.made_safe(kind, parameter)

    def _with_array_file(self, parameter: Parameter) -> Parameter:
        """Point an array such as `(file=shape.csv, column=2)` at the file's copy."""
        value = self._value(parameter)
        if "=" not in value or not (inner := split(value)):
            return parameter
        form = inner[0].name.lower()
        binary = form and any(name.startswith(form) for name in rules.BINARY_FILES)
        if form != "file" and not binary:
            return parameter
        inner[0] = Parameter(form, self._copy(self._value(inner[0]), text=not binary))
        return Parameter(parameter.name, quoted(join(inner)))

    def _set(self, parameters: list[Parameter]) -> None:
        for option in self._names.options.spelled_out(parameters):
            if option.name == "mode":
                self.in_snapshot = self._value(option).lower().startswith("s")
            elif option.name == "datapath":  # mostly a folder for reports, which need not exist
                found = self._paths.find(self._value(option), self._folder, is_folder=True)
                self._folder = found or self._folder
            elif option.name.lower() not in rules.SKIPPED_OPTIONS:
                self._send(f"set {self._with_array_file(option)}")
                if option.name == "voltagebases":
                    self._bases_listed = self._bases_due = True

    def _calculate_bases(self) -> None:
        self._send("makebuslist")
        if self._bases_listed:  # else the engine would pick from a list of its own, right or not
            self._engine(calculate_bases)
        self._bases_due = False

    def _solve(self) -> None:
        """One power flow that moves no tap, in place of the Solve that was skipped."""
        self._send("_initsnap")
        self._send("_solvenocontrol")

    def _change_folder(self, written: str) -> None:
        found = self._paths.find(written, self._folder, is_folder=True)
        if not found and not re.match(r"[A-Za-z]:|\\\\", written):  # else the author's computer
            raise InputError(f'there is no folder "{written}" in {self._folder}')
        self._folder = found or self._folder

    def _find(self, written: str, suffix: str = "") -> Path:
        for name in (written, written + suffix):
            if found := self._paths.find(name, self._folder):
                return found
        skipped = self._skipped_writer
        hint = f" (the script's {skipped} command was skipped: it writes files)" if skipped else ""
        raise InputError(f'there is no file "{written}" in {self._folder}{hint}')

    def _copy(self, written: str, text: bool = True) -> str:
        """The name in the scratch folder of a data file, in an encoding that the engine reads."""
        path = self._find(written)
        if (path, text) not in self._copies:
            data = read_bytes(path)
            if not data:
                raise InputError(f"{path} is empty")
            if text and not (data.isascii() and b"\n" in data and b"\0" not in data):
                data = (decode(data, path).rstrip("\n") + "\n").encode()
            name = self._copies[path, text] = f"voltfed-{len(self._copies)}.data"
            try:
                (self._scratch / name).write_bytes(data)
            except OSError as error:
                raise InputError(f"{path} cannot be copied to {self._scratch}: {error}") from None
        return self._copies[path, text]

    def _value(self, parameter: Parameter) -> str:
        """The parameter's value, with a script variable replaced."""
        if not parameter.value.startswith("@"):
            return parameter.value
        self._flush()
        self._engine(lambda dss: dss.Text.Command(f"var {parameter.raw}"))
        return self._dss.Text.Result()

    def _active_kind(self) -> str:
        return self._engine(lambda dss: dss.ActiveClass.ActiveClassName()).lower()

    def _send(self, line: str) -> None:
        self._queue.append(line)
        self._places.append(self._place)

    def _flush(self) -> None:
        lines, places = self._queue, self._places
        self._queue, self._places = [], []
        if not lines:
            return
        try:
            self._dss.Text.Commands(("\n".join(lines) + "\n").encode(errors="replace"))
        except DSSException as error:
            line = _ENGINE_LINE.search(error.args[-1])
            raise self._engine_error(error, places[int(line[1]) - 1 if line else -1]) from None

    def _engine(self, action: Any, *arguments: Any) -> Any:
        """Call `action(dss, *arguments)` once the engine has caught up."""
        self._flush()
        try:
            return action(self._dss, *arguments)
        except DSSException as error:
            raise self._engine_error(error, self._place) from None

    def _engine_error(self, error: DSSException, place: _Place) -> ScriptError:
        message = " ".join(_ENGINE_LINE.sub("", error.args[-1]).split())
        message = _ENGINE_PREAMBLE.sub("", message)
        for (path, _), name in self._copies.items():
            message = message.replace(name, str(path))
        if error.args[0] in (265, 301, 8888):
            message = 'there is no circuit yet; a master file has "New Circuit" before this'
        elif error.args[0] == 266 and (element := re.search('"(.*)"', message)):
            message = f'{element[1]} is defined twice; "Edit" changes it, and "Clear" starts anew'
        return ScriptError(f"{_where(place)}: {message[:500]}")


def _solve_as_far_as_it_goes(dss: Any) -> None:
    """The run's own first power flow reports whatever is wrong."""
    with suppress(DSSException):
        dss.Solution.Solve()


def _where(place: _Place) -> str:
    source, line = place
    return f"{source}, line {line}" if isinstance(source, Path) or line > 1 else source


def _least_redirects(path: Path, known: dict[Path, int], depth: int = 0) -> int:
    """How many files a file leads to, counting each time, as far as its plain text shows."""
    if (path := path.resolve()) not in known and depth < MAX_DEPTH and path.is_file():
        known[path] = 0
        names = Counter(_REDIRECT.findall(re.sub(r"(?s)/\*.*?\*/", "", read_text(path))))
        known[path] = sum(
            times * (1 + _least_redirects(path.parent / name, known, depth + 1))
            for name, times in names.items()
        )
    return known.get(path, 0)
