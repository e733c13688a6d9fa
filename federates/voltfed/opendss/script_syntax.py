"""Split a line of an OpenDSS script as the engine's own parser does."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from voltfed.errors import InputError

_TOKEN = re.compile(
    r"""("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))*)"""
    r"[ \t]*([,=]?)[ \t]*"
)
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    name: str
    """What stands before the equals sign. Empty if the parameter is given by position."""
    raw: str
    """The value as written, with its quotes or brackets."""

    @property
    def value(self) -> str:
        return _unquoted(self.raw)

    def __str__(self) -> str:
        name = quoted(self.name) if " " in self.name else self.name
        return f"{name}={self.raw}" if name else self.raw


class Names:
    """The commands, the options or a class's properties. The first to fit an abbreviation wins."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        self._index = {name: at for at, name in enumerate(self.names)}
        for at, name in enumerate(self.names):
            for length in range(1, len(name)):
                self._index.setdefault(name[:length], at)

    def full(self, name: str) -> str | None:
        at = self._index.get(name.lower())
        return None if at is None else self.names[at]

    def spelled_out(self, parameters: Sequence[Parameter]) -> Iterator[Parameter]:
        """Each parameter under its full name. Those with no such name stay as they are."""
        at = -1
        for parameter in parameters:
            at = self._index.get(parameter.name.lower(), -1) if parameter.name else at + 1
            known = 0 <= at < len(self.names)
            yield Parameter(self.names[at], parameter.raw) if known else parameter


def split(line: str) -> list[Parameter]:
    """The parameters of a line, up to a comment or an empty value."""
    parameters, name = [], None
    for token in _TOKEN.finditer(line.lstrip(" \t")):
        if token[2] == "=" and name is None:
            name = _unquoted(token[1])
            continue
        if not _unquoted(token[1]):
            break
        parameters.append(Parameter(name or "", token[1]))
        name = None
    return parameters


def join(parameters: Iterable[Parameter]) -> str:
    return " ".join(map(str, parameters))


def quoted(text: str) -> str:
    """`text` as one value of a command, whatever it holds."""
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return opening + text + closing
    raise InputError(f"OpenDSS cannot be given the name {text!r}")


def _unquoted(token: str) -> str:
    closing = _QUOTES.get(token[:1])
    return token[1:].removesuffix(closing) if closing else token
