"""Synthetic files in the forms that exchanges, weather services, meter portals and charging
networks publish give the right numbers, or a message whose advice leads to them."""

import json
import re
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

from support import SHARED
from voltfed.errors import InputError
from voltfed_runner import run
from voltfed_runner.cli import app
from voltfed_runner.profiles import delimited, read_profile, read_series
from voltfed_runner.profiles.sessions import read_sessions
from voltfed_runner.scenario.profiles import Profile, SeriesFile
from voltfed_runner.scenario.vehicles import Vehicles

H = 3600


@pytest.fixture
def read(tmp_path):
    """The first hours of a file, as what is `wanted`."""

    def read(text, wanted, hours=4, **keys):
        (path := tmp_path / "data.csv").write_text(text, encoding="utf-8")
        if wanted == "sessions":
            return [row.session[:4] for row in read_sessions(Vehicles(file=path, **keys), path)]
        if wanted in ("price", "head_kw", "head_kvar"):
            return list(read_series(SeriesFile(file=path, **keys), hours * H, H, wanted))
        spec = Profile(**{"file": path, "match": "load.a", "unit": wanted, **keys})
        table = read_profile(spec, ["load.a", "load.b"], hours * H, H)
        return [table.at(k * H)[0] for k in range(hours)]

    return read


def hourly(heading, values=(1, 2, 3, 4)):
    return "\n".join([f"time,{heading}", *(f"2031-05-14 {k}:00,{v}" for k, v in enumerate(values))])


def lines(header, pattern, *columns):
    return "\n".join([header, *(pattern.format(*row) for row in zip(*columns, strict=True))]) + "\n"


@pytest.mark.parametrize(
    ("wanted", "heading", "factor"),
    [
        *(("price", own, 1e-3) for own in ("Spot [EUR/MWh]", "price_eur_mwh", "LMP ($ per MWh)")),
        *(("price", own, 1e-3) for own in ("PriceEURperMWh", "Preis €/MWh Nord", "Tariff/MWh")),
        *(("price", own, 0.01) for own in ("Rate (p/kWh)", "ct/kWh", "Pris [øre/kWh]")),
        *(("price", own, 1) for own in ("Price", "Price (EUR)", "Energy price ($/kWh)", "VA")),
        *(("multiplier", own, 1e-3) for own in ("GHI (W/m²)", "poa_w_m2", "G [W m-2]", "W/kWp")),
        *(("multiplier", own, 1) for own in ("Sun (kW/m2)", "site_w", "kWh/m^2", "PV (W/Wp)")),
        ("multiplier", "Radiation (J/cm2)", 1e4 / 3.6e6),
        ("multiplier", "Radiation (MJ/m2)", 1 / 3.6),
        *(("kw", own, 1e3) for own in ("Total Load [MW] - North", "Load MW actual")),
        ("kw", "Demand (GW)", 1e6),
        *(("price", own, 0.01) for own in ("c€/kWh", "USc/kWh", "price_p_kwh", "Unit rate (p)")),
        *(("price", own, 1) for own in ("tariff_kwh", "NOK/kWh inkl. 10 øre", "Tariff (C)")),
        *(("kw", own, 1) for own in ("Output (kW) of 2 MW plant", "2 MW plant", "House (A)")),
        *(("kw", own, 1) for own in ("CAD lab kW", "Euro Park (kW)", "Load (kWh/h)")),
        *(("kwh", own, 1) for own in ("Load (kWh/h)", "Euro Park (kWh)", "Day rate (kWh)")),
        ("kw", "Output (MWac)", 1e3),
        *(("price", own, 1e-3) for own in ("LBMP ($/MWHr)", "EUR/MWh incl. 2 ct/kWh")),
        ("multiplier", "Sun (watts per square meter)", 1e-3),
        ("head_kw", "limit_w", 1e-3),
        ("kwh", "Usage/Wh", 1e-3),
        ("head_kw", "Cap (MW)", 1e3),
        ("head_kvar", "Cap [var]", 1e-3),
    ],
)
def test_a_headings_unit_is_obeyed(read, wanted, heading, factor):
    values = np.arange(1, 5) / 4
    assert read(hourly(heading, values), wanted) == approx(values * factor)
    assert read(hourly(heading, values), wanted, scale=-2) == approx(values * factor * -2)


@pytest.mark.parametrize(
    ("wanted", "heading", "unit"),
    [
        *(
            ("price", own, "EUR/MWh")
            for own in ("Volume (MWh)", "Reserve (EUR/MW)", "$/MMBtu", "Share (%)")
        ),
        *(("multiplier", own, "W/m2") for own in ("Air (C)", "Price (EUR/MWh)", "Wind (m/s)")),
        *(("kw", own, "W") for own in ("Use (Wh/km)", "Gas (therms)")),
        *(("head_kw", own, "W") for own in ("Cap (kWh)", "Cap (kvar)")),
    ],
)
def test_a_unit_that_does_not_fit_is_refused_and_a_key_overrules_it(read, wanted, heading, unit):
    with pytest.raises(InputError, match=rf"{re.escape(heading)}\" is in .* column_unit"):
        read(hourly(heading), wanted)
    assert read(hourly(heading), wanted, column_unit=unit) == approx(np.arange(1, 5) / 1e3)


@pytest.mark.parametrize(
    ("text", "wanted", "expected"),
    [
        (hourly("GHI", [0, 20, 60, 90]), "multiplier", [0, 0.02, 0.06, 0.09]),
        (hourly("G", [0, 200, 600, 900]), "multiplier", [0, 0.2, 0.6, 0.9]),
        (hourly("G (W/m2)", [0, 200, 600, 900]), "kw", [0, 0.2, 0.6, 0.9]),
    ],
)
def test_the_first_advice_gives_the_right_answer(read, text, wanted, expected):
    with pytest.raises(InputError) as caught:
        read(text, wanted)
    keys = tomllib.loads(re.search(r'set (\w+ = "[^"]*")', str(caught.value))[1])
    assert read(text, keys.pop("unit", wanted), **keys) == approx(expected)


def test_the_one_column_whose_unit_fits_is_read(read):
    text = hourly("Volume (MWh),Air (C),Price (EUR/MWh)", ["9,9,100"] * 4)
    assert read(text, "price") == approx([0.1] * 4)
    for other in ("Other (EUR/MWh)", "Import price"):
        with pytest.raises(InputError, match="could each hold the values; set column"):
            read(text.replace("Air (C)", other), "price")


def test_an_irradiances_mark_for_no_reading_is_a_gap(read):
    text = hourly("GHI (W/m2)", [-2, 500, -999, 9999])
    with pytest.raises(InputError, match=r"row 4, .* a number is missing"):
        read(text, "multiplier")
    assert read(text, "multiplier", gaps="hold") == [0, 0.5, 0.5, 0.5]


MWH, PRICES = [100, 200, -50, 150], [0.1, 0.2, -0.05, 0.15]
SUN, SUNS = [0, 200, 600, 1000], [0, 0.2, 0.6, 1]
JUNE = {"start": "2024-06-01 00:00"}
PVGIS_END = "\nP: PV system power (W)\nH_sun: Sun height, up (degree)\n\nAn office, 2001-2031\n"
EPW_TOP = "LOCATION,Town,-,X,Made,0,52.3,4.7,1.0,-2.0\nCOMMENTS 1,a\nDATA PERIODS,1,1,Data,Sunday"
PUBLISHED = {
    "ENTSO-E in spring": (
        lines(
            '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|X"',
            '"30.03.2031 0{}:00 - 30.03.2031 0{}:00","{}","EUR"',
            range(5), range(1, 6), [100, 200, "", -50, 150],
        ),
        "price", {}, PRICES,
    ),
    "ENTSO-E in autumn": (
        lines(
            "MTU (CET/CEST),Area,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)",
            "26/10/2031 0{} - 26/10/2031 0{},BZN|X,{},",
            ["1:00:00", "2:00:00 (CEST)", "2:00:00 (CET)", "3:00:00"],
            ["2:00:00 (CEST)", "2:00:00 (CET)", "3:00:00", "4:00:00"], MWH,
        ),
        "price", {}, PRICES,
    ),
    "ENTSO-E in UTC, from a local start": (
        lines("MTU (UTC),Price [EUR/MWh]", "01.06.2024 0{}:00 - 01.06.2024 0{}:00,{}",
              range(5), range(1, 6), [7, *MWH]),
        "price", {"start": "2024-06-01 03:00", "timezone": "Europe/Paris"}, PRICES,
    ),
    "AEMO": (
        lines("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
              "X1,2024/06/01 0{}:00:00,900,{},TRADE", range(5), [7, *MWH]),
        "price", JUNE, PRICES,
    ),
    "AEMO's report": (
        "C,NEMP.WORLD,X\nI,T,OTHER,1,A\nD,T,OTHER,1,5\n" + lines(
            "I,T,PRICE,2,SETTLEMENTDATE,REGIONID,RRP,LASTCHANGED",
            'D,T,PRICE,2,"2024/06/01 0{0}:00:00",A1,7,"2024/06/02 01:00:00"\n'
            'D,T,PRICE,2,"2024/06/01 0{0}:00:00",B1,{1},"2024/06/02 01:00:00"', range(1, 5), MWH,
        ) + 'C,"END OF REPORT",12\n',
        "price", JUNE | {"where": {"REGIONID": "B1"}}, PRICES,
    ),
    "Nord Pool": (
        lines("Delivery Start (CET);Delivery End (CET);X1 Price (EUR)",
              "31.03.2024 0{}:00:00;31.03.2024 0{}:00:00;{}", [0, 1, 3, 4], [1, 3, 4, 5], MWH),
        "price", {}, PRICES,
    ),
    "Nord Pool's older form": (
        lines("Elspot Prices in EUR/MWh;;;\n;Hours;SYS;X1", "27-10-2019;0{}\xa0-\xa00{};7,5;{},0",
              [1, 2, 2, 3], [2, 3, 3, 4], MWH),
        "price", {"column": "X1"}, PRICES,
    ),
    "TMY3": (
        lines('7,"TOWN",XX,-9.0,55.3,-160.5,7\n'
              'Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)',
              "{},1400,{}",
              ["02/28/1996,22:00", "02/28/1996,23:00", "02/28/1996,24:00", "03/01/1983,01:00",
               "03/01/1983,02:00"], [7, *SUN]),
        "multiplier", {"start": "2024-02-28 22:00"}, SUNS,
    ),
    "NSRDB": (
        lines("Source,Time Zone,GHI Units\nNSRDB,-7,w/m2\n"
              "Year,Month,Day,Hour,Minute,DNI,GHI,Wind Direction",
              "{},6,1,{},30,5,{},{}", [2011, 2011, 2011, 2003, 2003],
              range(5), [7, *SUN], range(5)),
        "multiplier", {"start": "2024-06-01 01:00"}, SUNS,
    ),
    **{
        f"PVGIS as {unit}": (
            lines("Latitude (decimal degrees):\t45.0\n\ntime,P,Gb(i),Gd(i),Gr(i),H_sun",
                  "20240601:0{}10,{},{},5.0,0.0,1.5", range(12), SUN * 3, np.tile(SUN, 3) - 5,
            ).replace(":01010", ":1010").replace(":01110", ":1110") + PVGIS_END,
            unit, JUNE, SUNS,
        )
        for unit in ("multiplier", "kw")
    },
    **{
        f"PVWatts as {unit}": (
            lines('"Capacity Factor (%)","16.1"\t\n\nMonth,Day,Hour,Beam Irradiance (W/m2),'
                  "Plane of Array Irradiance (W/m2),DC Array Output (W),AC System Output (W)",
                  "{0},7,{1},7,{1}", ["12,31,22", "12,31,23", "1,1,0", "1,1,1"], SUN),
            unit, {}, SUNS,
        )
        for unit in ("multiplier", "kw")
    },
    "EPW": (
        lines(EPW_TOP, "1995,6,1,{},60,C9,5.1,1.8,79,100100,0,1415,288,{},9999,0,0",
              range(1, 5), SUN),
        "multiplier", {"start": "1995-06-01"}, SUNS,
    ),
    "a tariff's uneven ranges": (
        "Period,Price\n00:00-01:00,0.1\n01:00-03:00,0.2\n03:00-03:30,0.3\n03:30-04:00,0.5\n",
        "price", {"repeat": True, "hours": 6}, [0.1, 0.2, 0.2, 0.4, 0.1, 0.2],
    ),
    "a hole among ranges": (
        "Period,kW\n00:00 to 02:00,1\n03:00 to 04:00,2\n", "kw", {"gaps": "zero"}, [1, 1, 0, 2],
    ),
    "hours that become quarters": (
        lines("time_min,Price", "{},{}", [*range(0, 720, 60), *range(720, 960, 15)],
              [1] * 12 + [2, 4] * 8),
        "price", {"hours": 16}, [1] * 12 + [3] * 4,
    ),
    **{
        f"a day's {hour}": (
            lines(f"Date,{hour},price", "2024-06-01,{0},{0}", range(1, 25)),
            "price", JUNE, [1, 2, 3, 4]
        )
        for hour in ("Hour Ending", "Hour")
    },
    "a column of units, and rows in no order": (
        lines("time,price,unit", "2024-06-01T0{}:00Z,{},EUR/MWh",
              [2, 0, 3, 1], [-50, 100, 150, 200]),
        "price", {}, PRICES,
    ),
    "a zone at a heading's end": (
        lines("HourUTC,price", "2024-05-31 2{0}:00,{0}", range(4)),
        "price", JUNE | {"timezone": "Europe/Copenhagen", "hours": 2}, [2, 3],
    ),
    "a table above the table": (
        lines("Point;Date de debut\n1234;01/06/2024\nHorodate;Valeur",
              "2024-06-01T0{0}:00Z;{0}", range(4)),
        "kw", {}, [0, 1, 2, 3],
    ),
    "a remark with quotes": ('# {"a": 1, "b": "c"}\n' + hourly("output"), "kw", {}, [1, 2, 3, 4]),
    "an object of lists": (
        json.dumps({"hourly": {"time_h": [0, 1, 2, 3], "sun": SUN}}),
        "multiplier", {"column_unit": "W/m2"}, SUNS,
    ),
    "a calendar in other words": (
        lines("Jahr;Monat;Tag;Stunde;Last", "2024;6;1;{};{}", range(4), range(4)),
        "kw", {"time_column": ["Jahr", "Monat", "Tag", "Stunde"]}, [0, 1, 2, 3],
    ),
    "a meter that changes its clock late": (
        lines("TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh)",
              "Electric usage,2024-03-10,0{0}:00,0{0}:59,5,{1}", [0, 1, 2, 4], range(4)),
        "kwh", {"timezone": "America/Los_Angeles"}, [5, 4, 3, 2],
    ),
    "a meter's empty row for the skipped hour": (
        lines("meter,time,kWh", "a,2024-03-31 0{}:00,{}", range(5), [1, 2, "", 3, 4]),
        "kwh", {"timezone": "Europe/Paris"}, [1, 2, 3, 4],
    ),
    "blocks by day and direction": (
        "Usage report\n" + "".join(
            lines(f'\n"Data for period starting: {day} 00:00:00"\n'
                  f'Energy {way} period,Usage {way}(kWh)',
                  f'"{day} {{}}:00:00 to {day} {{}}:00:00",{value}', hours, np.add(hours, 1))
            for day, hours in (("2024-06-01", [22, 23]), ("2024-06-02", [0, 1]))
            for way, value in (("Delivered", 5), ("Received", int(day[-1])))
        ),
        "kwh", {}, [4, 4, 3, 3],
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", PUBLISHED)
def test_each_source_is_read_as_published(read, form):
    text, wanted, keys, expected = PUBLISHED[form]
    assert read(text, wanted, **keys) == approx(expected)


def test_stacked_blocks_that_cannot_be_one_table_are_refused(read, monkeypatch):
    with pytest.raises(InputError, match="row 7: another table begins"):
        read(hourly("a,b", ["1,2"] * 4) + "\n\n" + hourly("b,a", ["1,2"] * 4), "kw")
    monkeypatch.setattr(delimited, "HEAD_BYTES", 50)
    long = [hourly(f"{way} kWh", range(24)) for way in ("Delivered", "Received")]
    with pytest.raises(InputError, match="blocks with different headers"):
        read("\n\n".join(long), "kwh")


def test_where_finds_its_rows_in_a_later_block_or_says_what_there_is(read, monkeypatch):
    monkeypatch.setattr(delimited, "HEAD_BYTES", 50)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 100)
    text = lines("zone,hour,price", "{},{},{}", "a" * 90 + "b" * 90, [*range(90)] * 2, range(180))
    assert read(text, "price", 90, where={"zone": "B"}) == list(range(90, 180))
    with pytest.raises(InputError, match='no row has what where asks for: "zone" has a'):
        read(text, "price", where={"zone": "c"})


def nem12(*channels):
    text = "100,NEM12,202406020000,A,B\n"
    for suffix, unit, minutes, value in channels:
        values = ",".join([str(value)] * (1440 // minutes))
        text += f"200,N1,X,1,{suffix},,M,{unit},{minutes},\n300,20240601,{values},V,,,2024,\n"
    return text


def test_nem12(read):
    text = nem12(
        ("E1", "kWh", 30, 2), ("V1", "V", 30, 240), ("B1", "WH", 15, 250), ("E2", "KWH", 5, 1)
    )
    assert read(text + "900\n", "kwh") == approx([4 - 1 + 12] * 4)
    assert read(text, "kwh", channels={"E2": "ignore"}) == approx([3] * 4)
    with pytest.raises(InputError, match=r"row 9, .* a number is missing"):
        read(text + "400,13,24,N,,\n", "kwh")
    assert read(text + "400,13,24,N,,\n", "kwh", gaps="zero") == approx([15, 3, 15, 15])
    with pytest.raises(InputError, match=r"row 3: .* with a date, 48 readings"):
        read(text.replace(",2,V", ",V"), "kwh")


def green_button(*readings):
    def entry(own, related, content):
        links = f'<link rel="self" href="{own}"/><link rel="related" href="{related}"/>'
        return f"<entry>{links}<content>{content}</content></entry>"

    entries, first = "", int(datetime(2024, 6, 1, tzinfo=UTC).timestamp())
    for k, (uom, flow, power, length_s, value) in enumerate(readings):
        own = f"UsagePoint/7/MeterReading/{k}"
        kind = f"<uom>{uom}</uom><flowDirection>{flow}</flowDirection>"
        kind += f"<powerOfTenMultiplier>{power}</powerOfTenMultiplier>"
        block = "".join(
            f"<IntervalReading><timePeriod><duration>{length_s}</duration><start>{first + at}"
            f"</start></timePeriod><value>{value}</value></IntervalReading>"
            for at in range(0, 4 * H, length_s)
        )
        entries += entry(f"{own}/IntervalBlock/1", "", f"<IntervalBlock>{block}</IntervalBlock>")
        entries += entry(own, f"ReadingType/{k}", "<MeterReading/>")
        entries += entry(f"ReadingType/{k}", "", f"<ReadingType>{kind}</ReadingType>")
    return f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom">{entries}</feed>'


def test_green_button(read):
    gas, daily = (169, 1, 3, H, 9), (72, 1, 3, 24 * H, 20)
    text = green_button(gas, daily, (72, 1, 0, H, 5000), (72, 19, -3, 900, 500_000))
    assert read(text, "kwh") == approx([5 - 2] * 4)
    assert read(text, "kwh", meters={7: "b"}, match=None) == approx([3] * 4)
    for bad, message in (
        (text[:-9], "well-formed XML: .* line 2"),
        (green_button(gas), "no Green Button readings of electricity"),
        (text.replace("<feed", '<!DOCTYPE f [<!ENTITY a "b">]><feed'), "defines entities"),
    ):
        with pytest.raises(InputError, match=message):
            read(bad, "kwh")


def test_acns_sessions_start_at_their_sites_midnight(read):
    def record(hour, kwh):
        arrival = datetime(2031, 5, 14, 7, tzinfo=UTC) + timedelta(hours=hour)
        stamps = [f"{arrival + timedelta(hours=k):%a, %d %b %Y %X} GMT" for k in (0, 4, 1)]
        keys = ("connectionTime", "disconnectTime", "doneChargingTime")
        rest = {"kWhDelivered": kwh, "timezone": "America/Los_Angeles", "kWhRequested": 60}
        return dict(zip(keys, stamps, strict=True)) | rest | {"userInputs": [{"WhPerMile": 3}]}

    text = json.dumps({"_meta": {"site": "x"}, "_items": [record(18, 10.5), record(20, 2)]})
    assert read(text, "sessions", kw=7) == [(18 * H, 22 * H, 10.5, 7), (20 * H, 24 * H, 2, 7)]
    with pytest.raises(InputError, match="line 1: not JSON"):
        read(text[:-2], "sessions", kw=7)


def test_every_role_and_unit_of_sessions_has_a_key(read):
    text = "Tag;Von;Bis;Menge;Rate (A)\n2031-05-14T00:00:00;18:00;07:00;9000;16\n"
    text += "2031-05-14T00:00:00;19:00;;1;16"
    keys = {
        "columns": {"arrival": "Von", "departure": "Bis", "arrival_date": "Tag", "kwh": "Menge"}
    }
    with pytest.raises(InputError, match=r"no column .* is the arrival; name it with columns"):
        read(text, "sessions", kw=7)
    with pytest.raises(InputError, match=r'row 3, column "Bis": the time is missing.* bad_rows'):
        read(text, "sessions", kw=7, **keys)
    keys |= {"bad_rows": "skip", "column_units": {"kwh": "Wh"}, "scale": 2}
    assert read(text, "sessions", kw=7, **keys) == [(18 * H, 31 * H, 18, 7)]
    keys["columns"]["kw"] = "Rate (A)"
    with pytest.raises(InputError, match=r'"Rate \(A\)" is in A, but is taken for the kw'):
        read(text, "sessions", **keys)


def test_inspect_and_a_run_say_what_was_understood(tmp_path):
    (tmp_path / "p.csv").write_text(PUBLISHED["AEMO"][0])
    (tmp_path / "m.csv").write_text(hourly("Use (W)", [1000, 3000, 5000, 7000, 9000]))
    (scenario := tmp_path / "s.toml").write_text(
        'feeder.name = "ieee13"\ncontrol.method = "none"\n'
        'time = {duration = "4h", step = "30min"}\n'
        'cost.energy_price = {file = "p.csv", start = "2024-06-01"}\n'
        'profiles = [{file = "m.csv", match = "load.634*", unit = "kw", interpolate = true}]'
    )
    expected = [
        'profiles[0]: m.csv gives column "Use (W)" in W. Its times, from "time", run every 1 h '
        "from 2031-05-14 00:00 to 2031-05-14 05:00. From 2031-05-14 00:00, the run takes 54 kWh.",
        'cost.energy_price: p.csv (AEMO) gives column "RRP" in money per MWh. Its times, from '
        '"SETTLEMENTDATE", at each interval\'s end, run every 1 h from 2024-05-31 23:00 to '
        "2024-06-01 04:00 in Etc/GMT-10. From 2024-06-01 00:00, the run takes -0.05 to 0.2 per "
        "kWh, with a mean of 0.1.",
    ]
    assert run(scenario).summary["setup_notes"][:2] == expected
    assert "\n".join(expected) in CliRunner().invoke(app, ["inspect", str(scenario)]).output


CASES = SHARED.parent / "cases/files"
HEAD_KW = {
    "irradiance": [100, 90, 70, 50],
    "nem12": [20, 30, -20, 60],
    "stacked-channels": [30, 16, -20, 40],
    "typical-year": [90, 80, 70, 60],
    "sessions-in-utc": [110 if k in (8, 18, 19) else 100 for k in range(24)],
    **{name: [95, 90, 80, 60] for name in ("legend-below", "no-year", "wind-direction")},
    **{name: [110, 110, 110, 100] for name in ("session-energy", "session-headings")},
    **{name: [30.18] for name in ("loose-delta-load", "monitor-stray-word")},
}
BILLS = {"price-per-mwh": 40, "time-range": 40, "skipped-hour": 100}


@pytest.mark.skipif(not CASES.is_dir(), reason="the cases are in ../shared/cases/files")
@pytest.mark.parametrize("case", [*HEAD_KW, *BILLS])
def test_the_shared_cases(case):
    results = run(CASES / case / "scenario.toml")
    assert list(results.steps_frame().head_kw) == approx(HEAD_KW.get(case, [100] * 4), abs=0.01)
    assert results.cost == approx(BILLS.get(case, 0), abs=0.01)
