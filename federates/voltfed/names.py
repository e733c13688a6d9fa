"""Matching the names that users write to those that exist."""

import difflib
import fnmatch
import re
from collections.abc import Iterable, Sequence


def suggestion(name: str, known: Iterable[str]) -> str:
    """``; did you mean 'x'?`` for the closest of `known`, or nothing if none is close."""
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The indices of the lower-case `names` that are `pattern`, or that its * ? [] match."""
    pattern = pattern.lower()
    matches = re.compile(fnmatch.translate(pattern)).match
    return [k for k, name in enumerate(names) if name == pattern or matches(name)]
