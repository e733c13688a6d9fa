"""The `voltfed feeders` commands. Each imports what it needs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(help="List, fetch and reduce feeder models.", no_args_is_help=True)


@app.command("list")
def list_feeders() -> None:
    """Show the bundled and the fetched feeders, with their master files."""
    from voltfed_runner.feeders.bundled import bundled_feeders
    from voltfed_runner.feeders.fetch import MASTERS, cached_4518, fetched_dir

    public = {name: fetched_dir() / master for name, master in MASTERS.items()}
    for name, master in (bundled_feeders() | public | {"feeder4518": cached_4518()}).items():
        where = master if master.is_file() else "not here yet: run `voltfed feeders fetch`"
        typer.echo(f"{name:<12}{where}")


@app.command()
def fetch(
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="FOLDER", help="Copy from this folder; do not download."),
    ] = None,
) -> None:
    """Fetch IEEE 8500 and Ckt7, build the 4,518-node feeder, and print its master's path."""
    from voltfed_runner.feeders.composite import build_4518
    from voltfed_runner.feeders.fetch import fetch_feeders

    typer.echo(f"IEEE 8500 and Ckt7 are in {fetch_feeders(source)}", err=True)
    typer.echo(build_4518())


@app.command()
def reduce(
    master: Annotated[Path, typer.Argument(help="The model's master file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the new master.dss.")],
    secondary_kv: Annotated[
        float, typer.Option(help="Windings rated at this many kV or less are secondary.")
    ] = 1.0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace DIR/master.dss.")] = False,
) -> None:
    """Lump a model's secondaries onto its primary, and check the result against the model."""
    from voltfed.opendss.reduction import reduce_to_primary

    result = reduce_to_primary(master, out, secondary_kv=secondary_kv, overwrite=overwrite)
    typer.echo(f"Wrote {result.master}")
    typer.echo(f"Nodes: {result.nodes_before:,} before, {result.nodes_after:,} after")
    typer.echo(
        f"Service transformers: {result.service_transformers:,}, now {result.lumped_loads:,} loads"
    )
    typer.echo(
        f"Largest primary voltage error: {result.error_pu:.1e} pu, at {result.worst_node}; "
        f"{result.half_load_error_pu:.1e} pu at half load"
    )
    if result.error_pu > 1e-5:
        typer.echo("Warning: the models should agree to 1e-5 pu. Compare them before use", err=True)
    if result.moved:
        typer.echo(f"Moved to the primary: {', '.join(result.moved)}")
    if result.dropped:
        typer.echo(f"Dropped with the elements they act on: {', '.join(result.dropped)}")
