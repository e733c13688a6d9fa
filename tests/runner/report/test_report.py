"""report.html, as a browser would parse it."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

from results_support import feed, make_info, started, voltages, write_run
from voltfed.parties.records import RoundRecord
from voltfed_runner.report import geometry, write_report
from voltfed_runner.report.history import MAX_POINTS, binned, read_history
from voltfed_runner.results.folder import mark_failed
from voltfed_runner.results.reader import load_results
from voltfed_runner.scenario.output import Output

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


class Page(HTMLParser):
    """The text by tag, and the text in each plot by its title."""

    def __init__(self, out):
        super().__init__()
        self.text, self.plots, self.tag = {}, {}, None
        self.feed((out / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tag, attrs = tag, dict(attrs)
        assert tag not in ("script", "link", "iframe")
        assert "href" not in attrs
        if "src" in attrs:
            kind, _, data = attrs["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            self.plots[attrs["alt"]] = "".join(ElementTree.XML(base64.b64decode(data)).itertext())

    def handle_data(self, data):
        if data.strip():
            self.text.setdefault(self.tag, []).append(data)


def test_a_snapshot_with_awkward_names_and_a_users_matplotlibrc(tmp_path):
    buses = tuple(f"$\\x{bus}^$<b>東\x01" for bus in range(12))
    nodes = tuple(f"{bus}.1" for bus in buses)
    info = make_info(feeder="<script>alert(1)</script>", buses=buses, nodes=nodes)
    with mpl.rc_context({"text.usetex": True}):
        page = Page(write_run(tmp_path, info, Output()))
        assert mpl.rcParams["text.usetex"]
    assert page.text["h1"] == ["Converged in 3 rounds: every node is within the limits."]
    assert list(page.plots) == ["Feeder map", "Voltage against distance", "Convergence"]
    assert "rc1: $\\x4^$<b>東?" in page.plots["Feeder map"]
    assert "Before control" in page.plots["Voltage against distance"]
    assert page.text["p"][0].startswith("<script>alert(1)</script>")
    assert "b" not in page.text
    cells = page.text["td"]
    row = cells.index(nodes[10])
    assert cells[row + 1 : row + 6] == ["rc2", "lower", "0.90000", "0.95000", "100.0"]


def test_a_series_without_coordinates(tmp_path):
    info = make_info(steps=8, xy=False)
    page = Page(write_run(tmp_path, info, Output(), "infeasible", v_limits_pu=(0.96, 1.05)))
    assert page.text["h1"] == ["Infeasible: 2 of 12 nodes are outside the limits in 8 of 8 steps."]
    assert {"Voltage over time", "Curtailment, losses and taps"} < set(page.plots)
    assert {"Nodes outside the limits", "Binding nodes"} < set(page.text["h2"])
    figures = dict(zip(page.text["dt"], page.text["dd"], strict=True))
    assert [figures[k] for k in ("Curtailed", "Losses", "Tap operations")] == [
        "4 kWh",
        "12 kWh",
        "4",
    ]
    assert any(text.startswith("A schematic") for text in page.text["p"])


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
    assert ("Voltage against distance" in page.plots) == bool(solved)


@pytest.mark.parametrize("steps", [None, 0, 6])
def test_a_killed_run_from_its_files_alone(tmp_path, steps):
    if steps is not None:
        info = make_info(steps=20)
        feed(started(tmp_path, info), info, range(steps))
    mark_failed(tmp_path, "the grid was killed")
    assert write_report(tmp_path) == tmp_path / "report.html"
    page = Page(tmp_path)
    assert page.text["p"][0] == "the grid was killed"
    assert ("Voltage over time" in page.plots) == bool(steps)


def test_a_large_feeder_gives_a_small_page(tmp_path):
    write_run(tmp_path, make_info(8500), Output())
    assert (tmp_path / "report.html").stat().st_size < 600_000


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
