"""Puts a bridge in front of a study's grid."""

import csv
from collections.abc import Sequence
from pathlib import Path

from voltfed.bridges.outside.follower import ReadingRecord
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.grid import Bridge
from voltfed.bridges.outside.history import History
from voltfed.parties.records import Observer
from voltfed_runner.assembly import Study
from voltfed_runner.bridge.presets import preset_of
from voltfed_runner.bridge.wiring import wiring_of
from voltfed_runner.results.files import write_text, writing

READINGS = "readings.csv"


def check_bridge(study: Study) -> None:
    """Raise the InputError that a run would, if the study has a bridge."""
    if study.scenario.bridge:
        wiring_of(study)


def write_preset_files(study: Study, prefix: str, out: Path) -> None:
    """The outside grid's own configuration, where a preset can write it."""
    if (table := study.scenario.bridge) and (files := preset_of(study).files):
        folder = out / table.files_to
        for name, text in files(study, wiring_of(study), prefix, folder).items():
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            write_text(folder / name, text)


def bridge_of(study: Study, observer: Observer, out: Path) -> Bridge:
    """The party that takes the grid's place. It lists the grid's readings in `out`."""
    wiring = wiring_of(study)
    history = History(observer, wiring.sensors.names + wiring.sensors.flow_names)
    positions = (s for s in wiring.measurements if s.quantity in ("tap", "capacitor"))
    gear = Gear(study.plant, {int(k) for signal in positions for k in signal.targets})
    model = study.grid(history)

    def write(*rows: Sequence[object], mode: str = "a") -> None:
        with writing(out / READINGS), (out / READINGS).open(mode, newline="") as file:
            csv.writer(file).writerows(rows)

    write(ReadingRecord._fields, *_earlier_readings(study, out / READINGS), mode="w")
    return Bridge(model, history, wiring, gear, study.whole_area(), write, study.checkpoint)


def _earlier_readings(study: Study, path: Path) -> list[list[str]]:
    """Those before the load step at which a run resumes."""
    if not (study.checkpoint and study.scenario.time and path.exists()):
        return []
    first_s = int(study.checkpoint["step"]) * study.scenario.time.step
    _, *rows = csv.reader(path.read_text().splitlines())
    return [r for r in rows if len(r) == len(ReadingRecord._fields) and float(r[0]) < first_s]
