"""The arguments and options that several commands have."""

from pathlib import Path
from typing import Annotated, Any

import typer

Source = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A TOML file, a bundled scenario's name, or a .dss master file."
    ),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", help="The result folder. [default: out/ and the scenario's name]"),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in control.method=none."),
]
Controls = Annotated[
    str | None,
    typer.Option(
        "--controls",
        metavar="MODE",
        help="What moves taps and capacitors: 'optimal' lets voltfed. Short for feeder.controls.",
    ),
]
Preset = Annotated[
    str | None,
    typer.Option(
        "--preset",
        metavar="NAME",
        help="'operator': use taps, capacitors and kvar first, and shed no load.",
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace what is already there.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the folder's last checkpoint.")]


def folder_of(out: Path | None, scenario: str) -> Path:
    return out or Path("out") / Path(scenario).stem


def overrides_of(
    assignments: list[str] | None, controls: str | None, preset: str | None
) -> dict[str, Any]:
    from voltfed_runner.scenario.loading import parse_overrides

    flags = {"feeder.controls": controls, "preset": preset}
    return parse_overrides(assignments or []) | {key: flag for key, flag in flags.items() if flag}
