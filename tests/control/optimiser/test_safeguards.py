"""For each of the optimiser's safeguards, a case that goes right with it and wrong without it.

Those of the planner's own loop are in test_planner.py.
"""

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from benchmarks.properties import draw

from hard_cases import FARM, JUMPY, LOOP, master_of
from harness import simulate
from voltfed.control.optimiser import barrier, lane, search, verdicts
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.area import AreaModel
from voltfed.control.optimiser.horizon import Horizon
from voltfed.control.optimiser.messages import (
    Action,
    Outcome,
    Progress,
    Request,
    Setup,
    Step,
    Summary,
    TrackOrder,
)
from voltfed.control.optimiser.period import Period
from voltfed.control.optimiser.planner import Planner
from voltfed.control.optimiser.planning_site import PlanningSite
from voltfed.control.optimiser.tracker import Tracker
from voltfed.control.optimiser.tracking_site import TrackingSite
from voltfed.control.settings import Settings
from voltfed.errors import RunError
from voltfed.plant.positions import Positions
from voltfed.verdict import Verdict

LATE = {"links__faults": [{"delay": "1s"}]}
ONLY_KW = {"devices": [{"match": "pvsystem.*", "power_factor": 1.0}]}
TAPS = {"feeder__controls": "optimal"}
SUNRISE = {
    "feeder__load_scale": 0.4,
    "feeder__commands": [
        "new loadshape.sun npts=3 interval=1 mult=[0 0.3 1]",
        "new pvsystem.a bus1=675 kv=4.16 pmpp=3000 kva=3300 yearly=sun %cutin=0 %cutout=0",
    ],
    "devices": [{"match": "pvsystem.*", "weight": 0, "price": 0.1, "weight_q": 1e-6}],
    "cost__energy_price": 0.1,
    "time": {"duration": "3h", "step": "1h"},
    "control__iterations": 1,
}
GROWING = {
    "feeder__load_scale": 0.002,
    "cost__loss_price": 0.1,
    "time": {"duration": "2h", "step": "1h"},
    "events": [{"at": "1h", "action": "scale", "match": "load.*", "value": 500}],
}
MISSED_SURVEY = {
    "feeder__load_scale": 0.4,
    "feeder__storage": [{"bus": "692", "kw": 150, "kwh": 600}],
    "devices": [{"match": "storage.*", "weight": 0}],
    "cost__energy_price": [0.25, 0.0],
    "control__horizon": "4h",
    "time": {"duration": "4h", "step": "2h"},
    "links__timeout": "5s",
    "links__faults": [{"match": "*>rc1", "outages": [["0s", "8s"]]}],
}


def jittery(seed):
    return {"control": {}, "links": {"seed": seed, "faults": [{"loss": 0.1, "jitter": "1s"}]}}


def converges(log):
    return all(step.status == "converged" for step in log.steps)


def has_verdicts(log):
    return all(step.status != "max_rounds" for step in log.steps)


def iterations(log):
    return np.vstack([record.iterations for record in (*log.rounds, *log.steps)])


def costs_at_most(cost):
    return lambda log: has_verdicts(log) and log.last.cost <= cost


def takes_at_most(rounds=np.inf, steps=np.inf):
    return lambda log: (
        has_verdicts(log) and len(log.rounds) <= rounds and len(iterations(log)) <= steps
    )


def gives(value):
    return lambda *_: value


def at_once(function):
    """As an exchange that sends no request."""

    def exchange(*arguments):
        return function(*arguments)
        yield

    return exchange


class Safeguard(NamedTuple):
    without: tuple
    """What `monkeypatch.setattr` takes to remove it."""
    source: object
    """A scenario, or the text of a model."""
    changes: dict
    goes_right: Callable


FEW_METERS = {
    "meters": {"nodes": ["150"], "noise_pu": 5e-3, "load_error": 0.3},
    "links__seed": 3,
    "regions": {"count": 0},
    "devices": [{"match": "load.s[5-9]*"}],
}
SAFEGUARDS = {
    "look at the least power": Safeguard(
        (Tracker, "_confirm_infeasible",
         at_once(lambda self, _: self._verdict(Verdict.INFEASIBLE, Action.HOLD))),
        FARM, ONLY_KW, converges,
    ),
    "retreat": Safeguard(
        (Tracker, "_retreat", lambda self: self._wait(Action.NONE)),
        "ieee123",
        {"feeder__load_scale": 5.5, "devices": [{"match": "load.*"}], "limits__v_min": 0.9},
        converges,
    ),
    "await the grid": Safeguard(
        (Tracker, "_await_grid", gives(None)),
        FARM, ONLY_KW | {"links__faults": [{"match": "*>grid", "delay": "15s"}]},
        costs_at_most(3.28e8),
    ),
    "start again": Safeguard(
        (Tracker, "_start_again", gives(None)), draw(133), {}, takes_at_most(steps=180)
    ),
    "keep back a high barrier": Safeguard(
        (Tracker, "_is_premature", gives(False)),
        "ieee13",
        {"devices": [{"match": "load.*", "weight": 0, "price": 1}], "cost__energy_price": 0.1,
         "limits__v_min": 0.85, "control__iterations": 1},
        lambda log: max(each.cost for each in log.rounds) < 1.05 * log.last.cost,
    ),
    "keep back an overshoot": Safeguard(
        (TrackingSite, "_harms", gives(False)),
        "ieee13", SUNRISE, lambda log: log.violations.max() < 0,
    ),
    "be patient": Safeguard(
        (Tracker, "_is_patient", gives(False)), draw(51), jittery(51), takes_at_most(rounds=100)
    ),
    "relax what does not answer": Safeguard(
        (verdicts, "spends_in_vain", gives(False)),
        "ieee13", {"feeder__source_pu": 1.052}, costs_at_most(4000),
    ),
    "end the coarse solves": Safeguard((tol, "LENIENT_AFTER", 999), draw(48), {}, has_verdicts),
    "follow the cost scale": Safeguard(
        (barrier, "needs_cold_start", lambda setup, _: not setup.start),
        "ieee13", GROWING, takes_at_most(rounds=6),
    ),
    "drop an old damping": Safeguard(
        (barrier, "is_overdamped", gives(False)), FARM, ONLY_KW | LATE, costs_at_most(3.28e8)
    ),
    "shrink the trust region": Safeguard(
        (search, "_gains_under_half", gives(False)), LOOP, TAPS, costs_at_most(872_000)
    ),
    "check whole positions": Safeguard(
        (search, "_check", at_once(lambda _, found: found)), LOOP, TAPS, costs_at_most(872_000)
    ),
    "forget other networks": Safeguard(
        (Horizon, "_forget_other_networks", gives(None)), draw(5), {}, takes_at_most(steps=200)
    ),
    "sit out a missed job": Safeguard(
        (PlanningSite, "_can_take_part", gives(True)), "ieee13", MISSED_SURVEY, converges
    ),
    "hold an estimate inside its limit": Safeguard(
        (tol, "MARGIN_DEVIATIONS", 0.0), "ieee123", FEW_METERS,
        lambda log: log.violations[-1] < 1e-3
    ),
    "leave a stiff node alone": Safeguard(
        (tol, "STIFF_DEVIATIONS", 0.0), "ieee123", FEW_METERS, costs_at_most(50_000)
    ),
    "allow for another measurement": Safeguard(
        (lane, "rebased", lambda child, at, _, rebased=lane.rebased: rebased(child, at, None)),
        "ieee123", LATE, takes_at_most(rounds=50),
    ),
    "learn a load's jump": Safeguard(
        (TrackingSite, "_learn_jumps", gives(False)),
        JUMPY, {"devices": [{"match": "load.mill"}]}, converges,
    ),
    "take the barrier out of the set-points": Safeguard(
        (Period, "_without_barrier", lambda self, given: self.conditions.fleet.project(given)),
        "ieee123-day", {"time__step": "2h"},
        lambda log: (log.last.setpoints == log.last.preferred).all(),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_a_case_goes_wrong_without_it(name, tmp_path, monkeypatch):
    without, source, changes, goes_right = SAFEGUARDS[name]
    if "new circuit" in source:
        source = master_of(tmp_path, source)
    assert goes_right(simulate(source, **changes))
    monkeypatch.setattr(*without)
    with suppress(RunError, AttributeError):  # A run that dies has gone wrong too.
        assert not goes_right(simulate(source, **changes))


def test_a_task_that_never_settles_ends_as_stalled(monkeypatch):
    monkeypatch.setattr(verdicts, "is_settled", gives(False))
    log = simulate("ieee13", control__max_rounds=1000)
    assert (log.status, len(log.rounds)) == ("max_rounds", tol.MOST_SOLVES + 2)


def test_a_programme_that_is_never_solved_is_sent_even_so(monkeypatch):
    monkeypatch.setattr(barrier, "is_solved", gives(False))
    log = simulate("ieee13", control__max_rounds=4)
    assert np.bincount(iterations(log)[:, 0].astype(int)).max() <= tol.MOST_ITERATIONS + 1
    assert log.violations[-1] < 1e-4


# Whether a whole run needs the next five turns on its rounding errors, so they are tested alone.

ACCURACY, SMALL = barrier.Accuracy(1e-6, 1.0), Progress(pairs=9, gap=1e-9, took_step=True)


@pytest.mark.parametrize("clip", [{"infeasibility": 1e-3}, {"dual_residual": 1.0}], ids=str)
def test_a_small_gap_does_not_hide_a_clip(clip):
    assert barrier.is_solved(SMALL, ACCURACY)
    assert not barrier.is_solved(SMALL._replace(**clip), ACCURACY)


def test_a_gap_that_shoots_up_from_the_last_digits_of_a_penalty_ends_the_solve():
    relapse = SMALL._replace(gap=10.0, residual=1e4, penalty=1e9)
    assert barrier.is_solved(relapse, ACCURACY, least_gap=3.0)
    assert not barrier.is_solved(relapse._replace(penalty=1e6), ACCURACY, least_gap=3.0)


def test_the_damping_is_the_curvature_that_was_measured_up_to_the_highest_price():
    now = Summary(model_error=6.0, model_step=2.0)
    dampings = [barrier.damped(Setup(), now, Outcome(nodal_price=x)).damping for x in (5.0, 1.0)]
    assert dampings == [3.0, 1.0]


def test_a_warm_start_raises_the_gap_with_the_violation_that_was_not_foreseen():
    calm = Summary(round=2, cost_scale=100.0, range_kw=10.0, least_price=1.0)
    last = Outcome(round=1)
    gaps = [barrier.warm_gap(calm._replace(violation=v), SMALL, last) for v in (0, 0.002, 0.004)]
    assert gaps[1] > 100 * gaps[0] > 0
    assert gaps[2] == pytest.approx(4 * gaps[1])
    foreseen = barrier.warm_gap(
        calm._replace(violation=0.004), SMALL, last._replace(violation=0.004)
    )
    assert foreseen == gaps[0]


def test_devices_that_have_settled_keep_still_until_the_verdict():
    settings = Settings(lag_rounds=3.0)
    own = SimpleNamespace(request=Request(Setup(), TrackOrder()), is_last=False)
    tracker, step = Tracker(own, settings, Planner(settings)), Step(1.0, 0.1)
    tracker._now = Summary(round=5, violation=0.1, unconfirmed=True)
    assert tracker._iterate(step).order.action == Action.MOVE
    with pytest.raises(StopIteration):
        next(tracker._conclude(step))
    assert tracker._iterate(step).order.action == Action.NONE


@pytest.mark.parametrize("gives_up", [True, False])
def test_taps_that_do_not_obey_do_not_hold_up_the_verdict(gives_up, monkeypatch):
    monkeypatch.setattr(Positions, "command", gives(None))
    if not gives_up:
        monkeypatch.setattr(AreaModel, "give_up_positions", gives(None))
    assert has_verdicts(simulate("ieee13", control__max_rounds=20, **TAPS)) == gives_up
