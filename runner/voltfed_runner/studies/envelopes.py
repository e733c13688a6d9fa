"""Operating envelopes: a range of kW for each device that is safe whatever the others do in
theirs."""

from html import escape
from pathlib import Path

import pandas as pd

from voltfed.errors import InputError
from voltfed_runner.analysis.response import solved_steps
from voltfed_runner.analysis.safe_box import envelopes_at
from voltfed_runner.report.study_page import Plot, axes
from voltfed_runner.results.wording import count, number
from voltfed_runner.scenario.loading import ScenarioSource
from voltfed_runner.simulating.simulation import Overrides, Simulation
from voltfed_runner.studies.findings import (
    ADD_DEVICES,
    NO_DEVICE,
    Findings,
    Progress,
    check_folder,
    quietly,
)

_MOST_PLOTTED = 60


def envelopes(
    scenario: ScenarioSource, out: str | Path | None = None, *, overrides: Overrides | None = None,
    force: bool = False, progress: Progress = quietly,
) -> pd.DataFrame:  # fmt: skip
    """A row for each load `step` and `device`: its `min_kw` and `max_kw`, its whole range as
    `low_kw` and `high_kw`, and the step's tightest `limit`."""
    check_folder("envelopes", out, force)
    with Simulation(scenario, overrides) as simulation:
        if not simulation.devices:
            raise InputError(f"{NO_DEVICE}, so nothing has an envelope{ADD_DEVICES}")
        time, frames = simulation.scenario.time, []
        for plant in solved_steps(simulation.study()):
            found, state = envelopes_at(simulation.twins, plant), plant.fleet.state
            columns = {"step": plant.step, "device": simulation.devices, **found._asdict()}
            frames.append(
                pd.DataFrame(columns | {"low_kw": state.low[:, 0], "high_kw": state.high[:, 0]})
            )
            progress(plant.step + 1, time.steps if time else 1)
    frame = pd.concat(frames, ignore_index=True)
    unsafe, safe = frame[frame.min_kw.isna()].drop_duplicates("step"), frame.dropna()
    lines = []
    if len(unsafe):
        when = f" in {count(len(unsafe), 'load step')}, first step {unsafe.step.iloc[0]}"
        lines.append(
            f"There is no safe envelope{when if time else ''}: with every device at its least "
            f"power, {unsafe.limit.iloc[0]} is not met."
        )
    if len(safe):
        kept_kw, whole_kw = (safe.max_kw - safe.min_kw).sum(), (safe.high_kw - safe.low_kw).sum()
        limits = safe.limit[safe.limit != ""]
        lines.append(
            f"The envelopes of {count(len(simulation.devices), 'device')} keep "
            f"{kept_kw / whole_kw if whole_kw else 1:.1%} of their ranges, "
            f"{number(kept_kw / safe.step.nunique(), 'kW')} in all{' on average' if time else ''}. "
            + (f"The tightest limit is {limits.mode()[0]}." if len(limits) else "No limit binds.")
        )
    if plant.circuit.switchgear.under_own_control():
        lines.append(
            "Taps and capacitors are held where their controls put them at the preferred power. "
            "To hold them elsewhere, set them in feeder.commands, with --set feeder.controls=off."
        )
    plots = _plots(safe, is_series=bool(time))
    return Findings("envelopes", frame, lines, plots, 3 if len(unsafe) else 0).written(out)


def _plots(frame: pd.DataFrame, is_series: bool) -> list[Plot]:
    if is_series:
        total = frame.groupby("step")[["min_kw", "max_kw", "low_kw", "high_kw"]].sum()
        styles = {"min_kw": "solid", "max_kw": "solid", "low_kw": "dot", "high_kw": "dot"}
        traces = [
            {"x": total.index.to_numpy(), "y": total[key].to_numpy(), "name": key, "mode": "lines"}
            | {"line": {"dash": dash, "shape": "hv"}}
            for key, dash in styles.items()
        ]
        about = "The dotted lines are the devices' whole ranges."
        return [Plot("All envelopes together", about, traces, axes("Load step", "kW injected"))]
    lost = (frame.high_kw - frame.low_kw) - (frame.max_kw - frame.min_kw)
    shown = frame.loc[lost.nlargest(_MOST_PLOTTED).index]
    bars = {"type": "bar", "x": list(map(escape, shown.device))}
    traces = [
        bars | {"name": name, "marker": {"color": colour}, "base": low, "y": high - low}
        for name, colour, (low, high) in (
            ("Whole range", "#cfd6dd", shown[["low_kw", "high_kw"]].to_numpy().T),
            ("Envelope", "#1f66b3", shown[["min_kw", "max_kw"]].to_numpy().T),
        )
    ]
    layout = axes("", "kW injected") | {"barmode": "overlay", "xaxis": {"automargin": True}}
    return [Plot("The devices that lose most", "", traces, layout)]
