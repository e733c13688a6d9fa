"""Wording for what the user is told of a model."""

from collections.abc import Sequence

_MOST_NAMED = 3


def some_of(names: Sequence[str]) -> str:
    """``a, b, c and 4 more``"""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
