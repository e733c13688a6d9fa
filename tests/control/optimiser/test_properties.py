"""A sample of benchmarks/properties.py: seeded scenarios that mix all that the optimiser can do."""

import pytest
from benchmarks.properties import broken_promises


@pytest.mark.parametrize("seed", [*range(6), 8, 9])
def test_a_random_scenario_keeps_every_promise(seed):
    assert broken_promises(seed) == []
