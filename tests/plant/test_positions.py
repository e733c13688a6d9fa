"""Taps and capacitors as decisions: their tables, their moves and their daily limits."""

import numpy as np
import pytest
from plant_support import TOWN, model

from harness import simulate, study_of
from voltfed.errors import InputError
from voltfed.opendss import edits
from voltfed.opendss.extract import read_yprim

GEAR = f"""
new transformer.a buses=[e f] kvs=[11 11] kvas=[3000 3000] xhl=1 %imag=1 %noloadloss=0.2
new transformer.b like=a buses=[e f]
new autotrans.c buses=[f g] conns=[s w] kvs=[11.5 11] kvas=[5000 5000] xhx=1
new transformer.d buses=[g h] conns=[delta wye] kvs=[11 11] kvas=[900 900] xhl=5
~ wdg=1 mintap=0.95 maxtap=1.05 numtaps=8
new regcontrol.a transformer=a winding=2 ptratio=53 maxtapchange=0
new regcontrol.b transformer=b winding=2 ptratio=53 maxtapchange=0
new regcontrol.c transformer=c winding=2 ptratio=53 maxtapchange=0
new regcontrol.d transformer=d winding=2 tapwinding=1 ptratio=53 maxtapchange=0
new capacitor.steps bus1=f kv=11 numsteps=3 kvar=[100 200 300] states=[1 0 0]
{TOWN}
"""


def test_tables_are_what_the_engine_has_at_every_position(tmp_path):
    plant = study_of(model(tmp_path, GEAR), feeder__controls="optimal").plant
    assert {own.elements: len(own.values) for own in plant.stepped} == {
        ("transformer.a", "transformer.b"): 33,
        ("autotrans.c",): 33,
        ("transformer.d",): 9,
        ("capacitor.steps",): 4,
    }
    assert plant.positions() == pytest.approx([1, 1, 1, 1])
    for place in (0, 2, 3):
        values = np.array([own.values[place] for own in plant.stepped])
        plant.decided.command(values + 1e-3)
        assert plant.solve() and plant.positions() == pytest.approx(values)
        for own in plant.stepped:
            edits.activate(plant.circuit.dss, own.elements[-1])
            theirs = read_yprim(plant.circuit.dss)
            ours = own.y_siemens[place, -len(theirs) :, -len(theirs) :]
            assert abs(ours - theirs).max() <= 1e-9 * abs(theirs).max()


@pytest.mark.parametrize(("name", "taps"), [("ieee13", 3), ("ieee37", 2), ("ieee123", 7)])
def test_every_regulator_of_the_bundled_feeders_is_found(name, taps):
    plant = study_of(name, feeder__controls="optimal").plant
    assert sum(own.is_tap for own in plant.stepped) == taps
    assert not plant.circuit.switchgear.under_own_control()


def test_regulators_that_are_not_named_keep_their_controls():
    devices = [{"match": "regcontrol.reg1", "move_cost": 2.0}]
    plant = study_of("ieee13", feeder__controls="active", devices=devices).plant
    assert [(own.name, own.move_cost) for own in plant.stepped] == [("transformer.reg1", 2)]
    assert plant.circuit.switchgear.under_own_control() == {"transformer.reg2", "transformer.reg3"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"match": "regcontrol.*", "min_fraction": 0.5}, "not for regulators"),
        ({"match": "load.*", "move_cost": 1.0}, "is for regcontrol and capacitor"),
        ({"match": "capacitor.cap3"}, "capacitor.cap3"),
    ],
)
def test_keys_for_the_wrong_element_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        study_of("ieee13", devices=[table])


def test_a_daily_limit_holds_through_a_resume_and_lifts_the_next_day(tmp_path):
    text = (
        "new transformer.t buses=[e f] kvs=[11 11] kvas=[9000 9000] xhl=0.1\n"
        "new regcontrol.t transformer=t winding=2 ptratio=53 vreg=120\n"
        "new loadshape.swing npts=2 interval=6 mult=[0.1 1]\n"
        "new load.l bus1=f kv=11 kw=1500 kvar=500 daily=swing"
    )
    options = {
        "devices": [{"match": "regcontrol.t", "max_daily_moves": 5}, {"match": "load.l"}],
        "limits": {"v_min": 0.99, "v_max": 1.01, "exclude": ["m", "e"]},
        "time": {"duration": "48h", "step": "6h", "shapes": "daily"},
        "output__checkpoint_steps": 2,
    }
    master = model(tmp_path, text)
    whole = simulate(master, **options)
    moves = np.array([step.tap_operations for step in whole.steps])
    assert 0 < moves[:4].sum() <= 5 and 0 < moves[4:].sum() <= 5
    resumed = simulate(master, whole.checkpoints[0], **options)
    assert [step.tap_operations for step in resumed.steps] == list(moves[2:])
