"""Add channels up to meters and meters up to elements, and average them over the load steps."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed_runner.profiles.matching import Matching, Meter
from voltfed_runner.profiles.readings import Series
from voltfed_runner.profiles.sheet import check_size
from voltfed_runner.profiles.table import SAME_TIME_S, ProfileTable
from voltfed_runner.profiles.timeline import Timeline
from voltfed_runner.profiles.units import Flow, Quantity
from voltfed_runner.scenario.profiles import Profile


def table_of(
    lines: list[Timeline],
    matching: Matching,
    spec: Profile,
    edges_s: Floats | None,
    kvar_per_kw: Mapping[str, float],
) -> ProfileTable:
    """With the load steps' `edges_s`, each step gets its mean.

    `kvar_per_kw` serves a meter without reactive readings, on an element whose others have some.
    """
    times_s = lines[0].times_s
    for line in lines[1:]:
        if not np.array_equal(line.times_s, times_s):
            times_s = np.union1d(times_s, line.times_s)
    weights = None
    if edges_s is not None and (spec.interpolate or not np.isin(times_s, edges_s).all()):
        # Between these cuts a series is level or straight, so its mean is its middle value.
        cuts_s = np.union1d(edges_s, np.clip(times_s, 0, edges_s[-1]))
        times_s, weights = (cuts_s[1:] + cuts_s[:-1]) / 2, np.diff(cuts_s) / edges_s[1]
        firsts = np.searchsorted(cuts_s, edges_s[:-1])
    place = {one: (line, at) for line in lines for at, one in enumerate(line.series)}

    def values_of(one: Series) -> Floats:
        line, at = place[one]
        return _sampled(line.times_s, line.values[at], times_s, spec.interpolate)

    def by_step(values: Floats) -> Floats:
        return values if weights is None else np.add.reduceat(values * weights, firsts)

    columns: dict[tuple[tuple[Meter, ...], bool], str] = {}
    keys = [
        (meters, not element.startswith("load.")) for element, meters in matching.meters_of.items()
    ]
    for element, key in zip(matching.meters_of, keys, strict=True):
        columns.setdefault(key, element)
    rows_s = times_s if weights is None or edges_s is None else edges_s[:-1]
    check_size(spec.file, len(rows_s), len(columns))
    kw, kvar = np.empty((len(columns), len(rows_s))), None
    for at, ((meters, produces), element) in enumerate(columns.items()):
        powers = [_powers(spec.file, m, list(map(values_of, m)), produces, spec) for m in meters]
        kw[at] = by_step(sum((p for p, _ in powers[1:]), powers[0][0]))
        if any(q is not None for _, q in powers):
            kvar = np.full(kw.shape, np.nan) if kvar is None else kvar
            ratio = kvar_per_kw.get(element, 0.0)
            kvar[at] = by_step(np.sum([p * ratio if q is None else q for p, q in powers], axis=0))
    for powers_of_all in (kw, kvar) if spec.scale != 1 else ():
        if powers_of_all is not None:
            powers_of_all *= spec.scale
    index = {key: at for at, key in enumerate(columns)}
    return ProfileTable(
        elements=tuple(matching.meters_of),
        column_of=np.array([index[key] for key in keys], dtype=np.int64),
        times_s=rows_s.copy(),
        values=kw.T,
        unit="multiplier" if spec.unit == "multiplier" else "kw",
        interpolate=spec.interpolate and weights is None,
        kvar=None if kvar is None else kvar.T,
        filled=sum(line.filled for line in lines),
        notes=tuple(matching.notes),
    )


def _sampled(own_s: Floats, values: Floats, times_s: Floats, interpolate: bool) -> Floats:
    if own_s is times_s or np.array_equal(own_s, times_s):
        return values
    if interpolate:
        return np.interp(times_s, own_s, values)
    starts = np.searchsorted(times_s, own_s[1:] - SAME_TIME_S)
    return np.repeat(values, np.diff(starts, prepend=0, append=len(times_s)))


def _powers(
    path: Path, meter: Meter, values: list[Floats], produces: bool, spec: Profile
) -> tuple[Floats, Floats | None]:
    """A meter's kW and kvar: drawn by a load, or given by an element that `produces`.

    From a power factor, kvar = kW * tan(acos |pf|), with the opposite sign if pf is negative.
    """
    flows = {one.channel.flow for one in meter if one.quantity is Quantity.REAL}
    # One channel of a generating meter counts its output, whatever the export calls it; and the
    # one column of a file of powers is the element's own power.
    is_own = spec.unit != "kwh" and len(meter) == 1 and meter[0].number and not spec.channels
    faces_grid = produces and bool(flows & {Flow.EXPORT, Flow.NET})
    sums: dict[Quantity, Floats] = {}
    for one, numbers in zip(meter, values, strict=True):
        if one.channel.flow is Flow.EXPORT and not is_own:
            numbers = -abs(numbers)  # some systems write exports as negative
        if faces_grid and not is_own and one.channel.flow:
            numbers = -numbers
        sums[one.quantity] = sums[one.quantity] + numbers if one.quantity in sums else numbers
    kw = sums[Quantity.REAL]
    if Quantity.FACTOR not in sums:
        return kw, sums.get(Quantity.REACTIVE)
    factor = values[-1] / (100 if np.median(abs(values[-1][kw != 0]) if kw.any() else 0) > 2 else 1)
    if (bad := (kw != 0) & ((factor == 0) | (abs(factor) > 1))).any():
        raise InputError(
            f"{path}: {meter[-1].label} has a power factor of {values[-1][bad.argmax()]:g} beside "
            f"{kw[bad.argmax()]:g} kW; one is above 0 and at most 1, or negative if leading"
        )
    factor = np.where(kw == 0, 1.0, factor)
    return kw, kw * np.sqrt(1 - factor**2) / factor
