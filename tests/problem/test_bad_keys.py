"""A limit or a cost that makes no sense, or that the method cannot express, is refused by name."""

import re

import pytest

from harness import study_of
from support import ROOT
from voltfed.errors import InputError

HOURS = {"time": {"duration": "3h", "step": "1h"}}
NEUTRAL = {"kind": f"{ROOT}/examples/own_limit/neutral.py:NeutralCurrent", "options": {"amps": 9}}


def rating(match="line.*", **keys):
    return {"limits.ratings": [{"match": match, **keys}]}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (rating("line.65063"), "limits.ratings[0].match: no line or transformer matches"),
        (rating("650632"), "did you mean 'line.650632'"),
        (rating("load.671"), "limits.ratings[0].match"),
        (rating(amps=0), "limits.ratings[0].amps"),
        (rating(amps=1, kva=1), "limits.ratings[0]: give only one of"),
        (rating() | {"feeder.commands": ["line.650632.normamps=0"]}, "rates line.650632 at 0 A"),
        ({"limits.head_kw": [9, 1]}, "limits.head_kw: the range is reversed: 9 is above 1"),
        ({"limits.head_kw": [9]}, "limits.head_kw"),
        (
            HOURS | {"limits.head_kvar": [[0, 5, 0], 1]},
            "head_kvar: the range is reversed in load step 1",
        ),
        ({"limits.unbalance": 2}, "limits.unbalance"),
        (HOURS | {"cost.energy_price": [1, 2]}, "cost.energy_price: the list has 2 values"),
        ({"cost.energy_price": [1, 2]}, "cost.energy_price: the list has 2 values"),
        ({"cost.energy_price": float("nan")}, "cost.energy_price"),
        ({"cost.loss_price": -1}, "cost.loss_price: must not be negative"),
        ({"cost.own": [NEUTRAL]}, "cost.own[0].kind"),
        ({"devices.0.price": -1}, "devices[0].price"),
        ({"regions": {"roots": ["671", "684"]}}, "set regions.depth = 2"),
    ],
)
def test_a_bad_key_is_named(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        study_of("ieee13", **keys)


def test_the_papers_method_names_all_that_it_cannot_express():
    keys = {
        "limits.unbalance": 0.02,
        "limits.head_kw": [0, 3000],
        "limits.head_kvar": [0, 3000],
        "limits.own": [NEUTRAL],
        "cost.energy_price": 0.1,
        "cost.loss_price": 0.1,
        "cost.demand_charge": 1,
        "control.horizon": "2h",
        "regions.depth": 2,
        **rating(),
    }
    others = HOURS | {"devices.0.price": 1, "devices.0.weight": 0, "feeder.controls": "optimal"}
    with pytest.raises(InputError) as refusal:
        study_of("ieee13", control__method="primal-dual", **keys, **others)
    named = re.findall(r'cannot express (.*); use method = "newton"', str(refusal.value))
    positions = [name for name in named if name.startswith("the position of ")]
    assert positions
    assert {*named} == {*keys, "devices.price", "devices.weight = 0", *positions}


def test_the_papers_gradients_refuse_a_rating():
    with pytest.raises(InputError, match=r'cannot express limits\.ratings; use gradient = "exact"'):
        study_of("ieee13", control__gradient="improved", **rating())
