"""Vehicles: their sessions, what they draw on arrival, and what a plan is told of them."""

import numpy as np
import pytest

from voltfed.errors import InputError
from voltfed.plant.vehicles import Session, Vehicle, Vehicles
from voltfed_runner import load_scenario, run
from voltfed_runner.assembly import Study
from voltfed_runner.profiles.sessions import read_sessions
from voltfed_runner.scenario.vehicles import Vehicles as Table

H = 3600.0
CAR = {"bus": "611", "arrival": "0:30", "departure": "4h", "kwh": 20, "kw": 7}


def scenario(*vehicles, hours=6, **tables):
    return {
        "feeder": {"name": "ieee13", "vehicles": list(vehicles)},
        "time": {"duration": f"{hours}h", "step": "1h"},
        "control": {"method": "none"},
        **tables,
    }


def test_on_arrival_a_vehicle_draws_its_rating_from_the_feeder_until_it_is_full():
    short = {"name": "Van 2", "at_loads": "load.671", "arrival": "1h", "departure": "3h"}
    tables = scenario(CAR, short | {"kwh": 50, "kw": 11, "efficiency": 0.9})
    tables["feeder"] |= {"load_scale": 0, "controls": "off", "capacitors": False}
    results = run(tables)
    p_kw = results.setpoints_frame()["p_kw"]
    assert list(p_kw["vehicle.611"]) == pytest.approx([-3.5, -7, -7, -2.5, 0, 0], abs=1e-4)
    assert list(p_kw["vehicle.van_2"]) == pytest.approx([0, -11, -11, 0, 0, 0], abs=1e-4)
    head_kw = results.steps_frame()["head_kw"].to_numpy()
    assert head_kw - head_kw[-1] == pytest.approx([3.5, 18, 18, 2.5, 0, 0], abs=0.05)
    assert results.storage_frame().iloc[-1].to_dict() == pytest.approx(
        {"vehicle.611": 20, "vehicle.van_2": 19.8}
    )
    assert "vehicle.van_2 lacks 30.2 kWh at 3 h" in " ".join(Study(load_scenario(tables)).notes)


def two_nights(managed):
    sessions = [Session(0.5 * H, 2 * H, 6, 4, 2, 1), Session(3 * H, 7 * H, 8, 4, 2, 3)]
    return Vehicles([Vehicle("vehicle.a", sessions, 0.8, managed=managed)], H)


def test_each_departure_is_judged_and_the_next_session_starts_afresh():
    vehicles, energy = two_nights(managed=False), []
    ahead = vehicles.ahead(0, 8)
    for step in range(8):
        p_kw, low, high = vehicles.bounds(step * H, (step + 1) * H)
        assert p_kw == low == high == pytest.approx(ahead.low_kw[step])
        vehicles.run(p_kw, step * H, (step + 1) * H)
        energy.append(vehicles.energy_kwh[0])
    assert energy == pytest.approx([2.6, 5.8, 3, 6.2, 9.4, 11, 11, 11])
    assert vehicles.take_departures() == [
        ("vehicle.a", 2 * H, 6, pytest.approx(1.2)),
        ("vehicle.a", 7 * H, 8, 0),
    ]
    assert vehicles.take_departures() == []


def test_a_plan_is_told_the_stays_and_a_share_of_a_need_beyond_its_horizon():
    vehicles = two_nights(managed=True)
    ahead = vehicles.ahead(0, 5)
    assert ahead.low_kw.ravel().tolist() == [-2, -4, 0, -4, -4]
    assert ahead.high_kw.ravel().tolist() == [1, 2, 0, 2, 2]
    assert ahead.drain_kw.ravel().tolist() == [0, 0, 7 - 3, 0, 0]
    assert ahead.least_kwh.ravel().tolist() == [0, 7, 0, 0, 3 + 8 / 2]
    assert ahead.most_kwh.ravel().tolist() == [7, 7, 11, 11, 11]
    assert np.ravel(vehicles.bounds(0, H)) == pytest.approx([0, -2, 0.8])


def vehicles_of(*tables, **options):
    return Study(load_scenario(scenario(*tables, **options))).plant.vehicles


def test_vehicles_are_spread_over_loads_and_come_daily():
    nightly = {"at_loads": "load.634*", "arrival": "18:00", "departure": "07:00", "daily": True}
    vehicles = vehicles_of(nightly | {"count": 6, "kwh": 10, "kw": 5}, hours=48)
    assert vehicles.elements[:3] == ("vehicle.634a_1", "vehicle.634a_2", "vehicle.634b_3")
    drawn = vehicles.ahead(0, 48).preferred_kw.sum(axis=1)
    assert {k: p for k, p in enumerate(drawn) if p} == dict.fromkeys([18, 19, 42, 43], -30)


SESSIONS = {
    "plain": "vehicle,arrival,departure,kwh,kw\na,18h,31h,10,7.4\nb,19.5h,30h,12.5,11",
    "clock": "name;Arrival;Departure;Energy (Wh);Charger kW\n"
    "a;18:00;07:00;10000;7,4\nb;19:30;6:00;12500;11",
    "hours": "Sessions\n\nid,start (h),end (h),kWh,power\na,18,31,10,7.4\nb,19.5,30,12.5,11",
    "stamps": "EV,connectionTime,disconnectTime,kWhDelivered,Max kW,Cost\n"
    "a,12/06/2024 18:00,13/06/2024 07:00,10,7.4,1\nb,12/06/2024 19:30,13/06/2024 06:00,12.5,11,2",
    "dates and times": "Car,Start Date,Start Time,End Date,End Time,Total kWh,Rating\n"
    "a,2024-06-12,18:00,2024-06-13,07:00,10,7.4\nb,2024-06-12,19:30,2024-06-13,06:00,12.5,11",
    "one date": "vehicle,date,plug in,plug out,kwh,kw\n"
    "a,2024-06-12,18:00,07:00,10,7.4\nb,2024-06-12,19:30,06:00,12.5,",
}


@pytest.mark.parametrize("form", SESSIONS)
def test_each_form_of_a_file_gives_the_same_sessions(tmp_path, form):
    (file := tmp_path / "sessions.csv").write_text(SESSIONS[form])
    rows = read_sessions(Table(file=file, kw=11), file)
    assert [(row.vehicle, row.session) for row in rows] == [
        ("a", Session(18 * H, 31 * H, 10, 7.4)),
        ("b", Session(19.5 * H, 30 * H, 12.5, 11)),
    ]


def test_sessions_without_names_share_elements_and_one_under_way_needs_its_rest(tmp_path):
    rows = ["611,0h,3h,9", "611,2h,5h,4", "611,4h,6h,2", "652,20h,21h,1"]
    (file := tmp_path / "s.csv").write_text("\n".join(["load,arrival,departure,kwh", *rows]))
    vehicles = vehicles_of({"file": str(file), "kw": 10, "start": "1h"})
    assert vehicles.elements == ("vehicle.611", "vehicle.611_2")
    assert (-vehicles.ahead(0, 4).preferred_kw).T.tolist() == [[6, 0, 0, 2], [0, 4, 0, 0]]


TOP = "vehicle,bus,arrival,departure,kwh,kw\n"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"bus": "611", "kwh": 1}, "give arrival, departure, kw; or give a file"),
        (CAR | {"bus": "6111"}, "no bus '6111'; did you mean '611'"),
        (CAR | {"arrival": "30h"}, "the departure must be after the arrival"),
        (CAR | {"arrival": "7h", "departure": "9h"}, "no session falls within the run"),
        (TOP + "a,611,0h,3h,1,7\na,652,2h,4h,1,7", "row 3: 'a' arrives before it has left .*row 2"),
        (TOP + "a,611,0h,3h,1,7\nb,9,2h,4h,1,7", "row 3: bus: the model has no bus '9'"),
        (TOP + "a,611,0h,3h,-1,7", 'row 2, column "kwh": "-1" is negative'),
        (TOP + "a,611,30h,3h,1,7", 'row 2, column "departure": "3h" is before the arrival'),
        (TOP + "a,611,1,3,1,7", "has no unit; set time_unit"),
        (TOP + "a,,0h,3h,1,7", "row 2: .* set bus or at_loads"),
        ("bus,arrival,departure,kwh\n611,0h,3h,1", 'head one "kw", or set kw'),
    ],
)
def test_what_is_wrong_gets_a_message(tmp_path, table, message):
    if isinstance(table, str):
        (tmp_path / "s.csv").write_text(table)
        table = {"file": str(tmp_path / "s.csv")}
    with pytest.raises(InputError, match=r"feeder.vehicles\[0\].*" + message):
        vehicles_of(table)
