"""What a plan is told of the coming load steps, under each kind of forecast."""

import numpy as np
import pytest

from voltfed.errors import InputError, RunError
from voltfed.plant.forecasts import Noisy
from voltfed_runner import load_scenario, run
from voltfed_runner.assembly import Study

SHAPE = np.array([0.5, 0.6, 1.0, 0.8, 0.4, 0.7, 0.9, 0.3])
PRICES = [1.0, 2, 3, 4, 5, 6, 7, 8]
TABLES = {
    "feeder": {
        "name": "ieee13",
        "commands": [
            f"new loadshape.days npts=8 interval=6 mult=[{' '.join(map(str, SHAPE))}]",
            "batchedit load..* yearly=days",
        ],
        "pv": [{"bus": "675", "kw": 100, "shape": "days"}],
        "storage": [{"bus": "671", "kw": 50, "kwh": 1000, "idling": 0.02}],
    },
    "time": {"duration": "48h", "step": "6h"},
    "control": {"horizon": "24h"},
    "cost": {"energy_price": PRICES},
    "devices": [
        {"match": "storage.*", "weight": 0, "final_charge": 0.6, "wear": 0.02},
        {"match": "pvsystem.*"},
    ],
}


def plant_at(step, **tables):
    plant = Study(load_scenario(TABLES | tables)).plant
    for later in range(1, step + 1):
        plant.end_step()
        plant.enter(later, later * plant.step_ns)
    return plant


def multiples(plant):
    """The outlook's load 611, PV and price, over their ratings."""
    outlook, load = plant.outlook(), plant.circuit.names.index("load.611")
    return outlook.nominal[:, load, 0] / -170, outlook.high[:, 0, 0] / 100, outlook.orders[:, 0]


def test_a_true_forecast_is_what_the_plant_then_does():
    events = [
        {"at": "12h", "action": "scale", "match": "load.671", "value": 0.5},
        {"at": "18h", "action": "limits", "v_min": 0.97},
    ]
    plant = plant_at(0, events=events)
    outlook = plant.outlook()
    for step in range(4):
        plant.enter(step, step * plant.step_ns)
        assert outlook.nominal[step] == pytest.approx(plant.nominal)
        assert outlook.high[step, 0] == pytest.approx(plant.fleet.state.high[0])
        assert tuple(outlook.v_limits_pu[step]) == plant.limits
        assert plant.solve()
        plant.end_step()
    assert outlook.v_limits_pu[:, 0].tolist() == [0.95, 0.95, 0.95, 0.97]


def test_a_store_is_told_with_its_losses_and_its_final_charge():
    outlook = plant_at(5).outlook()
    assert outlook.orders[:, 0].tolist() == [6, 7, 8]
    assert (outlook.low[:, 1, 0].tolist(), outlook.high[:, 1, 0].tolist()) == ([-50] * 3, [50] * 3)
    assert outlook.least_kwh.ravel().tolist() == [100, 100, 600]
    store = outlook.energy_kwh, outlook.efficiency[0], outlook.wear_price, outlook.drain_kw[0]
    assert np.concatenate(store) == pytest.approx([500, 0.95, 0.95, 0.02, 1 / 0.95])


@pytest.mark.parametrize(
    ("step", "seen"), [(0, [0, 0, 0, 0]), (2, [2, 2, 0, 1]), (4, [4, 1, 2, 3])]
)
def test_persistence_knows_only_the_past(step, seen):
    plant = plant_at(step, forecast=dict.fromkeys(("load", "sun", "price"), "persistence"))
    load, sun, price = multiples(plant)
    assert load == pytest.approx(SHAPE[seen]) and sun == pytest.approx(SHAPE[seen])
    assert price.tolist() == [PRICES[k] for k in seen]


def test_a_noisy_forecast_has_its_error_and_stays_the_same_until_its_step():
    forecast = {"load": "noisy", "error": 0.2, "seed": 3}
    (first, sun, _), (later, *_) = (multiples(plant_at(k, forecast=forecast)) for k in (0, 1))
    assert sun == pytest.approx(SHAPE[:4])
    assert (first[0], later[0]) == pytest.approx(SHAPE[:2])
    assert first[2:] == pytest.approx(later[1:3]) and (abs(first - SHAPE[:4])[1:] > 1e-3).all()
    errors = Noisy(0.2, 0, 0, 20_000, 3600)(np.arange(20_000), np.ones_like) - 1
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.2), abs=0.01)
    assert np.corrcoef(errors[4:], errors[:-4])[0, 1] == pytest.approx(1 / np.e, abs=0.04)


def test_forecasts_from_files(tmp_path):
    def table(heading, values, **keys):
        path = tmp_path / f"{heading}.csv"
        path.write_text(
            "\n".join([f"hour,{heading}", *(f"{6 * k},{v}" for k, v in enumerate(values))])
        )
        return {"file": str(path), **keys}

    forecast = {
        "load": table("611", [17 * k for k in range(8)], unit="kw"),
        "sun": table("sun", [0, 0.1, 3, 0.3], repeat=True),
        "price": table("price", range(-4, 4)),
    }
    plant = plant_at(0, forecast=forecast)
    expected = [[0.5, 0.1, 0.2, 0.3], [0.5, 0.1, 1, 0.3], [1, -3, -2, -1]]
    assert np.array(multiples(plant)) == pytest.approx(np.array(expected))
    assert plant.foresight.words["load"] == "file 611.csv, and persistence for 14 of the elements"
    with pytest.raises(InputError, match=r"forecast.load: 611.csv has no forecast for load.6"):
        plant_at(0, forecast=forecast | {"fallback": "error"})
    with pytest.raises(InputError, match=r"forecast.price: .* too short"):
        plant_at(0, forecast={"price": table("price", range(4))})


def test_a_short_signal_falls_back_or_stops_the_run():
    signals = [{"quantity": "load_forecast", "key": "weather/load"}]
    plant = plant_at(1, forecast={"load": "signal"}, signals=signals)
    plant.foresight.hear("load", np.array([9, 0.1, 0.2]))
    state = plant.foresight.state()
    assert multiples(plant)[0] == pytest.approx([0.6, 0.1, 0.2, 0.5])
    assert "the signal has 3 values where load step 1 needs 4" in plant.notices[-1]
    plant = plant_at(2, forecast={"load": "signal", "fallback": "error"}, signals=signals)
    plant.foresight.restore(state)
    with pytest.raises(RunError, match="the signal has 2 values where load step 2 needs 4"):
        plant.outlook()
    with pytest.raises(InputError, match='quantity = "load_forecast"'):
        plant_at(0, forecast={"load": "signal"})


def test_without_a_plan_storage_still_has_its_final_charge_at_the_end():
    devices = [{"match": "storage.*", "final_charge": 0.95}]
    energy_kwh = run(TABLES | {"control": {}, "cost": {}, "devices": devices}).storage_frame()
    assert list(energy_kwh["storage.671"])[-3:] == pytest.approx(
        [500, 950 - 6 * 49 * 0.95, 950], abs=0.5
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"forecast": {"load": "nosy"}}, "forecast.load: must be 'true', 'noisy'"),
        ({"forecast": {"sun": {"fle": "a"}}}, "forecast.sun.fle: unknown key; did you mean 'file'"),
        ({"cost": {"energy_price": {"fle": "a"}}}, "cost.energy_price.fle: unknown key; did"),
        ({"forecast": {"load": "noisy"}}, "needs its error"),
    ],
)
def test_a_mistake_in_a_key_of_several_forms_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        load_scenario(TABLES | tables)
