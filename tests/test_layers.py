"""Imports point one way, and each process loads only what it needs."""

import ast
import re
import subprocess
import sys
import tomllib

import pytest

from support import ROOT
from voltfed_runner import run

BELOW = {
    "": set(),
    "network": {""},
    "control": {"", "network"},
    "opendss": {"", "network"},
    "cosim": {"", "network", "control", "opendss"},
    "runner": {"", "network", "control", "opendss", "cosim"},
}
"""The layers that each may import. The nameless one is the modules at the top of voltfed."""
ENGINES = {"helics": "cosim", "opendssdirect": "opendss", "altdss": "opendss", "dss": "opendss"}


def layer_of(module):
    top, second, *_ = [*module.split("."), ""]
    return "runner" if top == "voltfed_runner" else second if second in BELOW else ""


def imports():
    """Each module of the source, its layer, and each name that it imports."""
    for base in (ROOT / "federates", ROOT / "runner"):
        for path in base.rglob("*.py"):
            module = ".".join(path.relative_to(base).with_suffix("").parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    origin = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
                    for alias in node.names:
                        name = f"{origin}.{alias.name}" if origin else alias.name
                        if name.partition(".")[0] not in sys.stdlib_module_names:
                            yield module, layer_of(module), name


@pytest.fixture(scope="module")
def found():
    return list(imports())


def test_imports_point_one_way(found):
    assert {layer for _, layer, _ in found} == set(BELOW)
    wrong = [
        (module, name)
        for module, layer, name in found
        if name.startswith(("voltfed", "."))
        if name.startswith(".") or layer_of(name) not in {layer, *BELOW[layer]}
    ]
    assert wrong == []


def test_each_engine_has_one_layer(found):
    users = {(top, layer) for _, layer, name in found if (top := name.split(".")[0]) in ENGINES}
    assert users == set(ENGINES.items())


def test_control_needs_numpy_and_scipy_only(found):
    used = {name.split(".")[0] for _, layer, name in found if layer == "control"}
    assert used == {"numpy", "scipy", "voltfed"}


def test_every_imported_package_is_declared(found):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    lines = [*project["dependencies"], *extras["oedisi"], *extras["sdp"]]
    declared = {re.match(r"\w+", line)[0] for line in lines}
    used = {name.split(".")[0] for _, _, name in found} - {"voltfed", "voltfed_runner"}
    assert used - declared == set()


def test_help_needs_no_numerical_stack():
    command = [sys.executable, "-X", "importtime", "-m", "voltfed_runner", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert "Exit status" in done.stdout
    assert "typer" in loaded(done.stderr)
    assert not loaded(done.stderr) & {"numpy", "scipy", "pandas", "helics", "opendssdirect"}


def test_controllers_load_no_opendss_and_no_plotting(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    overrides = {"regions.count": 1, "output.report": False}
    assert run("ieee13", tmp_path, overrides=overrides, in_process=False).status == "converged"
    grid, cc, rc = (loaded((tmp_path / f"{n}.log").read_text()) for n in ("grid", "cc", "rc1"))
    assert "opendssdirect" in grid
    assert "helics" in cc & rc
    assert not (cc | rc) & {"opendssdirect", "altdss", "dss", "pandas", "matplotlib"}


def loaded(log):
    """The packages in the output of ``-X importtime``."""
    return set(re.findall(r"^import time:.*\| +(\w+)", log, re.MULTILINE))
