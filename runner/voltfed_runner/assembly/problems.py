"""Collects a scenario's problems, so that all are reported at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from voltfed.errors import InputError
from voltfed.names import matching, suggestion


class Problems:
    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, key: str, text: str) -> None:
        self._lines += [f"{key}: {line}" if key else line for line in text.splitlines()]

    @contextmanager
    def at(self, key: str = "") -> Iterator[None]:
        """Note an InputError from the block under `key`, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.add(key, str(error))

    def match(self, key: str, pattern: str, names: Sequence[str], what: str) -> list[int]:
        """The indices of the `names` that `pattern` matches. It is a problem if there are none."""
        found = matching(pattern, names)
        if not found:
            whole = [name for name in names if name.partition(".")[2] == pattern]
            hint = f"; did you mean {whole[0]!r}?" if whole else suggestion(pattern, names)
            self.add(key, f"no {what} matches {pattern!r}{hint}")
        return found

    def __bool__(self) -> bool:
        return bool(self._lines)

    def check(self) -> None:
        if self._lines:
            raise InputError("\n".join(self._lines))
