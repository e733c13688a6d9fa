"""Several synthetic feeders under one shared limit: rounds, memory, and a projection.

Usage: python -m benchmarks.feeders [--nodes 1000000] [--feeders 10] [--in-process]

The feeders are one synthetic model at loads from 95% to 105%. Below the hub each has three levels
of controllers: its CC, four regions, and four inside each of those. The shared limit is 95% of what
they would import if each drew what the model does alone, under its own voltage control.

Allow about 21 kB of memory a node for a federation, and 14 kB in process.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.table import figure, markdown
from voltfed.errors import RunError
from voltfed.process.status import read_status
from voltfed_runner.feeders.synthetic import write_synthetic
from voltfed_runner.results.folder import read_summary

SHARE = 0.95
MOST_ROUNDS, MOST_GB = 10, 16
PROJECTED_NODES = 10_000_000
SAMPLE_S = 0.25
TINY_NODES = 200
"""Of each feeder where only the hub is measured. Its work does not depend on their size."""

FEEDER = """\
feeder = {{ master = "model/master.dss", load_scale = {scale} }}
regions = {{ count = 4, depth = 2 }}
devices = [{{ match = "load.*" }}]
output = {{ report = false, explain = false, round_voltages = false }}
"""


@dataclass
class Usage:
    """Of one ``voltfed run`` and all that it starts."""

    summaries: list[dict[str, Any]] = field(default_factory=list)
    """Of each feeder."""
    wall_s: float = 0.0
    peak_gb: float = 0.0
    """Pages that the processes share count once."""
    cpu_s: dict[str, float] = field(default_factory=dict)
    """By the label of the process, as last sampled."""

    @property
    def rounds(self) -> int:
        return max(summary["rounds"] for summary in self.summaries)


def run_command(scenario: Path, in_process: bool = False) -> Usage:
    out = scenario.with_suffix("")
    command = [sys.executable, "-m", "voltfed_runner", "run", str(scenario), f"--out={out}"]
    command += ["--in-process"] * in_process
    usage, cpu_s, start = Usage(), {}, time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as launcher:
        while launcher.poll() is None:
            with suppress(psutil.Error):
                family = [root := psutil.Process(launcher.pid), *root.children(recursive=True)]
                cpu_s |= {process.pid: sum(process.cpu_times()[:2]) for process in family}
                memories = [process.memory_full_info() for process in family]
                gb = sum(getattr(memory, "pss", memory.rss) for memory in memories) / 1e9
                usage.peak_gb = max(usage.peak_gb, gb)
            time.sleep(SAMPLE_S)
    usage.wall_s = time.perf_counter() - start
    if launcher.returncode not in (0, 3):
        raise RunError(f"voltfed run {scenario.name} ended with status {launcher.returncode}")
    for file in (out / "federation" / "status").glob("*.json"):
        if status := read_status(out, file.stem):
            usage.cpu_s[file.stem] = cpu_s.get(status.pid, 0.0)
    usage.summaries = [read_summary(file.parent) for file in out.rglob("summary.json")]
    return usage


def write_system(folder: Path, feeders: int, limit_kw: float) -> Path:
    first, *scales = np.linspace(0.95, 1.05, feeders)
    lines = [FEEDER.format(scale=first), "[federation]", 'processes = "auto"']
    lines.append(f"shared.head_kw = {json.dumps([0, limit_kw])}")
    for k, scale in enumerate(scales, 2):
        (folder / f"f{k}.toml").write_text(FEEDER.format(scale=scale))
        lines.append(f'[[federation.feeders]]\nscenario = "f{k}.toml"\nfolder = "f{k}"')
    (folder / "system.toml").write_text("\n".join(lines))
    return folder / "system.toml"


def run_system(
    folder: Path, nodes: int, count: int, in_process: bool
) -> tuple[Usage, Usage, float]:
    """One feeder of `nodes` alone as a federation, `count` under a hub, and their limit in kW."""
    write_synthetic(nodes, folder / "model")
    (folder / "alone.toml").write_text(FEEDER.format(scale=1.0) + 'federation.processes = "auto"')
    alone = run_command(folder / "alone.toml")
    limit_kw = SHARE * count * alone.summaries[0]["snapshot"]["head_kw"]
    return alone, run_command(write_system(folder, count, limit_kw), in_process), limit_kw


def outcome(usage: Usage, limit_kw: float) -> str:
    summaries = usage.summaries
    ending = ", ".join(sorted({summary["status"] for summary in summaries}))
    import_kw = sum(summary["snapshot"]["head_kw"] for summary in summaries)
    met = ending == "converged" and usage.rounds <= MOST_ROUNDS and usage.peak_gb <= MOST_GB
    rows = {
        "Nodes, in feeders": f"{sum(s['nodes'] for s in summaries):,} in {len(summaries)}",
        "Ending": f"{ending} in {usage.rounds} rounds (target: at most {MOST_ROUNDS})",
        "Import over its limit": f"{import_kw / limit_kw:.6f}",
        "Peak memory, GB": f"{figure(usage.peak_gb)} (target: at most {MOST_GB})",
        "Targets met": "yes" if met else "**no**",
        "Whole command, s": figure(usage.wall_s),
    }
    return markdown(("Figure", "Value"), list(rows.items()))


def projection(alone: Usage, with_hub: Usage) -> str:
    """From one feeder's own federation, and the hub's CPU time for each feeder below it."""
    count = PROJECTED_NODES / alone.summaries[0]["nodes"]
    feeder_s = (sum(alone.cpu_s.values()) - alone.cpu_s["supervisor"]) / alone.rounds
    hub_s = with_hub.cpu_s["hub"] / with_hub.rounds / len(with_hub.summaries)
    return (
        f"Projection, not a measurement. One feeder's federation takes {figure(alone.peak_gb)} GB "
        f"and {figure(feeder_s)} s of CPU a round, and the hub {figure(hub_s)} s a round for each "
        f"feeder, with their start and their results. {PROJECTED_NODES:,} nodes are {count:,.0f} "
        f"such feeders in {figure(count * alone.peak_gb)} GB. On hosts with a core for each, a "
        f"round would take {figure(feeder_s + count * hub_s)} s, plus the network's latency."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, default=40_000, help="of all feeders together")
    parser.add_argument("--feeders", type=int, default=10)
    parser.add_argument("--in-process", action="store_true", help="run the system with no broker")
    options = parser.parse_args()
    if (count := options.feeders) < 2:
        parser.error("--feeders must be at least 2")
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        nodes = options.nodes // count
        alone, system, limit_kw = run_system(Path(scratch, "a"), nodes, count, options.in_process)
        print(outcome(system, limit_kw), end="\n\n", flush=True)
        if options.in_process:
            _, system, _ = run_system(Path(scratch, "b"), TINY_NODES, count, in_process=False)
        print(projection(alone, system))


if __name__ == "__main__":
    main()
