"""Read a profile: open its file, find its layout, and fit its readings to the run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from voltfed.arrays import Floats
from voltfed_runner.profiles.account import account_of, what_was_read
from voltfed_runner.profiles.by_columns import read_by_columns
from voltfed_runner.profiles.by_rows import read_by_rows
from voltfed_runner.profiles.channels import check_stated
from voltfed_runner.profiles.layout import find_rows
from voltfed_runner.profiles.meters import Directory
from voltfed_runner.profiles.publishers import as_published
from voltfed_runner.profiles.sources import open_source
from voltfed_runner.profiles.summing import table_of
from voltfed_runner.profiles.table import SAME_TIME_S, ProfileTable
from voltfed_runner.profiles.timeline import timelines
from voltfed_runner.scenario.profiles import Profile, SeriesFile


def read_profile(
    spec: Profile,
    elements: Sequence[str],
    duration_s: float,
    step_s: float,
    kvar_per_kw: Mapping[str, float] | None = None,
) -> ProfileTable:
    """The part of a profile that a run needs, for those of `elements` that follow it.

    `elements` are lower-case names such as "load.s1a". The run has a load step at each multiple
    of `step_s` below `duration_s`. `kvar_per_kw` is each element's ratio in the model.
    """
    check_stated(spec.channels)
    source, spec = as_published(open_source(spec), spec, spec.unit)

    directory = Directory(elements, spec)
    if layout := find_rows(source.head, directory, spec):
        export, matching = read_by_rows(source, layout, directory, spec)
    else:
        export, matching = read_by_columns(source, directory, spec)

    spec = spec.model_copy(update={"timezone": spec.timezone or export.timezone})
    lines, span = timelines(source.head, export, spec, duration_s, step_s)
    read = what_was_read(source.head, export, span, spec)
    del export  # it keeps the place of every row
    steps, edges_s = max(math.ceil(duration_s / step_s - 1e-9), 1) if step_s else 1, None
    if duration_s > 0 and (spec.average or spec.unit == "kwh"):
        edges_s = np.round(np.arange(steps + 1) * step_s, 6)
    table = table_of(lines, matching, spec, edges_s, kvar_per_kw or {})

    has_units = all(one.channel.unit for one in matching.used)
    return replace(table, account=account_of(read, has_units, table, spec, steps, step_s))


def read_series(
    spec: SeriesFile,
    duration_s: float,
    step_s: float,
    wanted: str = "number",
    say: Callable[[str], None] = lambda _: None,
) -> Floats:
    """The mean in each load step of a file's one column. A `wanted` "price" is for a kWh, "head_kw"
    and "head_kvar" are in those units, and a "number" is in its own. `say` gets the account."""
    keys = {key: getattr(spec, key) for key in SeriesFile.model_fields}
    lone = Profile.model_construct(**keys, match="*", unit=wanted, average=True, layout="columns")  # type: ignore[arg-type]
    table = read_profile(lone, ["load.series"], duration_s, step_s)
    say(table.account)
    steps_s = np.arange(max(round(duration_s / step_s), 1)) * step_s
    return table.values[np.searchsorted(table.times_s, steps_s + SAME_TIME_S, "right") - 1, 0]
