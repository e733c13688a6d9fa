"""The studies' commands. Each imports its study only when it runs, so that help is quick."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import voltfed_runner
from voltfed.errors import InputError
from voltfed_runner.options import Force, Out, Preset, Resume, Set, Source, folder_of, overrides_of

_PIECES = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.S)


def _study(
    name: str, scenario: str, out: Path | None, assignments: list[str] | None, preset: str | None,
    **options: Any,
) -> None:  # fmt: skip
    from voltfed_runner.progress import ProgressLine

    folder, line = out or Path(f"{folder_of(None, scenario)}-{name}"), ProgressLine()
    with line.ticking():
        overrides = overrides_of(assignments, None, preset)
        study = getattr(voltfed_runner, name)
        frame = study(scenario, out=folder, overrides=overrides, progress=line.count, **options)
    typer.echo("\n".join([*frame.attrs["lines"], f"Results are in {folder}"]))
    raise typer.Exit(frame.attrs["exit_status"])


def sweep(
    scenario: Source,
    swept: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=a,b,c...", help="Each key, with the values that it is to take."
        ),
    ],
    out: Out = None,
    assignments: Set = None,
    preset: Preset = None,
    workers: Annotated[
        int | None, typer.Option(help="How many points run at once. [default: the cores]")
    ] = None,
    dask: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run them on this Dask scheduler's cluster."),
    ] = None,
    force: Force = False,
    resume: Resume = False,
) -> None:
    """Run every combination of some keys' values, and write one table and a report."""
    values: dict[str, list[Any]] = {}
    for key, equals, text in (own.partition("=") for own in swept):
        if not (equals and key.strip() and text.strip()):
            raise InputError(
                f"{key + equals!r}: write KEY=a,b,c, as in feeder.load_scale=0.8,1,1.2"
            )
        if (key := key.strip()) in values:
            raise InputError(f"{key} is swept twice")
        values[key] = [overrides_of([f"{key}={one}"], None, None)[key] for one in _split(text)]
    with ExitStack() as stack:
        executor = stack.enter_context(_dask_executor(dask)) if dask else None
        options = {"executor": executor, "workers": workers, "force": force, "resume": resume}
        _study("sweep", scenario, out, assignments, preset, values=values, **options)


def hosting(
    scenario: Source,
    out: Out = None,
    assignments: Set = None,
    preset: Preset = None,
    buses: Annotated[
        list[str] | None,
        typer.Option(
            "--bus", metavar="PATTERN", help="Only these; may be repeated. [default: all]"
        ),
    ] = None,
    load: Annotated[bool, typer.Option("--load", help="New load, and not generation.")] = False,
    power_factor: Annotated[
        float, typer.Option(help="Below 0, generation absorbs kvar and load gives it.")
    ] = 1.0,
    shape: Annotated[
        str | None, typer.Option(help="In a series, a shape of the model's for new PV to follow.")
    ] = None,
    curtail: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="With control, which may curtail this share of its energy."
        ),
    ] = None,
    force: Force = False,
) -> None:
    """For each bus, find the most new generation before the first limit breaks."""
    options = {"load": load, "power_factor": power_factor, "shape": shape, "curtail": curtail}
    _study(
        "hosting", scenario, out, assignments, preset, buses=buses or "*", force=force, **options
    )


def envelopes(
    scenario: Source, out: Out = None, assignments: Set = None, preset: Preset = None,
    force: Force = False,
) -> None:  # fmt: skip
    """Give each device a range of kW that is safe whatever the others do inside theirs."""
    _study("envelopes", scenario, out, assignments, preset, force=force)


def flexibility(
    scenario: Source,
    out: Out = None,
    assignments: Set = None,
    preset: Preset = None,
    step: Annotated[int, typer.Option(help="In a series, the load step, from 0.")] = 0,
    force: Force = False,
) -> None:
    """Find the region of kW and kvar that the feeder can draw at its source, and its cost."""
    _study("flexibility", scenario, out, assignments, preset, step=step, force=force)


def _split(text: str) -> Iterator[str]:
    """At the commas that are outside all brackets and quotes."""
    depth, value = 0, ""
    for piece in _PIECES.findall(text):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and not depth:
            yield value
        value = "" if piece == "," and not depth else value + piece
    yield value


@contextmanager
def _dask_executor(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--dask needs the extra dask: pip install ".[dask]"') from None
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: cannot reach a scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
