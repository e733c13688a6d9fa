"""What an open switch cuts off from the source trips, and comes back when it closes."""

import numpy as np
import pytest
from plant_support import HOURS, TOWN, model, power, run_model

SUN = "new pvsystem.roof bus1=e kv=11 pmpp=500 kva=500\n"


@pytest.mark.parametrize("devices", [("load.town", "pvsystem.roof"), ("pvsystem.roof",)])
def test_an_island_is_dead_until_it_is_fed_again(tmp_path, devices):
    events = [
        {"at": at, "action": action, "match": "line.second"}
        for at, action in (("1h", "open"), ("3h", "close"))
    ]
    log = run_model(model(tmp_path, TOWN + SUN), *devices, time=HOURS, events=events,
                    limits__v_min=0.9)  # fmt: skip
    far = np.char.startswith(log.info.nodes, "e.")
    assert [np.isnan(step.v_pu[far]).all() for step in log.steps] == [False, True, True, False]
    assert [power(log, "pvsystem.roof", k)[0] for k in range(4)] == pytest.approx(
        [500, 0, 0, 500], abs=0.01
    )
    assert log.last.v_pu == pytest.approx(log.steps[0].v_pu, abs=1e-6)
