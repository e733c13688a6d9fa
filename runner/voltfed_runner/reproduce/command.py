"""Runs the parts that this machine can, and writes the page, the tables and the pictures."""

import importlib.util
import os
from collections.abc import Callable, Sequence
from html import escape
from importlib import resources
from pathlib import Path

from threadpoolctl import threadpool_limits

from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed_runner.feeders import fetch
from voltfed_runner.reproduce.lemma import lemma
from voltfed_runner.reproduce.runs import FEEDER4518, IEEE123, Runs
from voltfed_runner.reproduce.safety import sources, voltages
from voltfed_runner.reproduce.sdp import sdp
from voltfed_runner.reproduce.section import Section
from voltfed_runner.reproduce.style import report_style
from voltfed_runner.reproduce.theorem import theorem
from voltfed_runner.reproduce.timing import timing
from voltfed_runner.results.files import replacing, write_text

PAGE = "paper.html"
ROUNDS, QUICK_ROUNDS = 2000, 300
PARTS: dict[str, Callable[[Runs], Section]] = {
    part.__name__: part for part in (voltages, sources, timing, sdp, lemma, theorem)
}
"""A part's files are named after it: ``sdp.csv``, ``sdp-time.csv``."""
_ON_4518 = ("voltages", "sources", "timing", "lemma")
_TITLE = "A Hierarchical OPF Algorithm with Improved Gradient Evaluation in Three-Phase Networks"


def reproduce(
    out: Path,
    only: Sequence[str] = (),
    *,
    quick: bool = False,
    force: bool = False,
    say: Callable[[str], object] = lambda text: None,
) -> list[str]:
    """Write `PAGE` and its tables and pictures into `out`, for the parts in `only` or for all.

    Returns what had to be left out, each with the command that would enable it. The page is
    written anew after each part, so an interrupted run keeps those that it finished.
    """
    for name in only:
        if name not in PARTS:
            hint = suggestion(name, list(PARTS)) or f"; the parts are {', '.join(PARTS)}"
            raise InputError(f"--only: there is no part {name!r}{hint}")
    parts = [name for name in PARTS if name in only or not only]
    cases, missing, impossible = [IEEE123], [], set()
    if fetch.cached_4518().exists() or fetch.is_fetched():
        cases.append(FEEDER4518)
    elif set(parts) & set(_ON_4518):
        impossible.add("timing")
        missing.append(
            "The 4,518-node feeder's results, and with them the timing table, need its public "
            "models: run `voltfed feeders fetch`."
        )
    if "sdp" in parts and importlib.util.find_spec("cvxpy") is None:
        impossible.add("sdp")
        missing.append('The SDP comparison needs cvxpy: run `pip install ".[sdp]"` in a clone.')
    parts = [name for name in parts if name not in impossible]
    if not parts:
        raise InputError("\n".join(missing))
    _claim(out, parts, force)

    runs = Runs(cases, QUICK_ROUNDS if quick else ROUNDS, quick, say)
    shortened = f"A quick run: {runs.rounds} rounds, not {ROUNDS:,}, and the SDP on IEEE 37 only."
    sections = []
    for done, name in enumerate(parts, start=1):
        say(f"{name}:")
        with report_style(), threadpool_limits(1):
            section = PARTS[name](runs)
        for file_name, content in section.files():
            with replacing(out / file_name) as file:
                file.write(content)
        sections.append(section.html())
        remarks = [shortened] * quick + missing
        if parts[done:]:
            remarks.append(f"Not finished: {', '.join(parts[done:])}.")
        write_text(out / PAGE, _page(sections, remarks))
        for sentence in section.ours:
            say(f"  {sentence}")
    return missing


def _claim(out: Path, parts: Sequence[str], force: bool) -> None:
    """Fail now, not after minutes of work, if `out` cannot take the files of `parts`."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        taken = sorted(
            path.name
            for path in out.iterdir()
            if path.name == PAGE
            or (path.suffix in (".csv", ".png") and path.stem.partition("-")[0] in parts)
        )
    except OSError as error:
        raise InputError(f"--out: cannot use {out} as a folder: {error.strerror}") from error
    if taken and not force:
        raise InputError(f"{out} already holds {taken[0]}: give --force, or another --out")
    if not os.access(out, os.W_OK):
        raise InputError(f"--out: cannot write in {out}")


def _page(sections: Sequence[str], remarks: Sequence[str]) -> str:
    css = resources.files("voltfed_runner.report").joinpath("page.css").read_text("utf-8")
    lines = [f"H. Liang, X. Zhou and C. Zhao, “{_TITLE}”.", *remarks]
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>voltfed: the paper's results</title>\n<style>\n{css}</style>\n</head>\n<body>",
            f'<header class="{"poor" if remarks else "good"}">',
            "<h1>The paper's results, reproduced</h1>",
            *(f"<p>{escape(line)}</p>" for line in lines),
            "</header>",
            *sections,
            "</body>\n</html>\n",
        ]
    )
