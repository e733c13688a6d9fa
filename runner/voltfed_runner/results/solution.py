"""Stores each load step's OpenDSS script, and puts it together again."""

from pathlib import Path

import numpy as np

from voltfed.errors import InputError
from voltfed.opendss.solution import Solution
from voltfed_runner.results import folder
from voltfed_runner.results.parquet import Columns, Stream, read_table
from voltfed_runner.results.wording import elapsed


class Scripts(Stream):
    """A row for each step at which the circuit or its settings differ from the step before. A text
    that has not changed is empty. The powers are in the stream ``injections``."""

    def __init__(self, out: Path) -> None:
        super().__init__(out, "scripts", ("step", "circuit", "settings"))
        self._last = "", ""

    def add_step(self, step: int, solution: Solution) -> None:
        if (texts := solution[:2]) != self._last:
            self.add(
                (step, *(new * (new != old) for new, old in zip(texts, self._last, strict=True)))
            )
            self._last = texts


def title_of(feeder: str, step: int | None = None, time_s: float = 0.0) -> str:
    when = "" if step is None else f" in load step {step}, at {elapsed(time_s)}"
    return f"The feeder {feeder}, as voltfed left it{when}."


def rows_of_step(out: Path, stream: str, step: int) -> Columns:
    """Empty if the stream does not have that step."""
    for path in folder.parts(out, stream):
        if (rows := read_table(path, ["step"])["step"] == step).any():
            return {name: column[rows] for name, column in read_table(path).items()}
    return {}


def stored_script(out: Path, summary: dict, step: int | None) -> str:
    """Of a load step, or of the last."""
    steps = summary.get("totals", {}).get("steps", int("snapshot" in summary))
    step = steps - 1 if step is None else step
    if not 0 <= step < steps:
        have = f"the load steps 0 to {steps - 1}" if steps > 1 else "only load step 0"
        raise InputError(f"{out} has {have}, not {step}" if steps else f"{out} has no load step")
    if not summary["series"] and (out / folder.SOLUTION).is_file():
        return (out / folder.SOLUTION).read_text(encoding="utf-8")
    texts = {"circuit": "", "settings": ""}
    for chunk in map(read_table, folder.parts(out, "scripts")):
        for part in texts:
            texts[part] = next(filter(None, chunk[part][chunk["step"] <= step][::-1]), texts[part])
    if not texts["circuit"]:
        raise InputError(
            f"{out} has no script of load step {step}. A run with a bridge has none. Any other "
            'stores them with output.solution = true and "setpoints" in output.record'
        )
    rows = rows_of_step(out, "injections", step)
    powers = np.column_stack([rows.get(key, ()) for key in ("p_kw", "q_kvar")])
    title = title_of(summary["feeder"], step, float(rows_of_step(out, "steps", step)["time_s"][0]))
    return Solution(**texts, powers=powers).script(title, list(rows.get("element", ())))
