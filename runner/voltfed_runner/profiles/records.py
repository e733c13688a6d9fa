"""Text formats whose lines are records of several kinds, as plain tables."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltfed.errors import InputError
from voltfed_runner.profiles.header import CUT, Header
from voltfed_runner.profiles.sheet import Sheet, made_sheet
from voltfed_runner.scenario.profiles import TableFile

Reader = Callable[[list[str], TableFile, str], Sheet]
"""Of a file's lines, its keys and its delimiter."""

_EPW_SUN = {13: "GHI (Wh/m2)", 14: "DNI (Wh/m2)", 15: "DHI (Wh/m2)"}
_NEM_DIRECTIONS = {"E": "import", "B": "export", "Q": "lagging", "K": "leading"}


def reader_of(lines: list[str]) -> Reader | None:
    """By the first line that is not blank."""
    first = next((line for line in lines if line.strip(CUT + " ")), "")
    cells = [cell.strip().upper() for cell in first.split(CUT)] + [""] * 9
    if cells[0] == "LOCATION" and any(line.startswith("DATA PERIODS") for line in lines[:20]):
        return _epw
    is_stream = cells[0] == "200" and cells[7].endswith("H") and cells[8].isdecimal()
    if cells[:2] == ["100", "NEM12"] or is_stream:
        return _nem12
    return _aemo_report if cells[0] == "C" and cells[1].startswith(("NEMP.", "SETP.")) else None


def _epw(lines: list[str], spec: TableFile, delimiter: str) -> Sheet:
    """EnergyPlus weather. Its hours are 1 to 24, and each row's sun is that of the time before."""
    top = next(at for at, line in enumerate(lines) if line.startswith("DATA PERIODS"))
    per_hour, rows, table = [*lines[top].split(CUT), "", ""][2].strip(), [], []
    for row, line in enumerate(lines[top + 1 :], top + 2):
        if not any(cells := [cell.strip() for cell in line.split(CUT)]):
            continue
        if len(cells) <= max(_EPW_SUN) or not (cells[3] + cells[4]).isdecimal():
            raise InputError(f"{spec.file}, row {row}: this is not a row of EPW weather")
        end = 60 * int(cells[3]) - (0 if per_hour == "1" else -int(cells[4]) % 60)
        sun = ["" if cells[at].startswith("9999") else cells[at] for at in _EPW_SUN]
        table.append([f"{'-'.join(cells[:3])} {end // 60}:{end % 60:02}", *sun])
        rows.append(row)
    # In shorter intervals, too, the numbers are what a whole hour would have.
    headings = ["time", *(heading.replace("Wh", "W") for heading in _EPW_SUN.values())]
    columns = dict(zip(headings, zip(*table, strict=True), strict=False))
    return replace(made_sheet(spec.file, "EPW", columns, rows), delimiter=delimiter)


def _nem12(lines: list[str], spec: TableFile, delimiter: str) -> Sheet:
    """Australia's meter data. A record 200 begins a meter's channel, a 300 is a day of it, and a
    400 gives some of that day's intervals a quality. The quality N marks no reading."""
    stream, minutes = None, 0
    days, values = list[tuple[int, np.datetime64, int, tuple[str, ...]]](), list[str]()
    for row, line in enumerate(lines, 1):
        kind, *cells = (cell.strip() for cell in line.split(CUT))
        try:
            if kind == "200":
                direction = _NEM_DIRECTIONS.get(cells[3][:1].upper(), "ignore")
                stream, minutes = (cells[0], cells[3], cells[6], direction), int(cells[7])
            elif kind == "300" and stream and not 1440 % minutes:
                date, *readings, quality = (cells[at] for at in range(1440 // minutes + 2))
                if not quality[:1].isalpha():
                    raise ValueError
                day = np.datetime64(f"{date[:4]}-{date[4:6]}-{date[6:]}", "s")
                days.append((row, day, minutes, stream))
                values.append(CUT.join([""] * len(readings) if quality == "N" else readings))
            elif kind == "400" and cells[2] == "N":
                readings = values[-1].split(CUT)
                for at in range(int(cells[0]) - 1, int(cells[1])):
                    readings[at] = ""
                values[-1] = CUT.join(readings)
            elif kind not in ("", "100", "400", "500", "900"):
                raise ValueError
        except (ValueError, IndexError, ZeroDivisionError):
            whole = f", with a date, {1440 // minutes} readings and a quality" if minutes else ""
            raise InputError(
                f"{spec.file}, row {row}: this is not a whole record of NEM12"
                + (whole if kind == "300" else "")
            ) from None
    if not days:
        raise InputError(f"{spec.file}: the file has no rows of data")
    rows, dates, lengths, streams = zip(*days, strict=True)
    counts = 1440 // np.array(lengths)
    of = np.repeat(np.arange(len(days)), counts)
    since_s = (np.arange(len(of)) - (np.cumsum(counts) - counts)[of]) * 60 * np.array(lengths)[of]
    names = zip(("NMI", "suffix", "UOM", "direction"), zip(*streams, strict=True), strict=True)
    columns = {heading: pa.array(cells).take(of) for heading, cells in names}
    columns["time"] = pa.array(np.array(dates)[of] + since_s).cast(pa.string())
    columns["value"] = pc.split_pattern(pa.array(values), CUT).flatten()
    return replace(made_sheet(spec.file, "NEM12", columns, np.array(rows)[of]), delimiter=delimiter)


def _aemo_report(lines: list[str], spec: TableFile, delimiter: str) -> Sheet:
    """A row I heads a table, whose rows D repeat its name. The first with the column is read."""
    wanted = getattr(spec, "column", None) or "rrp"
    headers = (line.split(CUT) for line in lines if line.startswith(f"I{CUT}"))
    if not (headings := next((row for row in headers if wanted in map(str.lower, row)), None)):
        raise InputError(f'{spec.file}: no table of this report has "{wanted}"; set column')
    start = CUT.join(["D", *headings[1:4], ""])
    own = [line if line.startswith(start) else "" for line in lines]
    return Header(spec.file, headings, 0, delimiter).sheet(own, 1)
