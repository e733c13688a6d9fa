"""Read a user's OpenDSS model into an engine of its own."""

import os
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import opendssdirect

from voltfed.errors import InputError
from voltfed.opendss.paths import ModelPaths
from voltfed.opendss.script import Script
from voltfed.text import check_file

_DEFAULT_HZ = 60.0
_CONTROLS_OFF = -1
_LOADING = threading.Lock()


def load_model(master: Path, commands: Sequence[str] = ()) -> Any:
    """A new OpenDSSDirect context that holds the model, with `commands` run after it.

    The circuit is in snapshot mode at hour 0, not yet solved, and every bus has a voltage base.
    """
    return _load(master, commands)[0]


def copy_model(master: Path, commands: Sequence[str], out_dir: Path) -> Path:
    """Copy all that is read into a folder that can be moved anywhere. Returns the new master."""
    return _load(master, commands)[1].copy(Path(out_dir))


def _load(master: Path, commands: Sequence[str]) -> tuple[Any, ModelPaths]:
    master = Path(os.path.abspath(master))
    if not os.path.exists(master):
        master = ModelPaths(master).find(str(master), master.parent) or master
    check_file(master)
    paths = ModelPaths(master.resolve())
    with _confined() as scratch:
        dss = _run(paths, commands, scratch, _DEFAULT_HZ)
        source_hz = dss.Vsources.Frequency()
        if source_hz != dss.Solution.Frequency():
            # OpenDSS on Windows remembers the base frequency between sessions, so a 50 Hz model
            # may set it late or only on its source. Here that source would give no voltage.
            dss.Text.Command("get basefrequency")
            base_hz = float(dss.Text.Result())
            meant_hz = source_hz if base_hz == _DEFAULT_HZ else base_hz
            dss = _run(paths, commands, scratch, meant_hz)
            dss.Solution.Frequency(dss.Vsources.Frequency())
    if dss.Solution.ControlMode() != _CONTROLS_OFF:
        dss.Text.Command("set controlmode=static")  # timed controls never act in a snapshot
    return dss, paths


def _run(paths: ModelPaths, commands: Sequence[str], scratch: Path, base_hz: float) -> Any:
    """A context with the model in it and its first source active."""
    dss = opendssdirect.NewContext()
    dss.Basic.DataPath(str(scratch))
    dss.Text.Command(f"set defaultbasefrequency={base_hz}")
    script = Script(dss, paths, scratch)
    script.run_master()
    for index, command in enumerate(commands):
        script.run_command(command, f"feeder.commands[{index}]")
    if not dss.Basic.NumCircuits():
        raise InputError(
            f'{paths.master}: there is no circuit: "New Circuit" is missing, or "Clear" follows it'
        )
    if not dss.Vsources.First():
        raise InputError(f"{paths.master}: the circuit has no source: every Vsource is disabled")
    script.settle_bases()
    dss.Vsources.First()
    return dss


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
