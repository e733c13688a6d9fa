"""The named topics at the regions' roots, under both methods."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

from harness import Log, study_of
from oracle import PAPER_CASE, Plain
from voltfed.parties.roles import controller_for
from voltfed.transport.in_process import Scheduler
from voltfed_runner.feeders.bundled import bundled_feeders

METHODS = {
    "newton": {},
    "newton, linear": {"control__gradient": "linear"},
    "primal-dual, linear": {"control__method": "primal-dual", "control__gradient": "linear"},
}
ROOTS = {"rc1": "18", "rc2": "72", "rc3": "97"}


def published(source, **changes):
    """The run's log, its topics by key, and the last values of each by their names."""
    study, log, last = study_of(source, **changes), Log(), {}
    parties = [study.grid(log), *map(controller_for, study.controllers)]
    scheduler = Scheduler(parties)
    while scheduler.wake_ns is not None:
        for packet in scheduler.step().values():
            last |= packet
    topics = {topic.key: topic for party in parties for topic in party.publishes}
    named = {k: t for k, t in topics.items() if len(t.names) and k in last}
    return log, topics, {k: dict(zip(t.names, last[k], strict=True)) for k, t in named.items()}


@cache
def paper_case(method):
    return published("ieee123", **METHODS[method])


def field(values, name):
    return np.array([value for key, value in values.items() if key.endswith(f":{name}")])


def test_the_price_at_a_root_is_what_one_more_kw_or_kvar_there_costs():
    log, _, last = paper_case("newton")
    for name, powers in (("p", "kw={} kvar=0"), ("q", "kw=0 kvar={}")):
        probe = f"new load.probe bus1=97.3 phases=1 kv=2.4 vminpu=0.5 {powers.replace('{}', '0.5')}"
        devices = [{"match": "load.s*", "in_regions_only": True, "min_fraction": 0.3}]
        loaded, _, _ = published("ieee123", feeder__commands=[probe], devices=devices)
        cost = loaded.last.cost - log.last.cost  # The case doubles every load.
        assert last["cc/rc3/duals"][f"97.3:{name}"] == approx(cost, rel=0.02)


@pytest.mark.parametrize("gradient", ["exact", "linear"])
def test_both_methods_publish_the_same_at_their_optimum(gradient):
    paper = {"method": "primal-dual", "stop_kw": 1e-7}
    ours, theirs = (
        published("ieee13", control=table | {"gradient": gradient}, limits__v_min=0.94)[2]
        for table in ({}, paper)
    )
    for key in ("cc/rc1/duals", "rc1/boundary", "cc/rc2/duals", "rc2/boundary"):
        values, expected = (
            {name: x for name, x in each[key].items() if ":" in name} for each in (ours, theirs)
        )
        assert values == approx(expected, rel=5e-3, abs=0.5), key


@pytest.mark.parametrize("method", ["newton, linear", "primal-dual, linear"])
def test_with_the_linear_gradient_the_sums_are_the_plain_sums_of_each_phase(method):
    _, _, last = paper_case(method)
    duals = last["rc3/duals"]
    for phase in "123":
        upper, lower = (
            sum(value for name, value in duals.items() if name.endswith(f".{phase}:{side}"))
            for side in ("upper", "lower")
        )
        assert last["rc3/boundary"][f"97.{phase}:dual_sum"] == approx(
            upper - lower, rel=1e-3, abs=50
        )
    assert field(last["rc3/boundary"], "dual_sum").min() < -1e4


def test_the_voltage_and_the_flow_are_those_of_the_named_line_in_opendss():
    log, topics, last = paper_case("newton")
    plain = Plain(bundled_feeders()["ieee123"], PAPER_CASE).hold(log.info.devices)
    for rc, bus in ROOTS.items():
        v_pu = plain.solve([f"{bus}.{phase}" for phase in "123"], log.last.setpoints)
        (line,) = set(topics[f"{rc}/boundary"].lines)
        plain.dss.Circuit.SetActiveElement(line)
        sent_back = np.array(plain.dss.CktElement.Powers()[6:])
        assert field(last[f"{rc}/boundary"], "v_pu") == approx(v_pu, abs=1e-6)
        assert field(last[f"{rc}/boundary"], "p") == approx(-sent_back[::2], abs=0.01)
        assert field(last[f"{rc}/boundary"], "q") == approx(-sent_back[1::2], abs=0.01)


def test_each_flow_names_its_line():
    _, topics, last = paper_case("newton")
    nodes = [name.removesuffix(":p") for name in last["grid/rc3/flows"] if name.endswith(":p")]
    lines = dict(zip(nodes, topics["grid/rc3/flows"].lines, strict=True))
    assert (lines["97.1"], lines["114.1"]) == ("line.l68", "line.l113")
    assert next(iter(topics["grid/cc/flows"].lines)) == ""


def test_a_region_inside_a_region_gets_its_price_from_that_one():
    log, _, last = published("ieee13", regions={"roots": ["632", "671", "684"], "depth": 3})
    prices = dict(zip(log.info.nodes, log.last.prices, strict=True))
    for key, node in (("cc/rc1", "632.1"), ("rc1/rc2", "671.3"), ("rc2/rc3", "684.3")):
        assert last[f"{key}/duals"][f"{node}:p"] == approx(prices[node][0], rel=1e-6)
        assert prices[node][0] > 1
