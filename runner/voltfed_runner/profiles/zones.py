"""From the clock on the wall to one that does not change for daylight saving."""

import re
from typing import TypeVar

import numpy as np
import pandas as pd

from voltfed.arrays import Bools, Floats
from voltfed_runner.profiles.sheet import Column, Sheet
from voltfed_runner.profiles.stamps import DAY_S, Stamps
from voltfed_runner.scenario.profiles import TableFile

Spec = TypeVar("Spec", bound=TableFile)

ZONE_HINT = '; if the clock changes for daylight saving, set timezone (such as "Europe/Paris")'
HOUR_S = 3600.0

_KNOWN_S = (-2e9, 9e9)
_UTC = re.compile(
    r"(?:(?i:(?<![a-z])(?:utc|gmt(?= ?[-+])))|UTC)(?![a-z])(?: ?([-+] ?\d\d?)(?::?(\d\d))?)?"
)
_HALF_HOURS = {(5, 30): "Asia/Kolkata", (9, 30): "Australia/Darwin"}
_IN_HEADINGS = {
    "cet/cest": "Europe/Brussels",
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
}


def on_its_clock(spec: Spec, head: Sheet, clock: list[Column]) -> Spec:
    """With the `timezone` that the times are in. Their heading's, or their publisher's, counts as
    one in the cells does: the scenario's is then only that of `start`."""
    heading, zone = " ".join(column.heading for column in clock), head.zone
    if utc := _UTC.search(heading):
        hours, minutes = int(re.sub(r"\s", "", utc[1] or "0")), int(utc[2] or 0)
        is_whole = not minutes and -13 < hours < 15
        zone = f"Etc/GMT{-hours:+}" if is_whole else _HALF_HOURS.get((hours, minutes))
        zone = zone if hours else "UTC"
    zone = next((own for key, own in _IN_HEADINGS.items() if key in heading.lower()), zone)
    return spec.model_copy(update={"timezone": zone}) if zone else spec


def is_skipped(stamps: Stamps, timezone: str | None, ends: bool) -> Bools:
    """Which stamps are of an interval in the hour that the clocks skip."""
    if not (timezone and stamps.dated and stamps.offset_s is None):
        return np.zeros(len(stamps.wall_s), bool)
    wall_s = stamps.wall_s.clip(*_KNOWN_S)
    return np.isnan(localised_s(wall_s, timezone)[0] + localised_s(wall_s - ends, timezone)[0])


def may_be_skipped(wall_s: Floats) -> Bools:
    """Early on a Sunday in spring, in either hemisphere."""
    months = wall_s.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    return np.isin(months, (3, 4, 9, 10)) & ((wall_s - 3 * DAY_S) % (7 * DAY_S) < 3 * HOUR_S)


def utc_s(
    sheet: Sheet, column: Column, stamps: Stamps, timezone: str | None, ends: bool = False
) -> Floats:
    """Seconds on a clock that does not change for daylight saving, for rows in order of time."""
    alone, early, late = passes_s(sheet, column, stamps, timezone, ends)
    if np.array_equal(early, late):
        return alone
    # The hour that comes twice is in its second pass once the clock has gone back.
    order = slice(None, None, 1 if stamps.wall_s[0] <= stamps.wall_s[-1] else -1)
    rising = stamps.wall_s[order]
    again = np.r_[False, rising[1:] <= np.maximum.accumulate(rising)[:-1]][order]
    twin = np.isin(stamps.wall_s, stamps.wall_s[again])
    return np.where(again, late, np.where(twin, early, alone))


def passes_s(
    sheet: Sheet, column: Column, stamps: Stamps, timezone: str | None, ends: bool = False
) -> tuple[Floats, Floats, Floats]:
    """What each stamp means in UTC if it comes once, and the first and second time of two.

    A stamp that `ends` an interval at a change of the clock may show either clock.
    """
    if stamps.offset_s is not None or not (timezone and stamps.dated):
        only = stamps.wall_s - (0 if stamps.offset_s is None else stamps.offset_s)
        return only, only, only
    known = stamps.wall_s == stamps.wall_s.clip(*_KNOWN_S)
    sheet.refuse(~known, column, "{cell} is outside the years that time zones are known for")
    early, late = alone, _ = localised_s(stamps.wall_s, timezone)
    if ends:
        before = localised_s(stamps.wall_s - 1, timezone) + 1
        early, late = np.fmin(early, before[0]), np.fmax(late, before[1])
        alone = np.where(np.isnan(alone), early, alone)
    if (skipped := np.isnan(alone)).any():
        # A meter that changes its clock an hour late has the skipped hour, and not the next.
        sheet.refuse(
            skipped & np.isin(stamps.wall_s + HOUR_S, stamps.wall_s),
            column,
            f"clocks in {timezone} skip {{cell}} for daylight saving; if the file's clock does "
            "not change, leave timezone out",
        )
        later = localised_s(stamps.wall_s + HOUR_S, timezone)[0]
        alone, early, late = (np.where(skipped, later, own) for own in (alone, early, late))
        sheet.refuse(np.isnan(alone), column, f"clocks in {timezone} skip {{cell}}")
    return alone, early, late


def localised_s(wall_s: Floats, timezone: str) -> Floats:
    """(2, N) the first and the last moment at which the zone's clocks showed each; NaN if none."""
    whole = np.floor(wall_s)
    wall = pd.DatetimeIndex(whole.astype("datetime64[s]"))
    both = [
        wall.tz_localize(timezone, ambiguous=np.full(len(wall), dst), nonexistent="NaT")
        for dst in (True, False)
    ]
    moments = np.sort([zoned.as_unit("s").asi8 for zoned in both], axis=0) + (wall_s - whole)
    return np.where(both[0].isna(), np.nan, moments)
