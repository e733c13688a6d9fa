"""The reproduction's numerics, each against something that shares no arithmetic with it."""

import numpy as np
import pytest

from voltfed.errors import InputError
from voltfed_runner.assembly import Study
from voltfed_runner.reproduce.dense import DenseLinearControl
from voltfed_runner.reproduce.lemma import voltage_errors
from voltfed_runner.reproduce.runs import IEEE123, Run, Runs, replay
from voltfed_runner.reproduce.sdp import ieee37_as_wye
from voltfed_runner.reproduce.theorem import Jacobians, contraction_rate, least_rho
from voltfed_runner.reproduce.timing import timing
from voltfed_runner.scenario.loading import load_scenario


def small_feeder(folder, mutual, scale, **control):
    """A synthetic fork with a switch, a single-phase lateral and a three-phase load."""
    r, x = 0.4 * mutual, 0.8 * mutual
    master = folder / "master.dss"
    master.write_text(f"""
        new circuit.fork bus1=s basekv=4.16 pu=1.04 z1=[0 1e-6] z0=[0 1e-6]
        new linecode.three nphases=3 rmatrix=[.4|{r} .4|{r} {r} .4] xmatrix=[.8|{x} .8|{x} {x} .8]
        more cmatrix=[900|0 900|0 0 900]
        new line.sa bus1=s bus2=a linecode=three length=1
        new line.ab bus1=a bus2=b r1=1e-5 r0=1e-5 x1=0 x0=0 c1=0 c0=0
        new line.bc bus1=b bus2=c linecode=three length=0.7
        new line.ad bus1=a.2 bus2=d.2 phases=1 rmatrix=[.5] xmatrix=[.5] cmatrix=[0]
        new load.c bus1=c kv=4.16 kw=600 kvar=300
        new load.c1 bus1=c.1 phases=1 kv=2.4 kw=90 kvar=40
        new load.d bus1=d.2 phases=1 kv=2.4 kw=200 kvar=90
        set voltagebases=[4.16]
        calcvoltagebases
    """)
    feeder = {"master": str(master), "constant_power": True, "load_scale": scale}
    return Study(load_scenario({"feeder": feeder, "regions": {"count": 0}, "control": control}))


@pytest.mark.parametrize("voltages", ["model", "measured"])
def test_dense_control_takes_the_hierarchys_steps(voltages):
    run = Runs([IEEE123], 60).primal_dual(IEEE123, "linear", voltages)
    study = IEEE123.study()
    dense = DenseLinearControl(study)
    assert len(run.path) == 60 and run.last.cost > 1000
    for setpoints in run.path:
        np.testing.assert_allclose(dense.setpoints, setpoints, atol=1e-4)
        v_squared = replay(study, dense.setpoints) ** 2
        dense.step(v_squared if voltages == "measured" else None)


def test_dense_control_with_regularised_duals_and_a_three_phase_device(tmp_path):
    control = {"method": "primal-dual", "gradient": "linear", "voltages": "model", "stop_kw": 0}
    control |= {"step_primal": 0.02, "step_dual": 0.01, "epsilon": 2.0, "max_rounds": 40}
    run = Run(small_feeder(tmp_path, 0.3, 1.5, **control))
    dense = DenseLinearControl(small_feeder(tmp_path, 0.3, 1.5, **control))
    for _ in range(39):
        dense.step()
    assert run.last.cost > 100
    np.testing.assert_allclose(dense.setpoints, run.last.setpoints, atol=1e-8)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"control": {"method": "primal-dual"}}, "step_primal"),
        ({"feeder.delta_loads": True}, "load.s35a is not one"),
        ({"feeder.pv": [{"bus": "114", "kw": 50.0}], "devices": [{"match": "pv*"}]}, "boxes"),
    ],
)
def test_dense_control_refuses_what_it_cannot_model(overrides, message):
    with pytest.raises(InputError, match=message):
        DenseLinearControl(IEEE123.study(overrides))


def test_timing_rows_add_up():
    (table,) = timing(Runs([IEEE123], 30), IEEE123).tables
    assert [len(row) for row in table.rows] == [len(table.columns)] * 3
    for _, _, *regions, all_regions, centre, grid, total in table.rows:
        assert sum(s or 0 for s in regions) == pytest.approx(all_regions or 0)
        assert (all_regions or 0) + centre + grid == pytest.approx(total)


def test_lemma_is_exact_for_its_model_and_near_opendss():
    errors = voltage_errors(IEEE123.study())
    np.testing.assert_allclose(errors.lemma, errors.intermediate, atol=1e-10)
    assert abs(errors.as_printed - errors.intermediate).max() > 1e-5
    assert abs(errors.lemma - errors.opendss).max() < 0.3 * errors.opendss.max()


def test_lemma_is_exact_in_opendss_where_phases_are_not_coupled(tmp_path):
    study = small_feeder(tmp_path, 0.0, 1.5)
    charging = study.feeder.no_load_pu[study.monitors.node]
    errors = voltage_errors(study)
    assert errors.opendss.max() > 0.01
    assert abs(errors.lemma - errors.opendss).max() < 1.5 * np.ptp(abs(charging) ** 2)


def test_jacobians_against_finite_differences():
    study = IEEE123.study()
    point = 0.8 * study.plant.fleet.state.preferred
    found = Jacobians(study).at(point)
    nudges = 0.5 * np.eye(point.size).reshape(-1, *point.shape)
    slopes = np.array(
        [replay(study, point + d) ** 2 - replay(study, point - d) ** 2 for d in nudges]
    )
    error = {k: np.linalg.norm(v - slopes.T) / np.linalg.norm(slopes) for k, v in found.items()}
    assert error["exact"] < 1e-3
    assert 0.1 < error["linear"] < 0.2 and 0.1 < error["improved"] < 0.2
    assert not np.array_equal(found["linear"], found["improved"])


def test_rates():
    assert contraction_rate(7 * 0.98 ** np.arange(200)) == pytest.approx(0.98)
    # With no coupling, the primal step alone sets the rate.
    assert least_rho(0.1, 1.0, lipschitz=0, error=0) == pytest.approx(0.8)
    assert 0.8 < least_rho(0.1, 1.0, 0.1, 0) < least_rho(0.1, 1.0, 0.1, 0.05) < 1


def test_ieee37_as_wye_keeps_its_load():
    study = ieee37_as_wye().study({"feeder.load_scale": 1.0})
    assert -study.plant.nominal.sum(axis=0) == pytest.approx([2457, 1201])  # As published.
    legs = study.feeder.injections
    assert study.feeder.nodes[legs.leg_from[legs.names.index("load.s701c")]] == "701.3"
    assert (legs.leg_to == -1).all() and len(study.monitors.names) == 3 * 36


def test_relaxation_finds_the_optimum_where_phases_are_not_coupled(tmp_path):
    pytest.importorskip("cvxpy")
    from voltfed_runner.reproduce.relaxation import solve_relaxation

    best = Run(small_feeder(tmp_path, 0.0, 1.5)).last
    study = small_feeder(tmp_path, 0.0, 1.5)
    relaxed = solve_relaxation(study)
    assert best.cost > 1000 and relaxed.cost == pytest.approx(best.cost, rel=1e-3)
    np.testing.assert_allclose(replay(study, relaxed.setpoints), relaxed.v_pu, atol=2e-5)


@pytest.mark.parametrize("scale", [0.5, 1.5])
def test_relaxation_is_a_power_flow_just_when_its_rank_is_one(tmp_path, scale):
    pytest.importorskip("cvxpy")
    from voltfed_runner.reproduce.relaxation import solve_relaxation

    best = Run(small_feeder(tmp_path, 0.3, scale)).last
    study = small_feeder(tmp_path, 0.3, scale)
    relaxed = solve_relaxation(study)
    miss_pu = abs(replay(study, relaxed.setpoints) - relaxed.v_pu).max()
    assert relaxed.cost <= best.cost + 1e-3 and relaxed.v_pu.min() > 0.9498
    binding = best.cost > 0
    assert binding == (scale > 1) == (relaxed.rank_gap > 1e-5) == (miss_pu > 1e-5)


@pytest.mark.parametrize("name", ["ieee123", "feeder4518"])
def test_the_papers_scenarios_differ_from_the_defaults_in_their_control_alone(name):
    ours, papers = (
        load_scenario(n).model_dump(exclude={"control"}) for n in (name, name + "-paper")
    )
    assert ours == papers
