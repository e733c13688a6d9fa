"""Random models against plain OpenDSS: without control, and with our set-points replayed.

Usage: python -m benchmarks.fidelity [MODELS [FIRST_SEED]]
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import opendssdirect

from benchmarks.random_models import STEPS, draw
from voltfed.arrays import Checkpoint, Floats
from voltfed.errors import VoltfedError
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.parties.roles import controller_for
from voltfed.transport.in_process import run_in_process
from voltfed_runner.assembly import Study
from voltfed_runner.scenario.loading import load_scenario

TARGETS = {"uncontrolled_pu": 1e-6, "replayed_pu": 1e-4, "energy_share": 0.01}


class NoReferenceError(Exception):
    """Plain OpenDSS refuses the model, or does not converge on it."""


class Gaps(NamedTuple):
    """The largest differences from plain OpenDSS over all steps; NaN where there is no replay."""

    uncontrolled_pu: float
    replayed_pu: float
    energy_share: float


class _Record:
    info: RunInfo

    def __init__(self, scenario: dict[str, Any]) -> None:
        self.steps: list[StepRecord] = []
        self.positions: list[dict[str, float]] = []
        self.clocks_h: list[float] = []
        """The engine's own at each step's end. Event-driven controls add their delays to it."""
        self._study = study = Study(load_scenario(scenario))
        run_in_process([study.grid(self), *(controller_for(spec) for spec in study.controllers)])

    def start(self, info: RunInfo) -> None:
        self.info = info

    def step(self, record: StepRecord) -> None:
        self.steps.append(record)
        self.positions.append(self._study.plant.all_positions())
        self.clocks_h.append(self._study.circuit.dss.Solution.DblHour() - record.duration_s / 3600)

    def round(self, record: RoundRecord) -> None: ...

    def checkpoint(self, state: Checkpoint) -> None: ...

    def finish(self, status: str) -> None: ...

    def fail(self, message: str) -> None: ...


@cache
def _engine() -> Any:
    return opendssdirect.NewContext()


class _Plain:
    """The script in OpenDSS, with one Solve a step."""

    def __init__(self, script: str, mode: str | None, step_s: float) -> None:
        self.dss = _engine()
        self.run("clear", script, "set tolerance=1e-9 maxiterations=300 maxcontroliter=500")
        if mode:
            self.run(f"set mode={mode} stepsize={step_s} number=1")

    def run(self, *commands: str) -> None:
        try:
            self.dss.Text.Commands("\n".join(commands))
        except opendssdirect.DSSException as error:
            raise NoReferenceError from error

    def step(self) -> dict[str, float]:
        self.run("solve")
        if not self.dss.Solution.Converged():
            raise NoReferenceError
        circuit = self.dss.Circuit
        return dict(zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True))

    def value(self, name: str) -> str:
        self.run(f"? {name}")
        return str(self.dss.Text.Result())


def _commands(plain: _Plain, devices: Sequence[str], powers: Floats) -> Iterator[str]:
    """Set-points as a user would give them to the model's own elements."""
    yield from (f"batchedit {kind}..* enabled=no" for kind in ("invcontrol", "expcontrol"))
    yield from (
        f"batchedit {kind}..* enabled=no" for kind in ("storagecontroller", "gendispatcher")
    )
    by_admittance = plain.dss.Solution.LoadModel() == 2
    for name, (p_kw, q_kvar) in zip(devices, powers.tolist(), strict=True):
        kind = name.partition(".")[0]
        if kind in ("pvsystem", "storage"):
            levels = (float(plain.value(f"{name}.%cut{way}")) for way in ("in", "out"))
            yield f"edit {name} %cutin={max(levels)}"
        if kind == "load":
            own = "" if by_admittance else "model=1 vminpu=0.3 vlowpu=0.3 vmaxpu=2"
            yield f"edit {name} {own} status=fixed growth=none_ kw={-p_kw} kvar={-q_kvar}"
        elif kind == "pvsystem":
            share = 100 * p_kw / float(plain.value(f"{name}.pmpp"))
            ramp = plain.value(f"{name}.%pminkvarmax")  # With it, the engine may keep an old kvar.
            yield from (f"edit {name} %pminkvarmax=0 kvar=0", f"edit {name} %pminkvarmax={ramp}")
            yield f"edit {name} %pmpp={share} kvar={q_kvar}"
        elif kind == "storage":
            plain.run(f"edit {name} dispmode=external kw=0")
            idles = abs(p_kw - float(plain.value(f"{name}.kw"))) < 1e-5
            yield f"edit {name} kw={0 if idles else p_kw or 1e-9} kvar={q_kvar}"
        else:
            yield f"edit {name} daily=flat yearly=flat duty=flat status=variable forceon=yes"
            own = "model=4" if plain.value(f"{name}.model") == "3" else ""
            yield f"edit {name} {own} status=fixed forceon=yes kw={p_kw} kvar={q_kvar}"


def _gap(record: _Record, k: int, theirs: dict[str, float]) -> float:
    return float(abs(record.steps[k].v_pu - [theirs[node] for node in record.info.nodes]).max())


def _replay(script: str, mode: str | None, step_s: float, record: _Record) -> tuple[float, float]:
    """Taps and capacitors go where the run left them: their path depends on its rounds."""
    plain, worst_pu, worst_share = _Plain(script, mode, step_s), 0.0, 0.0
    plain.run(
        "new growthshape.none_ npts=1 year=[1] mult=[1]", "new loadshape.flat npts=1 mult=[1]"
    )
    plain.run("batchedit regcontrol..* enabled=no", "batchedit capcontrol..* enabled=no")
    devices = record.info.devices
    for k, (step, positions) in enumerate(zip(record.steps, record.positions, strict=True)):
        if (tap := positions.get("transformer.t")) is not None:
            plain.run(f"edit transformer.t wdg=2 tap={tap}")
        plain.run(f"edit capacitor.c states=[{positions['capacitor.c']:g}]")
        if step.asked is not None:
            plain.run(*list(_commands(plain, devices, step.setpoints)))
        worst_pu = max(worst_pu, _gap(record, k, plain.step()))
        if "controlmode=event" in script:
            plain.dss.Solution.DblHour(record.clocks_h[k])
        if mode and "storage.u" in devices:
            theirs, ours = float(plain.value("storage.u.kwhstored")), step.energy_kwh
            gap = abs(ours[devices.index("storage.u")] - theirs) / max(theirs, 1.0)
            worst_share = max(worst_share, gap)
    return worst_pu, worst_share


def compare(seed: int, folder: Path) -> Gaps:
    """Raises NoReferenceError if plain OpenDSS cannot run the model without control."""
    script, mode, step_s = draw(seed)
    plain = _Plain(script, mode, step_s)
    theirs = [plain.step() for _ in range(STEPS if mode else 1)]
    (master := folder / "master.dss").write_text(script)
    scenario: dict[str, Any] = {"feeder": {"master": str(master)}, "regions": {"count": 1}}
    if mode:
        scenario["time"] = {"duration": STEPS * step_s, "step": step_s, "shapes": mode}
    left = _Record(scenario | {"control": {"method": "none"}})
    uncontrolled_pu = max(_gap(left, k, voltages) for k, voltages in enumerate(theirs))

    # Limits that the first step breaks at its far end, so that set-points are sent from the start.
    first_pu = left.steps[0].v_pu
    low, high = float(first_pu.min()), float(first_pu.max())
    sags = first_pu[0] - low > high - first_pu[0]
    limits = {"v_min": low + 0.004, "v_max": 1.2} if sags else {"v_min": 0.8, "v_max": high - 0.004}
    if "loadmodel=admittance" in script and "new storage." in script:
        return Gaps(uncontrolled_pu, np.nan, np.nan)  # Such storage cannot follow a set-point.
    led = _Record(scenario | {"limits": limits, "devices": [{"match": "*"}]})
    try:
        return Gaps(uncontrolled_pu, *_replay(script, mode, step_s, led))
    except NoReferenceError:
        return Gaps(uncontrolled_pu, np.nan, np.nan)


def _outcome(seed: int) -> Gaps | str | None:
    """The gaps, the message of voltfed's error, or None with no reference."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            return compare(seed, Path(scratch))
        except NoReferenceError:
            return None
        except VoltfedError as error:
            return str(error)


def main(models: int = 300, first: int = 0) -> None:
    counts, found, seeds = Counter[str](), [], range(first, first + models)
    # An engine's memory is not given back, so the worker is replaced now and then.
    with get_context("spawn").Pool(1, maxtasksperchild=200) as pool:
        for seed, gaps in zip(seeds, pool.imap(_outcome, seeds), strict=True):
            print(f"{seed - first + 1} of {models}", end="\r", file=sys.stderr)
            if gaps is None:
                counts["that plain OpenDSS cannot run"] += 1
            elif isinstance(gaps, str):
                counts["that end in an error"] += 1
                print(f"seed {seed}: {gaps}", flush=True)
            else:
                found.append(gaps)
                counts["with no replay"] += np.isnan(gaps.replayed_pu)
                for key in (key for key, gap in gaps._asdict().items() if gap > TARGETS[key]):
                    counts[f"beyond the target for {key}"] += 1
                    print(f"seed {seed}: {key} is {getattr(gaps, key):.2g}", flush=True)
    print(f"{models} models", *(f"{count} {what}" for what, count in counts.items()), sep="; ")
    for key, gaps_of in zip(TARGETS, np.array(found).T, strict=True):
        middle, worst = np.nanmedian(gaps_of), np.nanmax(gaps_of)
        print(f"{key}: median {middle:.1e}, worst {worst:.1e} (target: at most {TARGETS[key]:g})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
