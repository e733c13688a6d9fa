"""Several synthetic feeders under one shared limit: rounds, memory, and a projection.

Usage: python -m benchmarks.feeders [--nodes 1000000] [--feeders 10]

The feeders are one synthetic model at loads from 95% to 105%. Below the hub each has three levels
of controllers: its CC, four regions, and four inside each of those. The shared limit is 95% of what
they would import if each drew what the model does alone, under its own voltage control.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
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

FEEDER = """\
feeder = {{ master = "model/master.dss", load_scale = {scale} }}
regions = {{ count = 4, depth = 2 }}
devices = [{{ match = "load.*" }}]
output = {{ report = false, explain = false, round_voltages = false }}
"""


@dataclass
class Usage:
    """Of one ``voltfed run`` and all that it starts."""

    wall_s: float = 0.0
    peak_gb: float = 0.0
    """Pages that the processes share count once."""
    cpu_s: dict[str, float] = field(default_factory=dict)
    """By the label of the process, as last sampled."""


def run_command(scenario: Path, out: Path) -> Usage:
    command = [sys.executable, "-m", "voltfed_runner", "run", str(scenario), f"--out={out}"]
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


def report(summaries: list[dict[str, Any]], usage: Usage, limit_kw: float) -> str:
    nodes, rounds = sum(s["nodes"] for s in summaries), max(s["rounds"] for s in summaries)
    ending = ", ".join(sorted({summary["status"] for summary in summaries}))
    import_kw = sum(summary["snapshot"]["head_kw"] for summary in summaries)
    by_role: dict[str, float] = defaultdict(float)
    for label, seconds in usage.cpu_s.items():
        name = label.rpartition(".")[2]
        by_role["controllers" if name == "cc" or name.startswith("rc") else name] += seconds
    feeder_s = (
        (sum(by_role.values()) - by_role["hub"] - by_role["supervisor"]) / len(summaries) / rounds
    )
    hub_s, growth = by_role["hub"] / rounds, PROJECTED_NODES / nodes
    met = ending == "converged" and rounds <= MOST_ROUNDS and usage.peak_gb <= MOST_GB
    rows = {
        "Nodes, in feeders": f"{nodes:,} in {len(summaries)}",
        "Ending": f"{ending} in {rounds} rounds (target: at most {MOST_ROUNDS})",
        "Import over its limit": f"{import_kw / limit_kw:.6f}",
        "Peak memory, GB": f"{figure(usage.peak_gb)} (target: at most {MOST_GB})",
        "Targets met": "yes" if met else "**no**",
        "Whole command, s": figure(usage.wall_s),
        "CPU: reading and building, s": figure(by_role["supervisor"]),
        "CPU: a feeder's grid, controllers and share of the broker, s a round": figure(feeder_s),
        "CPU: the hub, s a round": figure(hub_s),
    }
    projection = (
        f"Projection, not a measurement: {PROJECTED_NODES:,} nodes are "
        f"{growth * len(summaries):,.0f} such feeders in {figure(growth * usage.peak_gb)} GB. With "
        "a core for each, a broker on each host, and the hub's work growing with their number, a "
        f"round takes {figure(feeder_s + growth * hub_s)} s, plus the network's latency. The CPU "
        "times include each process's start and the writing of its results."
    )
    return f"{markdown(('Figure', 'Value'), list(rows.items()))}\n\n{projection}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, default=40_000, help="of all feeders together")
    parser.add_argument("--feeders", type=int, default=10)
    options = parser.parse_args()
    if options.feeders < 2:
        parser.error("--feeders must be at least 2")
    with tempfile.TemporaryDirectory(prefix="voltfed-bench-") as scratch:
        folder = Path(scratch)
        write_synthetic(options.nodes // options.feeders, folder / "model")
        alone = FEEDER.format(scale=1.0) + 'federation.processes = "auto"'
        (folder / "alone.toml").write_text(alone)
        run_command(folder / "alone.toml", folder / "alone")
        limit_kw = SHARE * options.feeders * read_summary(folder / "alone")["snapshot"]["head_kw"]
        usage = run_command(write_system(folder, options.feeders, limit_kw), out := folder / "out")
        folders = [out, *(out / f"f{k}" for k in range(2, options.feeders + 1))]
        print(report([read_summary(own) for own in folders], usage, limit_kw))


if __name__ == "__main__":
    main()
