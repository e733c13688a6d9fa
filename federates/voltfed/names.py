"""Matching the names that users write to those that exist."""

import difflib
import fnmatch
import re
from collections.abc import Callable, Iterable, Sequence


def suggestion(name: str, known: Iterable[str]) -> str:
    """``; did you mean 'x'?`` for the closest of `known`, or nothing if none is close."""
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The indices of the lower-case `names` that are `pattern`, or that its * ? [] match."""
    pattern = pattern.lower()
    if _is_plain(pattern):
        return [k for k, name in enumerate(names) if name == pattern]
    matches = re.compile(fnmatch.translate(pattern)).match
    return [k for k, name in enumerate(names) if name == pattern or matches(name)]


def matcher(names: Sequence[str]) -> Callable[[str], list[int]]:
    """`matching` among distinct `names`, for many patterns: a plain name takes no search."""
    index = {name: [k] for k, name in enumerate(names)}
    return lambda own: index.get(own.lower(), []) if _is_plain(own) else matching(own, names)


def _is_plain(pattern: str) -> bool:
    return set(pattern).isdisjoint("*?[")
