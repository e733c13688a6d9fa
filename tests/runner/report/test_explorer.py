"""report.html, as a user drives it in Chromium."""

import numpy as np
import pytest

from browser import chromium, report_page
from results_support import make_info, started, write_run
from voltfed.parties.records import RoundRecord
from voltfed_runner import run
from voltfed_runner.scenario.output import Output

expect = pytest.importorskip("playwright.sync_api").expect

ODD = "<img/src=x/onerror=alert(1)>"
MODEL = f"""
new circuit.village basekv=11 bus1=source
new loadshape.day npts=4 interval=1 mult=[0.2 0.5 1 0.6]
new line.first bus1=source bus2=<b> r1=0.9 x1=1.6 r0=1.8 x0=3.2
new line.second bus1=<b> bus2=end r1=1.4 x1=2.2 r0=2.8 x0=4.4
new line.spur bus1=<b> bus2="{ODD}" r1=1 x1=1 r0=2 x0=2
new load.town bus1=end kv=11 kw=2100 kvar=600 daily=day
new load.<i>mill bus1=<b> kv=11 kw=300 kvar=100 daily=day
new load.farm bus1="{ODD}" kv=11 kw=100 kvar=30
set voltagebases=[11]
calcvoltagebases
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


@pytest.fixture(scope="module")
def day(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    (folder / "village.dss").write_text(MODEL)
    overrides = {
        "time": {"duration": "4h", "step": "1h", "shapes": "daily"},
        "events": [{"at": "3h", "action": "open", "match": "line.spur"}],
    }
    results = run(folder / "village.dss", folder / "out", overrides=overrides)
    with report_page(browser, results.folder) as page:
        yield page, results


def place(page, bus):
    """Of a bus on the map, in the window's pixels."""
    return page.evaluate(
        """(bus) => {
            const map = document.getElementById("map"), { xaxis, yaxis } = map._fullLayout;
            const { x, y } = map.data.at(-1), box = map.getBoundingClientRect();
            return [box.x + xaxis._offset + xaxis.d2p(x[bus]),
                    box.y + yaxis._offset + yaxis.d2p(y[bus])];
        }""",
        bus,
    )


def find(page, text):
    page.fill("#search", text)
    page.keyboard.press("Enter")


def test_search_finds_a_bus_and_a_device_whose_names_look_like_markup(day):
    page, _ = day
    page.fill("#search", "<b")
    expect(page.locator("#matches button")).to_have_text(["<b>", "<b>.1", "<b>.2", "<b>.3"])
    find(page, "TOWN")
    expect(page.locator("#name")).to_contain_text("Bus end")
    find(page, "mill")
    expect(page.locator("#name")).to_contain_text("Bus <b>, in")
    expect(page.locator("#node-series .legendtext").first).to_have_text("<b>.1")
    expect(page.locator("#device-series .legendtext").first).to_have_text("load.<i>mill, kW")
    page.select_option("#colour", "region")
    expect(page.locator("#map .legend")).to_contain_text(ODD)
    page.select_option("#colour", "voltage")
    assert page.locator("body b, body i, body img").count() == 0
    page.fill("#search", "nowhere")
    expect(page.locator("#matches")).to_have_text("Nothing matches.")
    page.fill("#search", "")


def test_the_slider_shows_each_steps_stored_values(day):
    page, results = day
    find(page, "end")
    for step, v_pu in enumerate(results.voltages_frame()["end.1"]):
        page.fill("#slider", str(step))
        expect(page.locator("#moment")).to_have_text(f"0{step}:00 (step {step})")
        expect(page.locator("#facts")).to_contain_text(f"end.1: {round(v_pu, 5):.4f} pu")
    find(page, "farm")
    expect(page.locator("#facts")).to_contain_text(f"{ODD}.1: dead")
    expect(page.locator("#facts")).to_contain_text("load.farm: dead")
    assert page.locator("header").get_attribute("class") == "poor"


def test_hover_names_a_bus_and_a_click_gives_its_series(day):
    page, results = day
    page.fill("#slider", "0")
    page.locator("#map [data-title='Autoscale']").click()
    page.mouse.move(*place(page, 1))
    v_pu = results.voltages_frame()["<b>.2"]
    expect(page.locator("#tip")).to_contain_text(f"<b>.2: {v_pu.iloc[0]:.4f} pu")
    expect(page.locator("#tip")).to_contain_text("load.<i>mill: -60 kW, -20 kvar")
    page.mouse.click(*place(page, 1))
    expect(page.locator("#name")).to_contain_text("Bus <b>")
    drawn = page.evaluate("document.getElementById('node-series').data[1].y")
    assert drawn == pytest.approx(list(v_pu), abs=1e-5)


def test_the_wheel_zooms_and_the_slider_keeps_that(day):
    page, _ = day
    width = "(([a, b]) => b - a)(document.getElementById('map')._fullLayout.xaxis.range)"
    page.locator("#map [data-title='Autoscale']").click()
    whole = page.evaluate(width)
    page.mouse.move(*place(page, 1))
    page.mouse.wheel(0, -300)
    # The page's policy forbids the eval that wait_for_function polls with.
    expect(page.locator("#map")).to_have_js_property("layout.xaxis.autorange", False)
    zoomed = page.evaluate(width)
    page.fill("#slider", "2")
    assert page.evaluate(width) == zoomed < whole


def test_a_table_sorts_and_filters_all_its_rows(browser, tmp_path):
    results = run("ieee123", tmp_path, overrides={"output.explain": False})
    nodes = results.nodes_frame()
    with report_page(browser, tmp_path) as page:
        table = page.get_by_label("Nodes", exact=True)
        expect(table).to_contain_text(f"12 of {len(nodes)} rows")
        for name in (nodes["v_before_pu"].idxmin(), nodes["v_before_pu"].idxmax()):
            table.get_by_text("Before, pu").click()
            expect(table.locator("td").first).to_have_text(name)
        table.get_by_label("Filter").fill("rc2 .3")
        wanted = nodes.index[(nodes["area"] == "rc2") & nodes.index.str.endswith(".3")]
        table.get_by_text("Show more").click()
        assert sorted(table.locator("td button").all_inner_texts()) == sorted(wanted)

        page.get_by_text("Duals by round").scroll_into_view_if_needed()
        duals = page.locator("#charts .plot").first
        expect(duals.locator(".legendtext").first).to_have_text("114.1, lower")
        stored = results.round_duals_frame()["dual_lower"]["114.1"]
        assert duals.evaluate("plot => plot.data[0].y") == pytest.approx(list(stored))
        assert stored.iloc[0] == 0
        assert stored.iloc[-1] == pytest.approx(nodes["dual_lower"]["114.1"], rel=1e-2)
        profile = page.evaluate("document.getElementById('profile').data[0].x")
        assert profile == pytest.approx(list(nodes["distance_km"]))


def test_runs_that_stored_little_still_open(browser, tmp_path):
    write_run(tmp_path / "bare", make_info(steps=8, xy=False), Output(record=()))
    with report_page(browser, tmp_path / "bare") as page:
        expect(page.locator("#moment")).to_have_text("Each node's highest of the run")
        expect(page.locator("#map-about")).to_contain_text("A schematic")
    writer = started(tmp_path / "diverged", make_info(), Output())
    writer.round(RoundRecord(1, 0, 0.0, np.full(12, np.nan), 0.0))
    writer.fail("the power flow diverged")
    with report_page(browser, tmp_path / "diverged") as page:
        expect(page.locator("h1")).to_have_text("Failed after 1 round.")
        expect(page.locator("#explorer")).to_be_hidden()
