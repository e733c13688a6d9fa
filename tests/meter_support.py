"""Small meter exports in each layout."""

import random
from datetime import datetime, timedelta

import numpy as np
import openpyxl

ELEMENTS = ["load.mill", "load.dairy", "load.farm", "pvsystem.roof"]
KW = {"mill": np.array([400.5, 800, 1200, 600]), "dairy": np.array([200, 300.25, 500, 100])}
CLEAN = np.column_stack(list(KW.values()))
TIMES = [datetime(2024, 6, 13) + timedelta(minutes=30 * k) for k in range(4)]
HALF_HOUR = timedelta(minutes=30)

# Each quantity: its unit, its channels as multiples of kW or as constants, and kvar per kW.
QUANTITIES = {
    "kw": ("kw", {"kW": lambda p: p}, None),
    "kwh": ("kwh", {"kWh": lambda p: p / 2}, None),
    "wh": ("kwh", {"Wh": lambda p: p * 500}, None),
    "kvar": ("kw", {"kW": lambda p: p, "kvar": lambda p: p / 4}, 0.25),
    "kvarh": ("kwh", {"kWh": lambda p: p / 2, "kVArh": lambda p: -p / 8}, -0.25),
    "pf": ("kwh", {"kWh": lambda p: p / 2, "Power factor": lambda p: 0 * p + 0.8}, 0.75),
    "flows": ("kwh", {"Import kWh": lambda p: p / 2 + 7, "Export kWh": lambda p: 0 * p + 7}, None),
    "codes": (
        "kwh",
        {"E1": lambda p: p, "B1": lambda p: p / 2, "Q1": lambda p: p / 2, "K1": lambda p: p / 4},
        0.5,
    ),
}


def by_columns(channels, times=TIMES):
    series = {f"{m} ({name})": f(p) for m, p in KW.items() for name, f in channels.items()}
    return [["timestamp", *series], *zip(times, *series.values(), strict=True)]


def by_readings(channels, times=TIMES):
    rows = [
        [m, when, *(f(p)[k] for f in channels.values()), "A"]
        for m, p in KW.items()
        for k, when in enumerate(times)
    ]
    return [["Meter ID", "timestamp", *channels, "Quality"], *shuffled(rows)]


def by_channels(channels, times=TIMES):
    rows = [
        [when.date(), when.time(), name, value, m]
        for m, p in KW.items()
        for name, f in channels.items()
        for when, value in zip(times, f(p), strict=True)
    ]
    return [["Read date", "Read time", "Kind", "Value", "Premise"], *shuffled(rows)]


def by_days(channels, times=TIMES):
    rows = [
        [m, name, times[0].date(), *f(p), f(p).sum()]
        for m, p in KW.items()
        for name, f in channels.items()
    ]
    return [["meter", "channel", "ReadDate", *(t.time() for t in times), "Total"], *shuffled(rows)]


def by_long_days(channels, times=TIMES):
    headings = [f"{when:%H:%M} {name}" for name in channels for when in times]
    rows = [
        [m, times[0].date(), *np.ravel([f(p) for f in channels.values()])] for m, p in KW.items()
    ]
    return [["Zähler", "Tag", *headings], *rows]


LAYOUTS = [by_columns, by_readings, by_channels, by_days, by_long_days]


def shuffled(rows):
    return random.Random(1).sample(rows, len(rows))


def as_csv(rows, delimiter=",", mark="."):
    def spelled(cell):
        return str(cell).replace(".", mark) if isinstance(cell, float) else str(cell)

    return "".join(delimiter.join(map(spelled, row)) + "\r\n" for row in rows)


def as_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def kw(table, steps=4, step_s=1800):
    return np.array([table.at(k * step_s) for k in range(steps)])


def kvar(table, steps=4, step_s=1800):
    return np.array([table.kvar_at(k * step_s) for k in range(steps)])
