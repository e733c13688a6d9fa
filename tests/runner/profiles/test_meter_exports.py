"""Meter data in each layout and quantity gives what the clean file gives, or a message."""

import zipfile
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from meter_support import (
    CLEAN,
    ELEMENTS,
    HALF_HOUR,
    KW,
    LAYOUTS,
    QUANTITIES,
    TIMES,
    as_csv,
    as_workbook,
    by_columns,
    kvar,
    kw,
    shuffled,
)
from voltfed.errors import InputError
from voltfed_runner.assembly.profiles import profile_notes
from voltfed_runner.profiles import delimited, read_profile, read_series, workbook
from voltfed_runner.scenario.profiles import Profile, SeriesFile


@pytest.fixture
def read(tmp_path):
    def read(content, duration_s=7200, step_s=1800, **options):
        path = tmp_path / "meters.csv"
        if isinstance(content, list):
            content = as_csv(content)
        if isinstance(content, str | bytes):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        else:
            path = content
        spec = Profile(**{"file": path, "unit": "kw", **options})
        return read_profile(spec, ELEMENTS, duration_s, step_s, {"load.mill": 0.5})

    return read


@pytest.mark.parametrize("form", ["plain", "european", "workbook", "ends"])
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_in_each_quantity_gives_the_clean_result(
    read, tmp_path, layout, quantity, form
):
    unit, channels, kvar_per_kw = QUANTITIES[quantity]
    content, options = layout(channels), {}
    titled = [["Interval data, exported 14.06.2024"], [], *content]
    if form == "european":
        content = as_csv(titled, ";", ",")
    elif form == "workbook":
        content = as_workbook(tmp_path / "a.xlsx", About=[["Year", 2024]], Data=titled)
    elif form == "ends":
        content = layout(channels, [when + HALF_HOUR for when in TIMES])
        options = {"time_marks": "end", "start": "2024-06-13"}
    table = read(content, unit=unit, **options)
    assert table.elements == ("load.mill", "load.dairy")
    assert kw(table) == pytest.approx(CLEAN)
    if kvar_per_kw is None:
        assert table.kvar_at(0) is None
    else:
        assert kvar(table) == pytest.approx(CLEAN * kvar_per_kw)


DAY = np.arange(48) % 7 + 0.5
CLOCKS = [f"{k // 2}:{k % 2 * 30:02}" for k in range(49)]


@pytest.mark.parametrize(
    "headings",
    [
        CLOCKS[:48],
        CLOCKS[1:],
        [*CLOCKS[1:48], "0:00"],
        [f"{a} - {b}" for a, b in pairwise(CLOCKS)],
        [f"kWh {clock}" for clock in CLOCKS[1:]],
        [clock.replace(":", "").zfill(4) for clock in CLOCKS[1:]],
        [f"{time(k // 2, k % 2 * 30):%I:%M %p}" for k in range(48)],
        [f"hh_{k}" for k in range(48)],
        list(range(1, 49)),
    ],
)
@pytest.mark.parametrize(
    "days", [("13/06/2024", "14/06/2024"), (20240613, 20240614), (45456, 45457)]
)
def test_a_days_columns_may_be_headed_in_many_ways(read, headings, days):
    rows = [["NMI", "Postcode", "Day", *headings], *([7, 2100, d, *DAY] for d in days[::-1])]
    table = read(rows, 48 * 3600, unit="kwh", meters={"7": "mill"}, start="2024-06-13")
    assert kw(table, 96)[:, 0] == pytest.approx(np.tile(2 * DAY, 2))


MILL = [(when, when + HALF_HOUR, p / 2) for when, p in zip(TIMES, KW["mill"], strict=True)]
ONE_METER = {
    "start and end": [["Consumption (kWh)", "Cost (p)", "Start", "End"]]
    + [[e, 1.5, a.isoformat() + "+01:00", b.isoformat() + "+01:00"] for a, b, e in MILL],
    "unit column": [["TYPE", "DATE", "START TIME", "END TIME", "USAGE", "UNITS", "COST", "NOTES"]]
    + [
        ["Electric usage", a.date(), a.time(), b.time(), e * 1e3, "Wh", "$1", ""]
        for a, b, e in MILL
    ],
    "end in the heading": [["MPRN", "Serial", "Read Value", "Read Type", "Read Date and End Time"]]
    + [[1, 22, e, "Active Import Interval (kWh)", f"{b:%d-%m-%Y %H:%M}"] for _, b, e in MILL[::-1]],
    "revised": [["ESIID", "USAGE_DATE", "REVISION_DATE", "USAGE_START_TIME", "USAGE_KWH", "WAY"]]
    + [
        ["'1008901", a.date(), "2024-06-15 07:00", a.time(), value, way]
        for a, _, e in MILL
        for way, value in (("Consumption", e + 1), ("Surplus Generation", 1.0))
    ],
    "overlapping exports": [["LCLid", "DateTime", "KWH/hh (per half hour) "]]
    + [["MAC01", a, e] for a, _, e in MILL[:3]]
    + [["LCLid", "DateTime", "KWH/hh (per half hour) "]]
    + [["MAC01", a, e] for a, _, e in MILL[1:]],
    "letters and a footer": [["meter", "date", "time", "direction", "kWh"]]
    + [
        [9, f"{a:%Y%m%d}", f"{a:%H%M}", *way]
        for a, _, e in MILL
        for way in (("I", e + 1), ("E", 1))
    ]
    + [[], ["(8 rows affected)"]],
    "late by seconds": [["meter", "time", "kwh"]]
    + [[9, a + timedelta(seconds=3 * k), e] for k, (a, _, e) in enumerate(MILL)],
    "a row above the header": [["", "M9"], ["time", "kWh"]] + [[a, e] for a, _, e in MILL],
}


@pytest.mark.parametrize("form", ONE_METER)
def test_one_meters_download_serves_the_matched_element(read, form):
    table = read(ONE_METER[form], unit="kwh", match="load.farm", start="2024-06-13 00:00")
    assert table.elements == ("load.farm",)
    assert kw(table)[:, 0] == pytest.approx(KW["mill"])


@pytest.mark.parametrize(
    "top",
    [
        "time,mill,,dairy,\n,kW,kvar,kW,kvar",
        ",mill,,dairy,\ntime,kW,kvar,kW,kvar",
        "Meter,mill,mill,dairy,dairy\nUnit,kW,kvar,kW,kvar\nTimestamp,,,,",
        "time,mill_kw,mill_kvar,Load.Dairy.P,Load.Dairy.Q",
        "time,kW mill,kvar mill,dairy active power [kW],dairy reactive power",
        "time,mill (k W),mill (k var),dairy kilowatts,dairy (kVAr),dairy export (kW)",
        "time,mill,mill (kvar),dairy,dairy kvar",
    ],
)
def test_headings_name_a_meter_and_its_channel(read, top):
    table = read(f"{top}\n0:00,1,2,3,4\n0:30,1,2,3,4\nTotal,2,4,6,8", 3600)
    assert (table.at(0).tolist(), table.kvar_at(0).tolist()) == ([1, 3], [2, 4])


def test_settlement_periods(read):
    rows = [["mill", "2024-06-13", k + 1, value] for k, value in enumerate(DAY)]
    table = read([["MPAN", "Date", "Settlement Period", "kWh"], *rows], 86400, unit="kwh")
    assert kw(table, 48)[:, 0] == pytest.approx(2 * DAY)


def long_rows(**meters):
    """Each meter's interval in minutes and its values."""
    return [["meter", "timestamp", "value"]] + [
        [meter.removeprefix("m"), TIMES[0] + k * timedelta(minutes=minutes), value]
        for meter, (minutes, values) in meters.items()
        for k, value in enumerate(values)
        if value is not None
    ]


@pytest.mark.parametrize(
    "table",
    [
        {"01": "mill", "2": "load.mill", "3": "dairy", "5": "farm"},
        "meter,element\n1,mill\n2,Load.Mill\n3,dairy\n5,farm",
        "1,mill\n2,mill\n3,dairy\n5,farm\n",
        "Feeder 12\n\nLoad;Address;Meter no.\nmill;a;1\nmill;b;2\ndairy;c;3\nfarm;;5\n;d;4",
    ],
)
def test_meters_of_any_interval_add_up_on_their_element(read, tmp_path, table):
    if isinstance(table, str):
        (tmp_path / "map.csv").write_text(table)
        table = tmp_path / "map.csv"
    rows = long_rows(m001=(30, [1, 2, 3, 4]), m2=(15, range(8)), m3=(60, [5, 7]), m4=(30, [9] * 4))
    found = read(rows, unit="kwh", meters=table)
    assert kw(found).T.tolist() == [[2 + 2, 4 + 10, 6 + 18, 8 + 26], [5, 5, 7, 7]]
    assert profile_notes([found], [*ELEMENTS, "storage.a"]) == [
        "Profiles: 2 elements have data, 2 keep their own shapes, and 0 readings were filled in.",
        "profiles[0]: left out, as no element has them: 1 meter (4).",
        "profiles[0]: listed in meters, but without readings: 1 meter (5).",
    ]


def test_a_meter_without_kvar_keeps_the_models_power_factor(read):
    content = "meter,time,kW,kvar\n1,0:00,10,1\n2,0:00,20,\n3,0:00,5,"
    table = read(content, 0, meters={"1": "mill", "2": "mill", "3": "dairy"})
    np.testing.assert_array_equal(table.kvar_at(0), [1 + 20 * 0.5, np.nan])


def test_a_generators_export_is_its_output(read):
    content = "meter,time,import,export\nmill,0:00,1,-4\nroof,0:00,1,4"
    assert read(content, 0).at(0).tolist() == [-3, 3]
    assert read("meter,time,usage\nroof,0:00,4", 0).at(0).tolist() == [4]


def test_channels_are_named_by_the_scenario(read):
    content = "meter,ch,time,value\n" + "".join(
        f"mill,{n},0:00,{v}\n" for n, v in enumerate("9217")
    )
    with pytest.raises(InputError, match=r"has another value .* channel_column"):
        read(content, 0)
    with pytest.raises(InputError, match=r'channel "0" and .*"1" are both for load.mill.*channels'):
        read(content, 0, channel_column="ch")
    channels = {"0": "import", "1": "export", "2": "kvar", "3": "ignore"}
    table = read(content, 0, channel_column="ch", channels=channels)
    assert (table.at(0)[0], table.kvar_at(0)[0]) == (7, 1)


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        ("hold", [2, 2, 2, 2, 8, 8]),
        ("interpolate", [2, 2, 4, 6, 8, 8]),
        ("zero", [0, 2, 0, 0, 8, 0]),
    ],
)
def test_missing_readings_are_filled_and_counted(read, gaps, expected):
    rows = long_rows(mmill=(30, [None, 1, "", None, 4, None]), mdairy=(30, [1] * 6))
    table = read(rows, 3 * 3600, unit="kwh", gaps=gaps)
    assert (kw(table, 6)[:, 0].tolist(), table.filled) == (expected, 4)
    assert read(rows, 3600, unit="kwh", gaps=gaps).filled == 1


@pytest.mark.parametrize("step_s", [600, 1200, 1800, 2700, 3600])
def test_energy_is_kept_at_any_step(read, step_s):
    energy = np.random.default_rng(0).uniform(0, 5, 12)
    by_minute = np.repeat(energy * 4, 15).reshape(-1, step_s // 60).mean(axis=1)
    run = {"duration_s": 3 * 3600, "step_s": step_s}
    for table in (
        read(long_rows(mmill=(15, energy)), unit="kwh", **run),
        read(long_rows(mmill=(15, energy * 4)), average=True, **run),
    ):
        assert kw(table, len(by_minute), step_s)[:, 0] == pytest.approx(by_minute)


def test_powers_are_sampled_unless_averaged(read):
    rows = long_rows(mmill=(30, [0, 2, 4, 6, 8]))
    assert kw(read(rows, step_s=3600), 2, 3600).ravel().tolist() == [0, 4]
    sloped = read(rows, step_s=3600, average=True, interpolate=True)
    assert kw(sloped, 2, 3600).ravel().tolist() == [2, 6]


def test_a_power_factor_is_turned_into_kvar_before_averaging(read):
    table = read("time,mill (kW),mill pf (%)\n0:00,8,80\n0:15,0,0", 1800, average=True)
    assert (table.at(0)[0], table.kvar_at(0)[0]) == pytest.approx((4, 3))


def test_running_totals(read):
    rows = long_rows(mmill=(30, [5000, 5001, None, 5004, 5006]))
    with pytest.raises(InputError, match=r"row 2, .* set cumulative = true"):
        read(rows, unit="kwh")
    assert kw(read(rows, unit="kwh", cumulative=True, gaps="hold")).ravel().tolist() == [2, 3, 3, 4]


@pytest.mark.parametrize("day", [(3, 31), (10, 27)])
@pytest.mark.parametrize("marks", ["start", "end", "end by the old clock"])
@pytest.mark.parametrize("order", [1, -1])
def test_daylight_saving(read, day, marks, order):
    paris, first = ZoneInfo("Europe/Paris"), datetime(2024, *day, tzinfo=UTC) - timedelta(hours=3)
    starts = [first + k * HALF_HOUR for k in range(20)]
    local = {
        "start": [when.astimezone(paris) for when in starts],
        "end": [(when + HALF_HOUR).astimezone(paris) for when in starts],
        "end by the old clock": [when.astimezone(paris) + HALF_HOUR for when in starts],
    }[marks]
    timed = [[f"{when:%Y-%m-%d %H:%M}", k] for k, when in enumerate(local)][::order]
    long = [["meter", "time", "kWh"], *([meter, *row] for row in timed for meter in KW)]
    run = {"duration_s": 10 * 3600, "unit": "kwh", "time_marks": marks.split()[0]}
    for rows in long, [["time", "mill"], *timed]:
        table = read(rows, timezone="Europe/Paris", **run)
        assert kw(table, 20)[:, 0].tolist() == list(range(0, 40, 2))
        with pytest.raises(InputError, match=r"row \d+, .* set timezone"):
            read(rows, gaps="hold", **run)
    if day == (10, 27):
        with pytest.raises(InputError, match="in no order that tells which is first"):
            read([long[0], *shuffled(long[1:])], timezone="Europe/Paris", **run)


def test_days_of_23_and_25_hours(read):
    top = ["meter", "date", *(f"H{k}" for k in range(1, 26))]
    for first, second, hours in ("2024-03-31", "2024-04-01", 23), ("2024-10-27", "2024-10-28", 25):
        rows = [top, ["mill", first, *range(hours)], ["mill", second, *range(hours, hours + 24)]]
        table = read(rows, (hours + 24) * 3600, 3600, unit="kwh", timezone="Europe/Paris")
        assert kw(table, hours + 24, 3600).ravel().tolist() == list(range(hours + 24))


LONG = as_csv(long_rows(mmill=(30, KW["mill"]), mdairy=(30, KW["dairy"])))
DAYS = "meter,date,00:00,00:30,01:00,01:30\nmill,2024-06-13,1,2,3,4\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LONG.replace("300.25", "x"), {}, 'row 7, column "value": "x" is not a number'),
        (LONG.replace("300.25", ""), {}, 'row 7, column "value": for meter "dairy", a number is m'),
        (LONG.replace("dairy", "mill", 1), {}, 'row 6, .* "mill" has another value .* in row 2'),
        (LONG.replace("dairy", "", 1), {}, 'row 6, column "meter": the meter is missing'),
        (LONG.replace("dairy", "diary"), {}, 'meter "diary" names no .* did you mean "dairy"'),
        (LONG.replace("mill", "1").replace("dairy", "2"), {}, "no meter .* set meters"),
        (LONG.replace("dairy,2024-06-13 00:30:00,300.25", ""), {}, "row 8, .* a gap of 1 h"),
        (LONG.rsplit("dairy", 1)[0], {}, 'row 8, .* "dairy", the readings end .* set gaps'),
        (LONG.replace("value", "kWh"), {}, 'an energy, .* set unit = "kwh"'),
        (LONG.replace("value", "kW"), {"unit": "kwh"}, 'a power; set unit = "kw"'),
        (LONG.replace("value", "kvar"), {}, "not a real power but reactive"),
        (LONG, {"meters": {"1": "mil"}}, '"mil", of meter "1", .* did you mean "mill"'),
        (LONG, {"channels": {"1": "inport"}}, '"inport" is not understood'),
        (LONG, {"sheet": "a"}, "not a workbook"),
        ("meter,time,a,b\nmill,0:00,1,2", {}, '"a", "b" could each hold the readings; set column'),
        ("a,b,time,kw\nmill,dairy,0:00,1", {}, "could each name the meter; set meter_column"),
        ("time,mill (kW),mill pf\n0:00,1,0\n1:00,1,1", {}, "a power factor of 0 beside 1 kW"),
        ("time,mill\n0:00,1", {"unit": "kwh"}, "shows no interval; set interval"),
        (DAYS.replace(",3,", ",,"), {}, 'row 2, column "01:00": .* a number is missing'),
        (DAYS.replace("00:00,00:30,01:00,01:30", "1,2,3,4"), {}, "4 numbered .* set interval"),
    ],
)
def test_what_is_wrong_or_open_gets_a_message(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_file_of_many_blocks(read, monkeypatch, encoding):
    monkeypatch.setattr(delimited, "HEAD_BYTES", 100)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 500)
    values = np.r_[np.arange(50.0), np.arange(50) + 0.25]
    rows = [[*row, "été"] for row in long_rows(mmill=(30, values), mdairy=(30, -values))]
    rows = [[f"{c:g}".replace(".", ",") if isinstance(c, float) else c for c in r] for r in rows]
    rows[60][3], rows[90] = '"two\nlines"', rows[90][:3]
    rows[120:120] = [[], ["", "", "", ""], rows[0]]
    table = read(as_csv(rows, ";").encode(encoding), 50 * 3600)
    assert kw(table, 100).tolist() == np.column_stack([values, -values]).tolist()
    rows[180][2] = "x"
    with pytest.raises(InputError, match=r'row 18[12], column "value": "x" is not a number'):
        read(as_csv(rows, ";").encode(encoding), 50 * 3600)


def test_parquet_with_long_meter_numbers(read, tmp_path):
    numbers = {"mill": 10443720000000001, "dairy": 10443720000000002}
    rows = [(numbers[m], when, p) for m in KW for when, p in zip(TIMES, KW[m], strict=True)]
    pd.DataFrame(rows, columns=["esiid", "time", "kw"]).to_parquet(tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet", meters={str(n): m for m, n in numbers.items()})
    assert kw(table) == pytest.approx(CLEAN)


def test_the_sheet_is_asked_for_if_several_hold_tables(read, tmp_path):
    single, double = by_columns({"kW": lambda p: p}), by_columns({"kW": lambda p: 2 * p})
    path = as_workbook(tmp_path / "a.xlsx", May=single, June=double)
    with pytest.raises(InputError, match='the sheets "May", "June" each hold a table; set sheet'):
        read(path)
    with pytest.raises(InputError, match='sheet = "july", but the sheets are "May", "June"'):
        read(path, sheet="July")
    assert kw(read(path, sheet="JUNE")) == pytest.approx(2 * CLEAN)
    assert kw(read(path, sheet=1)) == pytest.approx(CLEAN)


def test_a_workbook_that_is_too_large_is_refused_before_it_is_read(read, tmp_path, monkeypatch):
    path = as_workbook(tmp_path / "a.xlsx", Data=by_columns({"kW": lambda p: p}))
    book = openpyxl.load_workbook(path)
    book.active["XFD1000000"] = 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(InputError, match="column XFD and row 1,000,000"):
        read(tmp_path / "stray.xlsx")
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/large.xml", b" " * 2**21)
    with pytest.raises(InputError, match="unpacks to 2 MiB; the limit is 1 MiB"):
        read(path)


def test_a_price_is_averaged_over_each_step(tmp_path):
    (path := tmp_path / "price.csv").write_text("hour,Price (EUR/MWh)\n0,120\n1,-30\n2,400\n3,0")
    assert read_series(SeriesFile(file=path), 4 * 3600, 7200).tolist() == [45, 200]
    assert read_series(SeriesFile(file=path), 7200, 1800).tolist() == [120, 120, -30, -30]
