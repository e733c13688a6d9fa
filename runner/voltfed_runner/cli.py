"""The ``voltfed`` command. Each subcommand imports what it needs, so that help is quick."""

import io
import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltfed.collection import collect_seldom
from voltfed.errors import VoltfedError
from voltfed_runner.feeders.cli import app as feeders
from voltfed_runner.options import (
    Controls,
    Force,
    Out,
    Preset,
    Resume,
    Set,
    Source,
    folder_of,
    overrides_of,
)
from voltfed_runner.studies import commands as studies

if TYPE_CHECKING:
    from voltfed_runner.assembly.system import System

app = typer.Typer(
    help="Keep an OpenDSS feeder's voltages within limits at least cost, as a HELICS federation.",
    epilog="Exit status: 0 done; 1 the run failed; 2 bad input; 3 infeasible or not converged.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(feeders, name="feeders")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"voltfed {version('voltfed')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def run(
    scenario: Source,
    out: Out = None,
    assignments: Set = None,
    controls: Controls = None,
    in_process: Annotated[bool, typer.Option("--in-process", help="Run with no broker.")] = False,
    force: Force = False,
    resume: Resume = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show each iteration of the optimiser.")
    ] = False,
    preset: Preset = None,
) -> None:
    """Run a scenario, and write its results and report."""
    from voltfed_runner.progress import ProgressLine

    folder, line = folder_of(out, scenario), ProgressLine()
    with line.ticking():
        from voltfed_runner import api

        overrides = overrides_of(assignments, controls, preset)
        mode: dict[str, Any] = {"in_process": in_process, "resume": resume}
        system = api.prepare(scenario, folder, overrides, force=force, say=line.doing, **mode)
    for note in [*system.notes, *([] if in_process else _other_hosts(system, folder))]:
        typer.echo(note)
    line.steps = system.scenario.time.steps if system.scenario.time else None
    if verbose:
        from voltfed_runner.results.folder import ITERATIONS

        line.follow_iterations(folder / ITERATIONS)
    with line.shown():
        try:
            api.execute(system, folder, on_progress=line.round, on_delay=line.waiting, **mode)
        finally:
            line.print_iterations()
    raise typer.Exit(_conclude(system, folder))


def _other_hosts(system: "System", folder: Path) -> list[str]:
    from voltfed.process.config import runner_file

    files = {host: folder / runner_file(host.name) for host in system.scenario.federation.hosts}
    return [f"On {host.address}, start: {_helics_run(file)}" for host, file in files.items()]


def _helics_run(runner: Path) -> str:
    """The command, quoted for this system's shell. No Windows path holds a double quote."""
    path = f'"{runner}"' if sys.platform == "win32" else shlex.quote(str(runner))
    return f"helics run --path {path}"


def _conclude(system: "System", out: Path) -> int:
    """Say how each feeder ended, and return the exit status.

    That is the first feeder's, unless a hub joins them into one problem.
    """
    from voltfed_runner.results.folder import SUMMARY, exit_status, read_summary
    from voltfed_runner.results.summary_text import describe

    statuses = {}
    for folder in system.folders:
        if (out / folder / SUMMARY).exists():  # not where another host, or a user, runs the grid
            summary = read_summary(out / folder)
            typer.echo(f"{describe(summary)}\nResults are in {out / folder}")
            statuses[folder] = exit_status(summary)
    return max(statuses.values(), default=0) if system.hub else statuses.get("", 0)


@app.command()
def build(
    scenario: Source,
    out: Out = None,
    assignments: Set = None,
    controls: Controls = None,
    force: Force = False,
    resume: Resume = False,
    preset: Preset = None,
) -> None:
    """Write runner.json and each federate's config, for `helics run`."""
    from voltfed_runner.progress import ProgressLine

    folder, line = folder_of(out, scenario), ProgressLine()
    with line.ticking():
        from voltfed_runner import api

        overrides = overrides_of(assignments, controls, preset)
        system = api.prepare(
            scenario, folder, overrides, force=force, resume=resume, say=line.doing
        )
        line.doing(f"writing {folder}")
        runner = api.write(system, folder, resume=resume)
    typer.echo(f"Start it with: {_helics_run(runner)}")
    for note in _other_hosts(system, folder):
        typer.echo(note)


@app.command()
def federate(config: Annotated[Path, typer.Argument(help="A config that `build` wrote.")]) -> None:
    """Start one federate alone."""
    from voltfed.process.running import run_process
    from voltfed_runner.federation import STARTERS

    raise typer.Exit(run_process(config, STARTERS))


@app.command()
def oedisi(
    folder: Annotated[Path, typer.Argument(help="Where static_inputs.json is.")] = Path("."),
    definition: Annotated[
        bool, typer.Option("--definition", help="Print the path of component_definition.json.")
    ] = False,
) -> None:
    """Run the controllers as an OEDISI component."""
    from voltfed.bridges.oedisi import DEFINITION, run_component

    if definition:
        typer.echo(DEFINITION)
    else:
        raise typer.Exit(run_component(folder))


@app.command()
def inspect(
    scenario: Source, assignments: Set = None, controls: Controls = None, preset: Preset = None
) -> None:
    """Show a feeder's size, voltages, devices, regions and anything unsupported."""
    from voltfed_runner.inspection import inspect_scenario
    from voltfed_runner.scenario.loading import load_scenario

    typer.echo(
        inspect_scenario(load_scenario(scenario, overrides_of(assignments, controls, preset)))
    )


@app.command()
def init(
    feeder: Annotated[str, typer.Argument(help="A .dss master file, or a bundled feeder's name.")],
    out: Annotated[Path, typer.Option("--out", help="The file to write.")] = Path("scenario.toml"),
    force: Force = False,
) -> None:
    """Write a commented scenario for a feeder."""
    from voltfed_runner.template import write_template

    write_template(feeder, out, force=force)
    typer.echo(f'Wrote {out}. Run it with: voltfed run "{out}"')


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="OUT", help="A result folder.")],
    step: Annotated[
        int | None, typer.Option("--step", help="The load step, from 0. [default: the last]")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", help="The file to write. [default: OUT/solution-STEP.dss]"),
    ] = None,
    force: Force = False,
) -> None:
    """Write one load step as a script for plain OpenDSS, and check it there."""
    from voltfed_runner.exporting import export_step

    typer.echo(export_step(folder, step, out, force=force))


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(help="Result folders.")],
) -> None:
    """Put runs side by side."""
    from voltfed_runner.results.compare import compare_text

    typer.echo(compare_text(folders))


for study in (studies.sweep, studies.hosting, studies.envelopes, studies.flexibility):
    app.command()(study)


@app.command()
def reproduce(
    out: Annotated[Path, typer.Option("--out", help="The folder to write.")] = Path("out/paper"),
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="PART", help="voltages, sources, timing, sdp, lemma or theorem."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer rounds, and fewer SDPs.")] = False,
    force: Force = False,
) -> None:
    """Regenerate the paper's figures and tables, with its values beside ours."""
    from voltfed_runner.reproduce import command

    missing = command.reproduce(out, only or (), quick=quick, force=force, say=typer.echo)
    typer.echo("\n".join([*missing, f"Results are in {out / command.PAGE}"]))


@app.command()
def schema() -> None:
    """Print the JSON Schema of a scenario, for editors."""
    from voltfed_runner.scenario.model import Scenario

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    typer.echo(json.dumps(dialect | Scenario.model_json_schema(), indent=1))


def main() -> None:
    collect_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its code page may lack a letter of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="voltfed")
    except VoltfedError as error:
        for line in str(error).splitlines():
            typer.echo(f"error: {line}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {place}{error.strerror or error}")
