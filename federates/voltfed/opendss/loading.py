"""Read a user's OpenDSS model into an engine of its own."""

import os
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import opendssdirect
from opendssdirect.enums import ControlModes

from voltfed.errors import InputError
from voltfed.opendss.aborts import named_on_abort
from voltfed.opendss.edits import working_controls
from voltfed.opendss.engines import give_back, new_engine
from voltfed.opendss.paths import ModelPaths
from voltfed.opendss.script import Script
from voltfed.text import check_file

_DEFAULT_HZ = 60.0
_LOADING = threading.Lock()


class Model(NamedTuple):
    dss: Any
    """An OpenDSSDirect context in snapshot mode at hour 0. Every bus has a voltage base."""
    paths: ModelPaths
    notices: list[str]
    """What was read otherwise than it is written."""
    in_snapshot: bool
    """The script leaves the engine in snapshot mode."""

    def for_snapshot(self) -> Any:
        """`dss`, without the timing of controls that was meant for the script's own series."""
        if not self.in_snapshot and self.dss.Solution.ControlMode() != ControlModes.Off:
            self.dss.Solution.ControlMode(ControlModes.Static)
        return self.dss


def load_model(master: Path, commands: Sequence[str] = ()) -> Any:
    """A new OpenDSSDirect context that holds the model, with `commands` run after it."""
    return open_model(master, commands).for_snapshot()


def copy_model(master: Path, commands: Sequence[str], out_dir: Path) -> Path:
    """Copy all that is read into a folder that can be moved anywhere. Returns the new master."""
    return open_model(master, commands).paths.copy(Path(out_dir))


def open_model(master: Path, commands: Sequence[str] = (), solves: bool = False) -> Model:
    """The script's own snapshot solutions are run with `solves`, or if it then stops a control:
    its author meant that control to stay where they left it."""
    master = Path(os.path.abspath(master))
    if not os.path.exists(master):
        master = ModelPaths(master).find(str(master), master.parent) or master
    check_file(master)
    paths = ModelPaths(master.resolve())
    with _confined() as scratch:
        model, solves = _run(paths, commands, scratch, _DEFAULT_HZ, solves)
        dss = model.dss
        source_hz = dss.Vsources.Frequency()
        if source_hz != dss.Solution.Frequency():
            # OpenDSS on Windows remembers the base frequency between sessions, so a 50 Hz model
            # may set it late or only on its source. Here that source would give no voltage.
            dss.Text.Command("get basefrequency")
            base_hz = float(dss.Text.Result())
            meant_hz = source_hz if base_hz == _DEFAULT_HZ else base_hz
            give_back(dss)
            model, _ = _run(paths, commands, scratch, meant_hz, solves)
            model.dss.Solution.Frequency(model.dss.Vsources.Frequency())
    return model


def _run(
    paths: ModelPaths, commands: Sequence[str], scratch: Path, base_hz: float, solves: bool
) -> tuple[Model, bool]:
    """The model with its first source active, and whether its solutions were run."""
    dss = new_engine()
    dss.Basic.DataPath(str(scratch))
    dss.Text.Command(f"set defaultbasefrequency={base_hz}")
    script = Script(dss, paths, scratch, solves)
    with named_on_abort(lambda: script.reading):
        script.run_master()
        if script.skipped_controls and script.skipped_controls - working_controls(dss):
            give_back(dss)
            return _run(paths, commands, scratch, base_hz, solves=True)
        for index, command in enumerate(commands):
            script.run_command(command, f"feeder.commands[{index}]")
    if not dss.Basic.NumCircuits():
        raise InputError(
            f'{paths.master}: there is no circuit: "New Circuit" is missing, or "Clear" follows it'
        )
    if not dss.Vsources.First():
        raise InputError(f"{paths.master}: the circuit has no source: every Vsource is disabled")
    with named_on_abort(lambda: paths.master):
        script.settle_bases()
    dss.Vsources.First()
    return Model(dss, paths, script.notices(), script.in_snapshot), solves


@contextmanager
def _confined() -> Iterator[Path]:
    """A scratch folder, while no engine may change directory or start a program.

    These switches belong to the whole process, so they are put back for its other users.
    """
    basic = opendssdirect.Basic
    wanted = [
        (basic.AllowChangeDir, False),
        (basic.AllowEditor, False),
        (basic.AllowDOScmd, False),
        (opendssdirect.Error.EarlyAbort, True),
    ]
    with _LOADING, tempfile.TemporaryDirectory(prefix="voltfed-") as scratch:
        before = [(switch, switch()) for switch, _ in wanted]
        try:
            for switch, value in wanted:
                switch(value)
            yield Path(scratch)
        finally:
            for switch, value in before:
                switch(value)
