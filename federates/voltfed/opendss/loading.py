"""Read a user's OpenDSS model into an engine of its own."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import opendssdirect


def load_model(master: Path, commands: Sequence[str] = ()) -> Any:
    """A new OpenDSSDirect context that holds the model, with `commands` run after it."""
    dss = opendssdirect.NewContext()
    here = os.getcwd()
    try:
        dss.Text.Command(f'compile "{master.resolve()}"')
    finally:
        os.chdir(here)
    for command in commands:
        dss.Text.Command(command)
    return dss
