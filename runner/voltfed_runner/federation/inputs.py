"""A scenario in a built folder, with copies of the files that it names."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from voltfed.errors import InputError
from voltfed_runner.assembly import Study
from voltfed_runner.results.files import write_json
from voltfed_runner.results.folder import read_scenario
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.scenario.paths import input_files, with_paths

_SCENARIO = "scenario.json"


def write_inputs(study: Study, folder: Path) -> dict[str, str]:
    """Put the scenario in `folder` with the files that it names; returns where each went."""
    copies, files = {}, input_files(study.scenario)
    if master := files.pop("feeder.master", None):
        copy = study.copy_model(folder / "model")
        copies[str(master)] = copy.relative_to(folder).as_posix()
    if believed := files.pop("control.model", None):
        copy = study.copy_believed_model(folder / "believed")
        copies[str(believed)] = copy.relative_to(folder).as_posix()
    for number, file in enumerate(dict.fromkeys(files.values()), 1):
        name = copies[str(file)] = f"files/{number}/{file.name}"
        (folder / name).parent.mkdir(parents=True)
        shutil.copyfile(file, folder / name)
    write_json(folder / _SCENARIO, study.scenario.model_dump(mode="json"))
    return copies


def read_inputs(folder: Path, local: Callable[[str], str]) -> tuple[Scenario, dict[str, Any]]:
    """The scenario with each path led to its `local` copy, and as the user gave it."""
    stored = read_scenario(folder / _SCENARIO)
    try:
        scenario = Scenario.model_validate(stored)
    except ValueError as error:
        raise InputError(
            f"{folder / _SCENARIO} is damaged; build the folder again: {error}"
        ) from error
    return with_paths(scenario, lambda path: Path(local(str(path)))), stored
