"""Starting real federations in tests, and finding what they leave behind."""

import csv
import os
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import helics
import numpy as np
import psutil
import pytest

from support import ROOT
from voltfed.process.status import read_status
from voltfed_runner import api

EXAMPLES = ROOT / "examples" / "joining"
HELICS_APPS = Path(helics.__file__).parent / "install" / "bin"
SCRIPTS = Path(sysconfig.get_path("scripts"))
NO_REPORT = {"output.report": False, "output.explain": False}
PATIENCE_S = 90

posix_only = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


def federated(scenario, out, overrides=None, on_progress=None, resume=False):
    """What `voltfed run` does, with the launcher in this process."""
    study = api.prepare(scenario, out, NO_REPORT | (overrides or {}), force=False, resume=resume)
    api.execute(study, out, in_process=False, resume=resume, on_progress=on_progress)


def voltfed_run(scenario, out, *assignments):
    sets = [
        f"--set={assignment}"
        for assignment in ("output.report=false", "output.explain=false", *assignments)
    ]
    return [sys.executable, "-m", "voltfed_runner", "run", scenario, "--out", out, *sets]


def helics_run(out):
    return [SCRIPTS / "helics", "run", "--path", out / "runner.json"]


@contextmanager
def started(command, **options):
    """A process whose output is captured, and which ends with the block, children and all."""
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
            process.kill()
        process.communicate()


def finish(process):
    """The exit status and the output."""
    output = process.communicate(timeout=PATIENCE_S)[0]
    return process.returncode, output


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def wait_for_round(out, round):
    wait_for(lambda: (s := read_status(out, "grid")) and s.progress and s.progress[0] >= round)


def pid_of(out, label):
    return wait_for(lambda: read_status(out, label)).pid


def processes_in(out):
    """The live processes whose working folder is `out` or lies in it, as a run's all do."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if Path(process.cwd()).is_relative_to(out.resolve()):
                found.append(process)
    return found


def table(path):
    """A result CSV's first column, and the numbers in the others."""
    with path.open() as file:
        rows = list(csv.reader(file))[1:]
    return [row[0] for row in rows], np.array([row[1:] for row in rows], float)


def assert_same_results(found, expected):
    for name in ("setpoints.csv", "voltages.csv", "rounds.csv"):
        names, numbers = table(found / name)
        expected_names, expected_numbers = table(expected / name)
        assert names == expected_names
        np.testing.assert_allclose(numbers, expected_numbers, rtol=0, atol=1e-9)
