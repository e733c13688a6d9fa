"""Profiles as people save them read the same as a clean one, or get a message with the place."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from voltfed.errors import InputError
from voltfed_runner.profiles import read_profile
from voltfed_runner.scenario.profiles import Profile

ELEMENTS = ["load.s1a", "load.s2b", "load.7", "pvsystem.7", "generator.g1"]
VALUES = [0.5, 0.75, 1.25, 1.0]
CLEAN = "time_s,mult\n0,0.5\n900,0.75\n1800,1.25\n2700,1\n"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "day é.csv"

    def read(content, duration_s=3600, step_s=900, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_parquet()
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        spec = Profile(**{"file": path, "match": "load.*", **options})
        return read_profile(spec, ELEMENTS, duration_s, step_s)

    return read


def series(table, steps=4, step_s=900):
    return [table.at(k * step_s)[0] for k in range(steps)]


def rows(times, header="time,mult", values=VALUES):
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=True))])


def stamped(spelling):
    """Four rows that cross midnight into the 13th."""
    first = datetime(2024, 3, 12, 23, 30)
    return rows(f'"{first + timedelta(minutes=15 * k):{spelling}}"' for k in range(4))


SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Relevé d'été\n" + CLEAN).encode("cp1252"),
    "line ends": CLEAN.replace("\n", "\r", 2).replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN.replace(",", "   "),
    "quoted commas": 'time_s,mult\n0,"0,5"\n900, "0,75" \n1800,"1,250"\n2700,1',
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Feeder 12; exported 2024-01-01 08:00\nDate:,2024-01-01\nLatitude,39.7\n\n" + CLEAN,
    "dated title": "2024-01-01\nFeeder 12\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,\n \n"),
    "trailing cells": CLEAN.replace("\n", ",,\n"),
    "headings": CLEAN.replace("time_s,mult", ' TIME (S) ,"Load\nshape"'),
    "units row": CLEAN.replace("time_s,mult", "Time,Load\ns,pu"),
    "numpy": "# " + CLEAN.replace(",", " "),
    "pandas index": ",time_s,x\n0,0,0.5\n1,900,0.75\n2,1800,1.25\n3,2700,1",
    "remarks": "x,note,minutes\n0.5,,0\n0.75,cloud,15\n1.25,,30\n1,,45",
    "percent": rows([0, 15, 30, 45], "t_min,x", ["50%", "75 %", "125%", "100%"]),
    "hours": rows([0, 0.25, 0.5, 0.75], "Hour,x"),
    "clock": rows(["0:00", "00:15", "00:30:00", "12:45 AM"]),
    "timedelta": rows([f"0 days 00:{m:02}:00" for m in (0, 15, 30, 45)]),
    "newest first": rows([2700, 1800, 900, 0], "time_s,x", VALUES[::-1]),
    "unix": rows([1710286200 + 900 * k for k in range(4)], "timestamp,x"),
    "spreadsheet days": rows([f"{45363 + k / 96:.6f}" for k in range(4)], "date,x"),
    "end of day": rows(
        ["2024-01-31 23:30", "2024-01-31 23:45", "2024-01-31 24:00", "2024-02-01 00:15"]
    ),
    "one day either way": rows([f"01/02/2024 00:{m:02}" for m in (0, 15, 30, 45)]),
    "date and time": rows([f"13.01.2024,10:{m:02}" for m in (0, 15, 30, 45)], "Datum,Uhrzeit,x"),
    "calendar": rows([f"2024,6,1,9,{m}" for m in (0, 15, 30, 45)], "Year,Month,Day,Hour,Minute,x"),
    "zones": rows(
        [
            "2024-11-03 01:30 EDT",
            "2024-11-03T05:45Z",
            "2024-11-03 01:00-05:00",
            "2024-11-03 11:45 UTC+5:30",
        ]
    ),
    **{
        spelling: stamped(spelling)
        for spelling in (
            "%Y-%m-%dT%H:%M:%S.000",
            "%Y/%m/%d %H:%M",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y, %H:%M",
            "%d-%b-%y %H:%M",
            "%A, %B %d, %Y %I:%M %p",
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M",
        )
    },
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(read, form):
    table = read(SAME[form])
    assert table.elements == ("load.s1a", "load.s2b", "load.7")
    assert table.times_s.tolist() == [0, 900, 1800, 2700]
    assert series(table) == VALUES


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.5\n0.75\n1.25\n1\n", {"interval": "15min"}),
        ("mult\n0,5\n0,75\n1,25\n1\n", {"interval": "15min", "decimal": ","}),
        (rows([0, 15, 30, 45], ""), {"time_unit": "min"}),
        (rows([0, 15, 30, 45], "k,x"), {"time_column": "K", "time_unit": "min"}),
        (rows([1, 1.25, 1.5, 1.75], "hour,x"), {"start": "1h"}),
        (CLEAN.replace("mult", "доля").encode("cp1251"), {"encoding": "cp1251", "column": "Доля"}),
        (rows([0, 900, 1800, 2700], "time_s,p (W)", [500, 750, 1250, 1000]), {"unit": "kw"}),
        (stamped("%y-%m-%d %H:%M"), {"date_order": "ymd"}),
        (stamped("%Y-%m-%d %H:%M+01:00"), {"start": "2024-03-12 23:30"}),
        (stamped("%Y-%m-%d %H:%M"), {"start": "2024-03-12T22:30Z", "timezone": "Europe/Paris"}),
    ],
)
def test_options_settle_what_a_file_leaves_open(read, content, options):
    assert series(read(content, **options)) == VALUES


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("0.75", "abc"), {}, 'row 3, column "mult": "abc" is not a number'),
        ("Title\n\n" + CLEAN.replace("0.5", "#REF!"), {}, 'row 4, column "mult"'),
        (CLEAN.replace("\n0,", "\nx,"), {}, 'row 2, column "time_s": "x" is not a number'),
        (stamped("%Y-%m-%d %H:%M").replace('time,mult\n"2024', '"?'), {}, "row 1, column 1"),
        (CLEAN.replace("0.75", ""), {}, 'row 3, column "mult": a number is missing'),
        (CLEAN.replace("0.75", "inf"), {}, "row 3, .* not a finite"),
        (CLEAN.replace("0.75", "0,75"), {}, "row 3, column 3: the row has more cells"),
        (CLEAN.replace("0.75", '"0.75'), {}, "row 3: a quote"),
        (CLEAN.replace("0.75", "750"), {}, 'row 3, .* set unit = "kw"'),
        (CLEAN.replace("mult", "p_kw"), {}, 'is a power; set unit = "kw"'),
        (CLEAN.replace("mult", "kWh"), {"unit": "kw"}, "not a real power"),
        (CLEAN.replace("1800", "900"), {}, 'row 4, column "time_s": .* repeats the time of row 3'),
        (CLEAN.replace("1800", "800"), {}, "row 4, .* out of order"),
        (CLEAN.replace("1800", ""), {}, "row 4, .* the time is missing"),
        (CLEAN.replace("900,0.75\n", ""), {}, 'row 3, column "time_s": there is a gap of 30 min'),
        (CLEAN, {"duration_s": 3601}, 'row 5, column "time_s": the profile is too short'),
        (CLEAN, {"start": "2h"}, "row 5, .* before start"),
        (CLEAN, {"start": "soon"}, 'start = "soon" is not a time'),
        (CLEAN, {"start": "2024-01-01"}, "is a date, but the rows have none"),
        (CLEAN, {"interval": "1h"}, "leave interval out"),
        (rows([1, 2, 3, 4], "hour,x"), {}, 'row 2, .* set start = "3600s"'),
        (CLEAN.replace("time_s", "time"), {}, "row 2, .* set time_unit"),
        (CLEAN.replace("time_s", "k"), {}, "set time_column"),
        (rows([f"0{d}/02/2024" for d in "1234"]), {}, 'row 3, .* date_order = "dmy" or "mdy"'),
        (stamped("%d/%m/%Y %H:%M"), {"date_order": "mdy"}, 'row 4, .* in the order "mdy"'),
        (stamped("%Y-%m-%d %H:%M").replace("03-13", "02-30"), {}, "row 4, .* not a date"),
        (stamped("%Y-%m-%d %H:%M").replace("45", "45Z"), {}, "row 2, .* has no time zone"),
        (stamped("%Y-%m-%d %H:%M XYZ"), {}, "row 2, .* unknown zone"),
        ("time_s;x\n0;1,500\n900;2,250", {"unit": "kw"}, "row 2, .* set decimal"),
        ("time_s;x\n0;1.500\n900;2.250", {"unit": "kw"}, "row 2, .* set decimal"),
        ("time_s;x\n0;0,5\n900;0,7\n1800;0.5", {}, 'row 4, .* decimal mark ","'),
        ("1\n2\n\n3\n4\n5", {"interval": "15min"}, "row 3, column 1: .* blank row"),
        ("time_s,a,b\n0,1,2", {}, "set column"),
        ("time_s,s1a,s2d\n0,1,2", {}, 'column "s2d" names no .* did you mean "s2b"'),
        ("time_s,s1a,Load.S1A\n0,1,2", {}, "columns 2 and 3 are both for load.s1a"),
        ("time_s,7\n0,1", {"match": None}, "could be load.7 or pvsystem.7"),
        (CLEAN, {"match": "lod.s1a"}, 'fits no element; did you mean "load.s1a"'),
        (CLEAN, {"column": "x"}, 'the columns are "time_s", "mult"'),
        ("", {}, "no rows"),
        ("time_s,x\n", {}, "no rows"),
        (b"PK\x03\x04\0\0\0\x08 a workbook", {}, "a workbook"),
        (b"PAR1 cut short", {}, "cannot be read as Parquet"),
    ],
)
def test_what_is_wrong_or_open_gets_a_message(read, content, options, message):
    with pytest.raises(InputError, match="day é.csv.*" + message):
        read(content, **options)


@pytest.mark.parametrize("option", ["timezone", "encoding"])
def test_unknown_zone_or_encoding(option):
    with pytest.raises(ValidationError, match="is not a t"):
        Profile(file="a.csv", **{option: "nowhere"})


def test_columns_are_matched_by_name(read):
    content = "time_s,PVSystem.7,G1 (pu),S1A\n0,1,2,3"
    table = read(content, duration_s=0, match=None)
    driven = dict(zip(table.elements, table.at(0), strict=True))
    assert driven == {"load.s1a": 3, "pvsystem.7": 1, "generator.g1": 2}
    assert read(content, duration_s=0).elements == ("load.s1a",)
    assert read(content, duration_s=0, column="g1").at(0).tolist() == [2, 2, 2]


def test_held_and_interpolated(read):
    assert read(CLEAN).at(1350)[0] == 0.75
    table = read(CLEAN, interpolate=True, step_s=60)
    expected = np.interp(np.arange(60) * 60, [0, 900, 1800, 2700], VALUES)
    assert series(table, 60, 60) == pytest.approx(expected)


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize(
    ("gaps", "expected"), [("hold", [0, 1, 1, 1, 4, 4, 6]), ("interpolate", [0, 1, 2, 3, 4, 5, 6])]
)
def test_gaps_are_filled_on_request(read, gaps, expected, interpolate):
    content = "hour,x\n0,0\n1,1\n4,4\n5,n/a\n6,6"
    table = read(content, 7 * 3600, 3600, gaps=gaps, interpolate=interpolate)
    assert series(table, 7, 3600) == pytest.approx(expected)


@pytest.mark.parametrize("closing", ["", "24,1"])
def test_a_day_repeats(read, closing):
    table = read("hour,x\n0,1\n8,2\n16,3\n" + closing, 72 * 3600, 8 * 3600, repeat=True)
    assert series(table, 9, 8 * 3600) == [1, 2, 3] * 3


def test_rounded_hours_do_not_lag_a_step(read):
    content = rows([f"{k / 12:.3f}" for k in range(24)], "hours,x", range(24))
    assert series(read(content, 7200, 300), 24, 300) == list(range(24))


@pytest.mark.parametrize("day", [(3, 31), (10, 27)])
@pytest.mark.parametrize("minutes", [15, 60])
def test_daylight_saving(read, day, minutes):
    first = datetime(2024, *day, tzinfo=UTC) - timedelta(hours=3)
    moments = [first + timedelta(minutes=minutes * k) for k in range(30)]
    local = [moment.astimezone(ZoneInfo("Europe/Paris")) for moment in moments]
    run = {"duration_s": 30 * 60 * minutes, "step_s": 60 * minutes}
    bare = rows([f"{moment:%Y-%m-%d %H:%M}" for moment in local], values=range(30))
    for table in (
        read(bare, timezone="Europe/Paris", **run),
        read(rows(local, values=range(30)), **run),
        read(pd.DataFrame({"x": range(30)}, index=pd.DatetimeIndex(local)), **run),
    ):
        assert series(table, 30, 60 * minutes) == list(range(30))
    with pytest.raises(InputError, match=r"row \d+, .* set timezone"):
        read(bare, gaps="hold", **run)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=4, freq="15min"),
        pd.timedelta_range(0, periods=4, freq="15min"),
        pd.Index([0, 900, 1800, 2700], name="time_s"),
    ],
)
def test_parquet(read, index):
    assert series(read(pd.DataFrame({"x": np.float32(VALUES)}, index=index))) == VALUES
    with pytest.raises(InputError, match='row 2, column "x": a number is missing'):
        read(pd.DataFrame({"x": [1, None, 1, 1]}, index=index))


@SEEDED
@given(
    values=st.lists(st.floats(-1e6, 1e6).map(lambda v: round(v, 2)), min_size=1, max_size=12),
    first=st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    step_s=st.sampled_from([1, 60, 900, 3600, 86400]),
    spelling=st.sampled_from(["%Y-%m-%dT%X", "%d/%m/%Y %X", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %X"]),
    dialect=st.sampled_from([",.", ";,", "\t,", "\t.", ";."]),
    title=st.sampled_from(["", "Mesures d'été\n", "Site,12\n\n", "a;b;c\n"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_a_saved_profile_is_read_right_or_its_date_order_is_asked_for(
    read, values, first, step_s, spelling, dialect, title, end, encoding
):
    delimiter, mark = dialect
    lines = [
        f"{first + timedelta(seconds=k * step_s):{spelling}}{delimiter}"
        + str(value).replace(".", mark)
        for k, value in enumerate(values)
    ]
    content = (title + end.join([f"Time{delimiter}Power", *lines])).encode(encoding)
    run = {"duration_s": len(values) * step_s, "step_s": step_s, "unit": "kw"}
    try:
        table = read(content, **run)
    except InputError as error:
        assert "set date_order" in str(error)
        table = read(content, date_order="dmy" if spelling[1] == "d" else "mdy", **run)
    assert series(table, len(values), step_s) == values


@settings(SEEDED, max_examples=400)
@given(
    form=st.sampled_from([text for text in SAME.values() if isinstance(text, str)]),
    edits=st.lists(
        st.tuples(
            st.integers(0, 150), st.integers(0, 9), st.text('019,;.:-/" \ne%T²٣', max_size=4)
        ),
        min_size=1,
        max_size=3,
    ),
    gaps=st.sampled_from(["error", "hold", "interpolate"]),
)
def test_a_damaged_profile_gives_a_sound_table_or_a_message(read, form, edits, gaps):
    for at, cut, text in edits:
        at %= len(form) + 1
        form = form[:at] + text + form[at + cut :]
    try:
        table = read(form, gaps=gaps)
    except InputError as error:
        assert "day é.csv" in str(error)
    else:
        assert table.times_s[0] <= 0 and (np.diff(table.times_s) > 0).all()
        assert np.isfinite(table.values).all()
