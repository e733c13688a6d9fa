"""Synthetic feeders, solved by OpenDSS and not by the sweep that sized them."""

import networkx as nx
import numpy as np
import pytest

from voltfed.errors import InputError
from voltfed.opendss.loading import load_model
from voltfed_runner.feeders.synthetic import write_synthetic


def voltages(dss, load_scale):
    dss.Text.Command(f"set tolerance=1e-9 loadmult={load_scale}")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return np.array(dss.Circuit.AllBusMagPu())


@pytest.mark.parametrize(
    ("nodes", "seed"), [*((50, seed) for seed in range(8)), (100, 0), (101, 1), (10_000, 0)]
)
def test_is_radial_with_an_under_voltage_that_curtailment_fixes(tmp_path, nodes, seed):
    dss = load_model(write_synthetic(nodes, tmp_path, seed))
    assert dss.Circuit.NumNodes() == nodes
    kinds = {name.split(".")[0] for name in dss.Circuit.AllElementNames()}
    assert kinds == {"Vsource", "Line", "Load"}
    assert all(load.Phases() == 1 and not load.IsDelta() for load in dss.Loads)
    ends = [(line.Bus1().split(".")[0], line.Bus2().split(".")[0]) for line in dss.Lines]
    assert nx.is_tree(nx.MultiGraph(ends))

    full = voltages(dss, 1.0)
    assert full.min() == pytest.approx(0.91, abs=1e-5)
    drawn_kw = sum(dss.CktElement.TotalPowers()[0] for _ in dss.Loads)
    assert drawn_kw == pytest.approx(sum(load.kW() for load in dss.Loads))
    cut = voltages(dss, 0.3)
    assert cut.min() > 1.0
    assert max(full.max(), cut.max()) <= 1.05


def test_sizes_are_statistically_alike(tmp_path):
    def statistics(nodes):
        dss = load_model(write_synthetic(nodes, tmp_path / str(nodes)))
        total_kw = sum(load.kW() for load in dss.Loads)
        return np.array([dss.Circuit.NumBuses(), dss.Loads.Count(), total_kw]) / nodes

    assert statistics(1000) == pytest.approx(statistics(5000), rel=0.1)


def test_the_seed_decides_the_feeder(tmp_path):
    def commands(folder, seed):
        return write_synthetic(100, tmp_path / folder, seed).read_text().splitlines()[1:]

    assert commands("a", 1) == commands("a", 1) == commands("b", 1) != commands("c", 2)


def test_no_other_model_is_written_over(tmp_path):
    master = write_synthetic(100, tmp_path, seed=1)
    for content in (master.read_text(), "new circuit.mine\n"):
        master.write_text(content)
        with pytest.raises(InputError, match="is another model"):
            write_synthetic(100, tmp_path, seed=2)
        assert master.read_text() == content


def test_too_few_nodes_are_refused(tmp_path):
    with pytest.raises(InputError, match="at least 50 nodes, not 3"):
        write_synthetic(3, tmp_path)
