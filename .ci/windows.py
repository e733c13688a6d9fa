"""The part of .ci/windows that runs on Windows Python. It runs on any other Python too."""

import subprocess
import time
from pathlib import Path

import numpy as np
import psutil

from voltfed.process.status import read_status
from voltfed_runner import load_results, run

OUT = Path("out") / "a folder, with ü"
DAY = {"time.step": "15min", "output.checkpoint_steps": 8, "output.report": False}


def assert_same(folder: Path, scenario: str, overrides: dict[str, object]) -> None:
    found, expected = load_results(folder), run(scenario, overrides=overrides)
    assert found.status == expected.status, found.summary
    np.testing.assert_allclose(found.voltages_frame(), expected.voltages_frame(), rtol=0, atol=1e-8)
    print(f"{scenario} is {found.status}, with the voltages of a run in process.")


def under_helics_run(out: Path) -> None:
    subprocess.run(["voltfed", "build", "ieee13", "--out", out], check=True)
    subprocess.run(["helics", "run", "--path", out / "runner.json"], check=True)
    assert_same(out, "ieee13", {})


def killed_and_resumed(out: Path) -> None:
    command = ["voltfed", "run", "ieee123-day", "--out", out]
    command += [f"--set={key}={str(value).lower()}" for key, value in DAY.items()]
    log = out.with_suffix(".log")
    with log.open("wb") as file, subprocess.Popen(command, stderr=file) as launcher:
        while not (out / "checkpoint.npz").exists():
            assert launcher.poll() is None, "it ended before its first checkpoint"
            time.sleep(0.02)
        psutil.Process(read_status(out, "rc1").pid).kill()
    error = log.read_text(errors="replace")
    assert launcher.returncode == 1 and "rc1" in error, error
    assert load_results(out).status == "failed"
    print(error.strip().splitlines()[-1])
    subprocess.run([*command, "--resume"], check=True)
    assert_same(out, "ieee123-day", DAY)


if __name__ == "__main__":
    under_helics_run(OUT / "built")
    killed_and_resumed(OUT / "killed")
