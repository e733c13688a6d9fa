"""Matching users' patterns to names."""

import pytest

from voltfed.names import matcher, matching

NAMES = ["b1", "b1.1", "b10", "x[1]", "x1"]


@pytest.mark.parametrize(
    ("pattern", "found"),
    [("B1", [0]), ("b", []), ("b1*", [0, 1, 2]), ("b1?", [2]), ("x[1]", [3, 4]), ("b1.1", [1])],
)
def test_a_plain_name_and_a_pattern(pattern, found):
    assert matching(pattern, NAMES) == matcher(NAMES)(pattern) == found
