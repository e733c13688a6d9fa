"""Automatic regions, and what each controller is told."""

import networkx as nx
import numpy as np
import pytest

from harness import study_of
from voltfed.parties.spec import ControllerSpec

TIES = ["new line.tie1 bus1=151 bus2=300 length=0.1", "new line.tie2 bus1=83 bus2=95 length=0.1"]


@pytest.mark.parametrize("commands", [[], TIES], ids=["radial", "meshed"])
@pytest.mark.parametrize("count", [1, 2, 5, 16, 200])
def test_each_region_hangs_from_the_ccs_tree_by_its_root_alone(count, commands):
    study = study_of({"feeder": {"name": "ieee123", "commands": commands}}, regions__count=count)
    graph = nx.Graph(buses for buses in study.feeder.branch_buses if len(buses) == 2)
    assert len(study.roots) == count or (count == 200 and "has room for" in study.notes[-1])
    for k, root in enumerate(study.roots, start=1):
        inside = np.flatnonzero(study.bus_area == k).tolist()
        ((own, outside),) = nx.edge_boundary(graph, inside)
        assert (own, study.bus_area[outside]) == (root, 0)


def test_work_is_balanced():
    study = study_of({"feeder": {"name": "ieee123"}})
    sizes = [len(area.monitors.names) for area, _ in study.areas]
    assert max(sizes) < 0.35 * sum(sizes)


def test_an_rcs_file_holds_its_own_subtree_and_no_more(tmp_path):
    study = study_of("ieee123")
    study.controllers[2].save(tmp_path / "rc2.npz")
    area = ControllerSpec.load(tmp_path / "rc2.npz").area
    assert {node.partition(".")[0] for node in area.nodes} == {str(bus) for bus in range(72, 97)}
    assert area.upstream.nodes == ("72.1", "72.2", "72.3")
    assert (area.y_pu != study.areas[2][0].y_pu).nnz == 0
