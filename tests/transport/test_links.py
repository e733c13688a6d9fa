"""Control over late and lossy links, and with few or noisy meters."""

import numpy as np
import pytest
from benchmarks.runs import Run, study_of

from harness import simulate
from voltfed.protocol.party import LinkFault, Topic
from voltfed.transport.links import Links
from voltfed.units import NS_PER_S

LOSSY = [{"loss": 0.2, "jitter": "3s"}]
OPTIMUM = 12_783.8


def test_a_link_loses_and_delays_as_it_is_told():
    topic = Topic("rc1/up", "rc1", "cc")
    fault = LinkFault("rc1>cc", delay_s=2, jitter_s=3, loss=0.2, outages_s=((100, 200),))
    links, waits = Links("cc", [topic], [fault, LinkFault("rc2>*", loss=1)], seed=1), {}
    for second in range(2100):
        for packet in links.deliver(second * NS_PER_S, [{topic.key: np.array([0.0, second])}]):
            if packet:
                waits[packet[topic.key][1]] = second - packet[topic.key][1]
    assert not [sent for sent in waits if 100 <= sent < 200]
    assert len(waits) / 2000 == pytest.approx(0.8, abs=0.03)
    assert set(waits.values()) == {3, 4, 5}


@pytest.mark.parametrize("seed", range(4))
def test_newton_reaches_the_same_optimum_over_lossy_links(seed):
    log = simulate("ieee123", links__faults=LOSSY, links__seed=seed)
    assert log.status == "converged"
    assert log.violations[-1] < 1e-4
    assert log.violations.max() == pytest.approx(log.violations[0], abs=1e-6)
    assert log.last.cost == pytest.approx(OPTIMUM, rel=1e-3)


def test_primal_dual_settles_over_lossy_links():
    log = simulate("ieee123", links__faults=LOSSY, control__method="primal-dual",
                   control__gradient="improved", control__max_rounds=1600)  # fmt: skip
    assert log.violations[-100:].max() < 2e-3


@pytest.mark.parametrize("method", ["newton", "primal-dual"])
def test_one_seed_gives_one_result(method):
    options = {"links__faults": LOSSY, "control__method": method, "control__max_rounds": 120}
    first, again, other = (
        [r.cost for r in simulate("ieee13", links__seed=seed, **options).rounds]
        for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("method", ["newton", "primal-dual"])
def test_an_rc_cut_off_from_the_cc_protects_its_region_and_rejoins(method):
    outage = {"outages": [["0s", "150s"]]}
    log = simulate(
        "ieee123",
        links={
            "faults": [{"match": link, **outage} for link in ("cc>rc3", "rc3>cc")],
            "timeout": 5,
        },
        control={"method": method, "gradient": "improved", "max_rounds": 700},
    )
    own = log.info.bus_area[log.info.node_bus] == 3
    assert log.rounds[0].v_pu[own].min() < 0.88
    assert log.rounds[145].v_pu[own].min() > 0.948
    assert log.violations[-1] < 1e-3
    assert log.last.cost == pytest.approx(OPTIMUM, rel=0.02)


@pytest.mark.parametrize("link", ["cc>rc2", "rc2>cc", "grid>rc2", "rc2>grid", "grid>cc", "*"])
def test_newton_recovers_from_an_outage_that_begins_in_mid_plan(link):
    faults = [{"match": link, "outages": [["2.2s", "40s"]]}]
    log = simulate("ieee123", links={"faults": faults, "timeout": "5s", "exchanges": 3})
    assert log.status == "converged"
    assert log.last.cost == pytest.approx(OPTIMUM, rel=1e-3)


def test_unmetered_nodes_are_estimated_from_the_model():
    log = simulate("ieee123", meters__nodes=["60"])
    assert log.status == "converged"
    assert log.violations[-1] < 1e-5
    assert log.last.cost == pytest.approx(OPTIMUM, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_not_chased(seed):
    log = simulate("ieee123", meters__noise_pu=5e-4, links__seed=seed)
    assert log.status == "converged"
    assert len(log.rounds) <= 10
    assert 1e-6 < abs(log.violations[-1]) < 2e-3


@pytest.mark.parametrize("delay_ms", [10, 25, 50, 60, 90, 140])
def test_an_exchange_takes_about_twice_the_delay(delay_ms):
    run = Run(study_of("ieee13", {"links.filter_delay": delay_ms / 1e3}), keep=True)
    moves_ms = [now_ns / 1e6 for now_ns, sent in run.sent["rc1"] if "rc1/setpoints" in sent]
    assert 2 * delay_ms < np.median(np.diff(moves_ms[:6])) <= 2.25 * delay_ms
    assert not any("acts as" in note for note in run.study.notes)


def test_slots_that_lengthen_a_delay_are_not_passed_over_in_silence():
    notes = study_of(
        "ieee13",
        {"links": {"outside_delay": "60ms", "exchanges": 8}, "federation.transport": "endpoints"},
    ).notes
    assert any("a delay of 60 ms acts as 166.7 ms" in note for note in notes)


def test_delays_that_add_up_get_the_slots_of_their_sum():
    twice, once = (
        study_of("ieee13", {"links.faults": faults}).controllers[0].timing
        for faults in ([{"delay": "30ms"}] * 2, [{"delay": "60ms"}])
    )
    assert twice == once != study_of("ieee13", {"links.filter_delay": "30ms"}).controllers[0].timing
