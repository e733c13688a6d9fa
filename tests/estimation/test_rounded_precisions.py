"""With exact meters, a small precision is a difference of large numbers, and can be negative."""

import numpy as np
import pytest

from voltfed.estimation.inputs import Precisions
from voltfed.estimation.screening import BAD_DEVIATIONS, Screening


def screened(own, between, multiplier):
    """Of three meters at one bus, each with the precision `own`."""
    screening = Screening(
        np.ones(3, complex), np.zeros(3, int), np.zeros(0, int), np.ones(3, bool), 0.0, False
    )
    screening.read(np.ones(3, complex), True, True)
    rows, multipliers = np.ones((6, 2)), np.zeros((6, 2))
    rows[3:], multipliers[3:, 0] = (own, 1e-6), multiplier
    screening.weigh(Precisions(rows, np.full(3, between)), screening.believed)
    return screening.suspect(multipliers).reading, screening.detectable_pu


@pytest.mark.parametrize(("own", "between"), [(7e4, -3.6e4), (-1e3, 0.0)], ids=["bus", "meter"])
def test_a_precision_lost_in_rounding_blames_no_meter(own, between):
    reading, detectable_pu = screened(own, between, 1.0)
    assert reading < BAD_DEVIATIONS
    assert (detectable_pu > 1).all()


def test_a_meter_that_can_be_checked_is_still_blamed():
    reading, _ = screened(1e6, 0.0, 0.03 * 1e6)
    assert reading > 30
