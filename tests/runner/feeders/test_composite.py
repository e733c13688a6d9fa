"""The 4,518-node feeder, against the public models that it is built from."""

from pathlib import Path

import networkx as nx
import pytest
from typer.testing import CliRunner

from support import REFERENCE, SHARED, needs_shared
from voltfed.errors import InputError
from voltfed.opendss.loading import load_model
from voltfed_runner import load_scenario
from voltfed_runner.feeders.cli import app
from voltfed_runner.feeders.composite import SOURCE_BUS, build_4518

SCENARIO = load_scenario("feeder4518")
LOAD_SCALE, REGION_ROOTS = SCENARIO.feeder.load_scale, SCENARIO.regions.roots


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    env = {"VOLTFED_CACHE": str(tmp_path_factory.mktemp("cache"))}
    result = CliRunner().invoke(app, ["fetch", "--from", str(SHARED)], env=env)
    assert result.exit_code == 0, result.exception
    return Path(result.stdout.splitlines()[-1])


def voltages(dss):
    dss.Text.Command(f"set tolerance=1e-8 maxiterations=200 loadmult={LOAD_SCALE}")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def bus(dss, terminal=0):
    return dss.CktElement.BusNames()[terminal].split(".")[0]


@needs_shared
def test_is_a_tree_of_lines_and_single_phase_loads(master):
    dss = load_model(master)
    assert dss.Circuit.NumNodes() == 4518
    kinds = {name.split(".")[0] for name in dss.Circuit.AllElementNames()}
    assert kinds == {"Vsource", "Line", "Load"}
    tree = nx.MultiDiGraph([(bus(dss), bus(dss, 1)) for _ in dss.Lines])
    assert nx.is_arborescence(tree)
    assert tree.in_degree(SOURCE_BUS) == 0
    assert all(load.Phases() == 1 and not load.IsDelta() for load in dss.Loads)
    voltages(dss)
    drawn_kw = sum(dss.CktElement.TotalPowers()[0] for _ in dss.Loads)
    assert drawn_kw == pytest.approx(LOAD_SCALE * sum(load.kW() for load in dss.Loads))


@needs_shared
def test_the_regions_can_cure_the_under_voltage(master):
    dss = load_model(master)
    assert min(voltages(dss).values()) == pytest.approx(0.852, abs=5e-4)
    tree = nx.DiGraph([(bus(dss), bus(dss, 1)) for _ in dss.Lines])
    regions = [nx.descendants(tree, root) | {root} for root in REGION_ROOTS]
    region_of = {name: index for index, region in enumerate(regions) for name in region}
    assert len(region_of) == sum(map(len, regions))
    counts = [0, 0, 0, 0]
    for load in dss.Loads:
        if bus(dss) in region_of:
            counts[region_of[bus(dss)]] += 1
            p_kw, q_kvar = load.kW(), load.kvar()
            load.kW(0.3 * p_kw)
            load.kvar(0.3 * q_kvar)
    assert counts == [357, 222, 310, 153]
    cured = voltages(dss).values()
    assert min(cured) == pytest.approx(0.979, abs=5e-4)
    assert max(cured) <= 1.05


@needs_shared
@pytest.mark.parametrize(("name", "nodes"), [("ieee8500", 3817), ("ckt7", 698)])
def test_each_part_matches_its_public_model_under_the_same_loads(master, name, nodes):
    public = load_model(REFERENCE[name], ["set controlmode=off"])
    base_kv = {}
    for each in public.Circuit.AllBusNames():
        public.Circuit.SetActiveBus(each)
        base_kv[each] = public.Bus.kVBase()
    for element in public.Circuit.AllElementNames():
        public.Circuit.SetActiveElement(element)
        if element.startswith(("Load", "Cap")) or base_kv.get(bus(public, -1), 0) < 1:
            public.CktElement.Enabled(False)
    ours = load_model(master)
    for load in ours.Loads:
        if bus(ours) in base_kv:
            public.Text.Command(
                f"new load.our_{load.Name()} phases=1 bus1={ours.CktElement.BusNames()[0]} "
                f"kv=7.2 kw={load.kW()} kvar={load.kvar()} vminpu=0.6 vmaxpu=1.5"
            )
    expected = {n: v for n, v in voltages(public).items() if base_kv[n.split(".")[0]] < 60}
    assert len(expected) == nodes
    actual = voltages(ours)
    assert max(abs(actual[node] - v_pu) for node, v_pu in expected.items()) < 2e-5


@needs_shared
def test_a_built_feeder_is_found_again(master, monkeypatch):
    monkeypatch.setenv("VOLTFED_CACHE", str(master.parents[1]))
    written = master.stat().st_mtime_ns
    assert build_4518() == master
    assert master.stat().st_mtime_ns == written


def test_missing_sources_and_a_taken_folder_are_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTFED_CACHE", str(tmp_path / "cache"))
    with pytest.raises(InputError, match="voltfed feeders fetch"):
        build_4518()
    (tmp_path / "master.dss").write_text("new circuit.mine\n")
    with pytest.raises(InputError, match="is another model"):
        build_4518(out_dir=tmp_path)
