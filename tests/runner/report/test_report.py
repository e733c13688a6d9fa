"""What report.html holds. test_explorer.py drives it."""

import base64
import json
import zlib
from html.parser import HTMLParser

import numpy as np
import pytest

from results_support import feed, make_info, started, voltages, write_run
from voltfed.parties.records import RoundRecord
from voltfed_runner.report import frames, geometry, write_report
from voltfed_runner.report.history import MAX_POINTS, binned, read_history
from voltfed_runner.results.folder import mark_failed
from voltfed_runner.results.reader import load_results
from voltfed_runner.scenario.output import Output

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


class Page(HTMLParser):
    """The text by tag, and the data that the scripts show."""

    def __init__(self, out):
        super().__init__()
        self.text, self.tag = {}, None
        self.feed((out / "report.html").read_text(encoding="utf-8"))
        packed, _plotly, _own = self.text["script"]
        self.data = json.loads(zlib.decompress(base64.b64decode(packed)))
        self.plots = {chart["title"]: chart for chart in self.data["charts"]}
        self.tables = {
            table["title"]: dict(zip(table["header"], table["columns"], strict=True))
            for table in self.data["tables"]
        }

    def handle_starttag(self, tag, attrs):
        self.tag = tag
        assert not {"href", "src"} & dict(attrs).keys()
        if tag == "header":
            self.tone = dict(attrs)["class"]

    def handle_data(self, data):
        if data.strip():
            self.text.setdefault(self.tag, []).append(data)


def test_a_snapshot_with_awkward_names(tmp_path):
    buses = tuple(f"$\\x{bus}^$</script><b>東\x01" for bus in range(12))
    nodes = tuple(f"{bus}.1" for bus in buses)
    info = make_info(feeder="<script>alert(1)</script>", buses=buses, nodes=nodes)
    page = Page(write_run(tmp_path, info, Output()))
    assert page.text["h1"] == ["Converged in 3 rounds: every node is within the limits."]
    assert page.text["p"][:2] == ["4 kW of load is shed.", "2 kW of generation is curtailed."]
    assert page.text["p"][2].startswith("<script>alert(1)</script>")
    assert "b" not in page.text
    assert [column[0] for column in page.tables["Nodes"].values()] == pytest.approx(
        [nodes[10], "rc2", 0.9, 0.95, 0, 100]
    )


@pytest.mark.parametrize(
    ("load_kw", "changes", "tone"),
    [(-10, {}, "good"), (-9, {}, "poor"), (-10, {"unserved_kw": 0.01}, "poor")],
)
def test_the_verdict_is_green_only_if_nobody_lost_supply(tmp_path, load_kw, changes, tone):
    setpoints = np.array([[load_kw, -1.0], [8.0, 1.0], [-5.0, 0.0]])
    out = write_run(tmp_path, make_info(), Output(), setpoints=setpoints, **changes)
    assert Page(out).tone == tone


def test_a_series_without_coordinates(tmp_path):
    info = make_info(steps=8, xy=False)
    page = Page(write_run(tmp_path, info, Output(), "infeasible", v_limits_pu=(0.96, 1.05)))
    assert page.text["h1"] == ["Infeasible: 2 of 12 nodes are outside the limits in 8 of 8 steps."]
    assert [line["y"] for line in page.plots["Power given up, kW"]["lines"]] == [
        [kw] * 8 for kw in (2, 4, 0)
    ]
    assert page.tables["Nodes"]["Steps outside"][:3] == [8, 8, 0]
    figures = dict(zip(page.text["dt"], page.text["dd"], strict=True))
    assert [figures[k] for k in ("Curtailed", "Losses", "Tap operations")] == [
        "4 kWh",
        "12 kWh",
        "4",
    ]
    assert not page.data["geographic"]


@pytest.mark.parametrize("solved", [0, 1])
def test_a_run_that_diverged(tmp_path, solved):
    info = make_info()
    writer = started(tmp_path, info, Output())
    for k in range(2):
        v_pu = voltages(info, 0, 0) if k < solved else np.full(12, np.nan)
        writer.round(RoundRecord(k + 1, 0, float(k), v_pu, 0.0))
    writer.fail("the power flow <diverged>")
    page = Page(tmp_path)
    assert page.text["h1"] == ["Failed after 2 rounds."]
    assert page.text["p"][0] == "the power flow <diverged>"
    assert ("v_pu" in page.data["layers"]) == bool(solved)


@pytest.mark.parametrize("steps", [None, 0, 6])
def test_a_killed_run_from_its_files_alone(tmp_path, steps):
    if steps is not None:
        info = make_info(steps=20)
        feed(started(tmp_path, info), info, range(steps))
    mark_failed(tmp_path, "the grid was killed")
    assert write_report(tmp_path) == tmp_path / "report.html"
    page = Page(tmp_path)
    assert page.text["p"][0] == "the grid was killed"
    assert ("Voltage over time, pu" in page.plots) == bool(steps)


def test_a_long_run_is_shown_by_its_worst_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "MOST_VALUES", 1000)
    info = make_info(94, steps=100)
    writer = started(tmp_path, info, Output())
    feed(writer, info, range(37), every=99)
    feed(writer, info, [37], every=99, v_pu=np.full(94, 0.9))
    feed(writer, info, range(38, 100), every=99)
    writer.finish("completed")
    data = Page(tmp_path).data
    assert data["layers"]["v_pu"]["shape"] == [10, 94]
    assert data["frames"]["numbers"][data["frames"]["first"]] == 37


def test_binning_hides_no_extreme():
    values = np.random.default_rng(1).normal(size=35_041)
    bins = binned(({"v": chunk} for chunk in np.array_split(values, 97)), len(values))
    groups = np.split(values, range(bins.width, len(values), bins.width))
    assert len(groups) <= MAX_POINTS
    np.testing.assert_array_equal(bins.low["v"], [group.min() for group in groups])
    np.testing.assert_array_equal(bins.high["v"], [group.max() for group in groups])
    np.testing.assert_allclose(bins.total["v"], [group.sum() for group in groups], atol=1e-12)


def test_convergence_is_that_of_the_step_with_most_rounds(tmp_path):
    info = make_info(steps=9)
    writer = started(tmp_path, info)
    feed(writer, info, range(6))
    writer.round(RoundRecord(99, 6, 5400.0, voltages(info, 6, 0), 0.0))
    feed(writer, info, [6], rounds=4)
    feed(writer, info, [7, 8])
    writer.finish("completed")
    history = read_history(load_results(tmp_path))
    assert (history.rounds_time_s, list(history.rounds.low["round"])) == (5400, [99, 19, 20, 21])


def test_every_bus_has_a_place():
    parent = make_info(200).bus_parent
    unknown = np.full(200, np.nan)
    for x in (unknown, np.zeros(200)):
        xy, geographic = geometry.positions({"parent": parent, "x": x, "y": x})
        assert not geographic
        assert len(np.unique(xy, axis=0)) == 200
    x = np.array([np.nan, 1, np.nan, 3])
    xy, geographic = geometry.positions({"parent": np.array([-1, 0, 1, 1]), "x": x, "y": x})
    assert (geographic, xy[:, 0].tolist()) == (True, [1, 1, 1, 3])


def test_a_year_is_binned_in_whole_days():
    bins = binned([{"v": np.arange(35_040) % 96}], 35_040, rows_a_day=96)
    assert (bins.width, set(bins.high["v"]), len(bins.high["v"])) == (96, {95}, 365)
