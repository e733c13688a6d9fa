"""Voltages from phase to neutral, against what the loads see in plain OpenDSS."""

import numpy as np
import pytest

from federation_support import federated
from harness import simulate
from oracle import Plain
from voltfed_runner import load_results, run
from voltfed_runner.feeders.bundled import bundled_feeders

STREET = bundled_feeders()["street"]
BASE_V = 400 / 3**0.5


def across_loads(dss):
    """In pu, by the name of each load's phase node."""
    found = {}
    for _ in dss.Loads:
        phase, neutral = np.array(dss.CktElement.Voltages()).view(complex)
        found[dss.CktElement.BusNames()[0].rpartition(".")[0]] = abs(phase - neutral) / BASE_V
    return found


@pytest.mark.parametrize(
    "earthing",
    [[], ["batchedit reactor.earth\\d enabled=no"], ["batchedit reactor..* enabled=no"]],
    ids=["multiple", "single", "isolated"],
)
def test_limits_apply_from_phase_to_neutral(earthing):
    log = simulate(STREET, feeder__commands=earthing, control__method="none")
    plain = Plain(STREET, earthing)
    plain.dss.Solution.Solve()
    ours, theirs = dict(zip(log.info.nodes, log.last.v_pu, strict=True)), across_loads(plain.dss)
    assert {node: ours[node] for node in theirs} == pytest.approx(theirs, abs=1e-6)
    assert not any(node.endswith(".4") for node in ours)
    assert np.nanmax(log.last.v_neutral_pu) > 0.01


def test_a_neutral_need_not_be_conductor_four(tmp_path):
    master = tmp_path / "spur.dss"
    master.write_text(
        "new circuit.c basekv=0.4 bus1=s\n"
        "new line.spur phases=2 bus1=s.1.0 bus2=h.1.2 rmatrix=[.3 | 0 .3] xmatrix=[.1 | 0 .1]\n"
        "new load.h phases=1 bus1=h.1.2 kv=0.23 kw=5 vminpu=0.7\n"
    )
    log, plain = simulate(master, control__method="none"), Plain(master)
    plain.dss.Solution.Solve()
    assert log.info.nodes == ("s.1", "s.2", "s.3", "h.1")
    assert log.last.v_pu[3] == pytest.approx(across_loads(plain.dss)["h.1"], abs=1e-6)


@pytest.mark.parametrize("in_process", [True, False])
def test_the_street_is_held_within_limits_at_its_houses(tmp_path, in_process):
    overrides = {"time.step": "4h", "output.report": False}
    if in_process:
        results = run("street", tmp_path / "out", overrides=overrides, in_process=True)
    else:
        federated("street", tmp_path / "out", overrides)
        results = load_results(tmp_path / "out")
    plain, powers = (
        Plain(STREET, ["set mode=daily stepsize=4h number=1"]),
        results.setpoints_frame(),
    )
    highest = []
    for time_s, ours in results.voltages_frame().iterrows():
        for name in results.devices:
            p_kw, q_kvar = (powers.loc[time_s, (part, name)] for part in ("p_kw", "q_kvar"))
            unit = plain.dss.to_altdss().PVSystem[name.partition(".")[2]]
            unit.edit(pctPmpp=100 * p_kw / unit.Pmpp, kvar=q_kvar)
        plain.dss.Solution.Solve()
        theirs = across_loads(plain.dss)
        assert ours[list(theirs)].to_dict() == pytest.approx(theirs, abs=1e-6)
        highest.append(max(theirs.values()))
    assert max(highest) == pytest.approx(1.08, abs=1e-4)
