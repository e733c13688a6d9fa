"""examples/oedisi, built by OEDISI's own builder, as processes on a real broker."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from support import ROOT

pytest.importorskip("oedisi")

from oedisi.componentframework.basic_component import ComponentDescription, basic_component
from oedisi.componentframework.system_configuration import WiringDiagram, generate_runner_config

from voltfed_runner.federation.ports import free_block

EXAMPLE = ROOT / "examples" / "oedisi"
PATH = os.pathsep.join(
    [sysconfig.get_path("scripts"), os.path.dirname(sys.executable), os.environ["PATH"]]
)


def example():
    system = json.loads((EXAMPLE / "system.json").read_text())
    feeder = system["components"][0]["parameters"]
    feeder["master"] = str((EXAMPLE / "build" / "feeder" / feeder["master"]).resolve())
    return system


def without_printer(system):
    del system["components"][2], system["links"][-1]
    return system


@contextmanager
def federation(system, folder):
    """Builds `system` and starts what its runner file lists. Gives the processes by name."""
    kinds = {}
    for name, path in json.loads((EXAMPLE / "components.json").read_text()).items():
        description = ComponentDescription.model_validate_json((EXAMPLE / path).read_text())
        description.directory = str((EXAMPLE / path).parent)
        kinds[name] = basic_component(description, lambda *_: True)
    processes = {}
    with free_block("127.0.0.1", 16) as port:
        broker = {"port": port, "initstring": f"--portstart={port + 2}"}
        diagram = WiringDiagram.model_validate(
            system | {"shared_helics_config": {"broker": broker}}
        )
        runner = generate_runner_config(diagram, kinds, target_directory=str(folder))
        try:
            for entry in reversed(runner.federates):
                program, *arguments = entry.exec.split()
                with (folder / f"{entry.name}.log").open("w") as log:
                    processes[entry.name] = psutil.Popen(
                        [shutil.which(program, path=PATH), *arguments],
                        cwd=folder / entry.directory,
                        stdout=log,
                        stderr=subprocess.STDOUT,
                    )
            yield processes
        finally:
            for process in processes.values():
                with suppress(psutil.NoSuchProcess):
                    for own in [*process.children(recursive=True), process]:
                        own.kill()
                process.wait(30)


def test_the_example_holds_the_limit_and_says_where_it_cannot(tmp_path):
    with federation(example(), tmp_path) as processes:
        assert [process.wait(120) for process in processes.values()] == [0] * 4
    solves = {}
    for step, v_pu in re.findall(
        r"time (\d+).*: .* (\S+) pu", (tmp_path / "feeder.log").read_text()
    ):
        solves.setdefault(int(step), []).append(float(v_pu))
    lines = (tmp_path / "status.log").read_text().splitlines()
    status = [json.loads(line) for line in lines if line.startswith("{")]

    assert [row["step"] for row in status] == list(solves) == list(range(6))
    assert [row["limits_held"] for row in status] == [1, 1, 1, 0, 1, 1]
    for row, v_pu in zip(status, solves.values(), strict=True):
        assert row["rounds"] == len(v_pu)
        assert row["v_max_pu"] == pytest.approx(v_pu[-1], abs=1e-5)
    assert solves[1][0] > 1.055
    assert [solves[1][-1], solves[2][-1]] == pytest.approx([1.05, 1.05], abs=2e-5)
    assert status[4]["cost"] < 1e-6
    log = (tmp_path / "voltfed.log").read_text()
    assert re.findall(r"step (\d).*NOT HELD: the devices cannot hold them", log) == ["3"]


def test_commands_that_reach_no_feeder_are_an_error(tmp_path):
    system = without_printer(example())
    del system["links"][-1]
    with federation(system, tmp_path) as processes:
        assert processes["voltfed"].wait(120) == 1
    assert "link voltfed's change_commands" in (tmp_path / "voltfed.log").read_text()


def test_a_killed_feeder_is_named(tmp_path):
    system = without_printer(example())
    feeder, voltfed = (component["parameters"] for component in system["components"])
    feeder["steps"] = [[]] * 100_000
    voltfed["deadlines"] = {"silence": 2}
    log = tmp_path / "voltfed.log"
    with federation(system, tmp_path) as processes:
        deadline = time.monotonic() + 120
        while "step 1" not in log.read_text():
            assert time.monotonic() < deadline and processes["voltfed"].poll() is None
            time.sleep(0.05)
        processes["feeder"].kill()
        assert processes["voltfed"].wait(60) == 1
    assert "error: feeder was killed" in log.read_text()
    assert "Traceback" not in log.read_text()
