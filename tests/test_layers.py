"""Each process loads only what it needs. import-linter holds the layers: see pyproject.toml."""

import ast
import re
import subprocess
import sys
import tomllib

from support import ROOT
from voltfed_runner import run


def imported_packages():
    """The top-level name of each import in the source, apart from the standard library's."""
    for base in (ROOT / "federates", ROOT / "runner"):
        for path in base.rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    for alias in node.names:
                        top = (getattr(node, "module", "") or alias.name).partition(".")[0]
                        if top not in sys.stdlib_module_names:
                            yield top


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    lines = [*project["dependencies"], *extras["oedisi"], *extras["sdp"]]
    declared = {re.match(r"\w+", line)[0] for line in lines}
    used = set(imported_packages()) - {"voltfed", "voltfed_runner"}
    assert used - declared == set()


def test_help_needs_no_numerical_stack():
    command = [sys.executable, "-X", "importtime", "-m", "voltfed_runner", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert "Exit status" in done.stdout
    assert "typer" in loaded(done.stderr)
    assert not loaded(done.stderr) & {"numpy", "scipy", "pandas", "helics", "opendssdirect"}


def test_controllers_load_no_opendss_and_no_plotting(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    monkeypatch.setenv("VOLTFED_NO_FORK", "1")
    overrides = {"regions.count": 1, "output.report": False}
    assert run("ieee13", tmp_path, overrides=overrides, in_process=False).status == "converged"
    grid, cc, rc = (loaded((tmp_path / f"{n}.log").read_text()) for n in ("grid", "cc", "rc1"))
    assert "opendssdirect" in grid
    assert "helics" in cc & rc
    unwanted = {"voltfed_runner", "opendssdirect", "altdss", "dss", "pandas", "matplotlib"}
    assert not (cc | rc) & unwanted


def loaded(log):
    """The packages in the output of ``-X importtime``."""
    return set(re.findall(r"^import time:.*\| +(\w+)", log, re.MULTILINE))
