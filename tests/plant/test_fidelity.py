"""Random models behave as in plain OpenDSS. `python -m benchmarks.fidelity` draws many more."""

from contextlib import suppress

import numpy as np
import pytest
from benchmarks.fidelity import TARGETS, NoReferenceError, compare
from benchmarks.random_models import DRAWN, LEFT_OUT, SET_BY_THE_MODEL, properties


@pytest.mark.parametrize("kind", DRAWN)
def test_every_property_of_the_engine_is_drawn_or_left_out_for_a_reason(kind):
    known = {*DRAWN[kind], *SET_BY_THE_MODEL.split(), *" ".join(LEFT_OUT.values()).split()}
    assert set(DRAWN[kind]) <= set(properties(kind)) <= known


def test_a_sample_in_every_mode_with_and_without_control(tmp_path):
    found = {}
    for seed in (*range(12), 57, 140, 263, 465, 1199, 1499, 2443, 3320):
        with suppress(NoReferenceError):
            found[seed] = compare(seed, tmp_path)
    assert sum(not np.isnan(gaps.replayed_pu) for gaps in found.values()) >= 14
    for seed, gaps in found.items():
        assert not (np.array(gaps) > list(TARGETS.values())).any(), (seed, gaps)
