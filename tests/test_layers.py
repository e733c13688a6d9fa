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
    lines = [
        *project["dependencies"],
        *extras["oedisi"],
        *extras["sdp"],
        *extras["gym"],
        *extras["dask"],
    ]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in lines}
    declared.add("dss")  # What dss-python is imported as.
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
    monkeypatch.setenv("VOLTFED_FORK", "0")
    overrides = {"regions.count": 1, "output.report": False, "output.explain": False}
    assert run("ieee13", tmp_path, overrides=overrides, in_process=False).status == "converged"
    grid, cc, rc = (loaded((tmp_path / f"{n}.log").read_text()) for n in ("grid", "cc", "rc1"))
    assert "opendssdirect" in grid
    assert "helics" in cc & rc
    unwanted = {"voltfed_runner", "opendssdirect", "altdss", "dss", "pandas", "matplotlib"}
    assert not (cc | rc) & unwanted


def loaded(log):
    """The packages in the output of ``-X importtime``."""
    return set(re.findall(r"^import time:.*\| +(\w+)", log, re.MULTILINE))


USES_HELICS = """
import helics, voltfed_runner
info = helics.helicsCreateFederateInfo()
info.core_type, info.core_init = "inproc", "--autobroker"
helics.helicsCreateValueFederate("mine", info).disconnect()
settings = {"control.method": "none", "output.report": False}
print(voltfed_runner.run("ieee13", overrides=settings, in_process=False).rounds)
"""


def test_a_program_that_has_used_helics_itself_can_start_a_federation(monkeypatch):
    monkeypatch.delenv("VOLTFED_FORK")
    assert subprocess.check_output([sys.executable, "-c", USES_HELICS], timeout=90).strip() == b"1"


def test_the_launcher_leaves_helics_unloaded_until_it_has_decided_to_fork():
    script = "import sys, voltfed_runner.cli, voltfed_runner.api; sys.exit('helics' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
