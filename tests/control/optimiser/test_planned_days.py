"""Whole runs with a horizon: batteries and vehicles follow the plan, and a stopped run resumes."""

import numpy as np
import pytest

from voltfed.errors import RunError
from voltfed_runner import run
from voltfed_runner.results.writer import ResultWriter

DAY = {
    "feeder": {
        "name": "ieee13",
        "load_scale": 0.4,
        "controls": "off",
        "storage": [{"bus": "671", "kw": 100, "kwh": 400, "idling": 0.01}],
        "vehicles": [
            {"name": "a", "bus": "611", "arrival": "0h", "departure": "5h", "kwh": 14, "kw": 7},
            {"name": "b", "bus": "652", "arrival": "1h", "departure": "3h", "kwh": 20, "kw": 7},
        ],
    },
    "regions": {"count": 1},
    "cost": {"energy_price": [0.3, 0.2, -0.1, 0.4, 0.1, 0.5]},
    "devices": [{"match": "storage.*", "weight": 0, "final_charge": 0.5}],
    "control": {"horizon": "6h"},
    "forecast": {"load": "noisy", "error": 0.2},
    "time": {"duration": "6h", "step": "1h"},
    "output": {"checkpoint_steps": 1, "report": False},
}


@pytest.fixture(scope="module")
def unbroken():
    return run(DAY)


def test_a_vehicle_charges_in_its_cheapest_hours_and_one_that_cannot_is_named(unbroken):
    p_kw = unbroken.setpoints_frame()["p_kw"]
    assert list(p_kw["vehicle.a"]) == pytest.approx([0, 0, -7, 0, -7, 0], abs=0.01)
    assert list(p_kw["vehicle.b"]) == pytest.approx([0, -7, -7, 0, 0, 0], abs=0.01)
    (short,) = unbroken.summary["vehicles"]["short"]
    assert (short["vehicle"], short["lacking_kwh"]) == ("vehicle.b", pytest.approx(6, abs=0.01))


def test_a_battery_keeps_its_energy_balance_and_its_final_charge(unbroken):
    drawn_kw = unbroken.setpoints_frame()["p_kw"]["storage.671"].to_numpy() + 1
    gain_kwh = np.where(drawn_kw > 0, -drawn_kw / 0.95, -drawn_kw * 0.95)
    energy_kwh = unbroken.storage_frame()["storage.671"].to_numpy()
    assert energy_kwh == pytest.approx(200 + gain_kwh.cumsum(), abs=0.01)
    assert drawn_kw[[2, 5]] == pytest.approx([-99, 101], abs=0.1)
    assert energy_kwh[-1] == pytest.approx(200, abs=0.5)


def test_a_run_resumes_in_the_middle_of_a_plan(unbroken, tmp_path, monkeypatch):
    step = ResultWriter.step

    def step_until_stopped(writer, record):
        if record.step == 3:
            raise KeyboardInterrupt
        step(writer, record)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="interrupted"):
        patch.setattr(ResultWriter, "step", step_until_stopped)
        run(DAY, tmp_path)
    resumed = run(DAY, tmp_path, resume=True)
    for frame in ("setpoints_frame", "storage_frame", "plan_frame"):
        np.testing.assert_allclose(getattr(resumed, frame)(), getattr(unbroken, frame)(), atol=1e-3)
    assert resumed.summary["vehicles"] == unbroken.summary["vehicles"]
    assert resumed.summary["bill"] == pytest.approx(unbroken.summary["bill"])
