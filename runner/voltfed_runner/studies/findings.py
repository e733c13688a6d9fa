"""What every study gives, and the folder that it is written to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from voltfed.errors import InputError
from voltfed_runner.report.study_page import Plot, write_study_page
from voltfed_runner.results.files import no_formula, write_text, writing
from voltfed_runner.results.folder import REPORT, SUMMARY

if TYPE_CHECKING:
    from pandas import DataFrame

NO_DEVICE = "devices: the scenario has no flexible device"
ADD_DEVICES = "; add PV or storage, or a [[devices]] table for its loads"
Progress = Callable[[int, int], None]
"""It is told how much is done, and of how much."""


def quietly(done: int, total: int) -> None:
    """A Progress for nobody."""


@dataclass
class Findings:
    name: str
    frame: "DataFrame"
    lines: list[str]
    """In words, with the main one first."""
    plots: list[Plot] = field(default_factory=list)
    exit_status: int = 0

    def written(self, out: str | Path | None) -> "DataFrame":
        """Write NAME.csv and the report, if there is a folder. The table comes back with `lines`
        and `exit_status` among its ``attrs``."""
        if out is not None:
            with writing(out := Path(out)):
                out.mkdir(parents=True, exist_ok=True)
            table = self.frame.map(lambda x: no_formula(x) if isinstance(x, str) else x)
            write_text(out / f"{self.name}.csv", table.to_csv(index=False, lineterminator="\n"))
            write_study_page(
                out, self.name, self.lines, self.plots, self.frame, not self.exit_status
            )
        self.frame.attrs |= {"lines": self.lines, "exit_status": self.exit_status}
        return self.frame


def check_folder(name: str, out: str | Path | None, force: bool) -> None:
    """Before the work, which may be long. A study never takes the report of a run."""
    if out is None:
        return
    if (Path(out) / SUMMARY).exists():
        raise InputError(f"{out} holds the result of a run; choose another folder")
    if taken := [
        own for own in (f"{name}.csv", REPORT) if (Path(out) / own).exists() and not force
    ]:
        raise InputError(
            f"{out} already holds a result ({taken[0]}); use --force to replace it, or choose "
            "another folder"
        )
    if blocking := [p for p in (Path(out), *Path(out).parents) if p.exists() and not p.is_dir()]:
        raise InputError(f"cannot write results to {out}: {blocking[0]} is not a folder")
