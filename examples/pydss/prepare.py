"""Sets the example up in this folder: PyDSS in an environment of its own, and a project for it.

    python prepare.py

env/      PyDSS, which pins other versions of OpenDSSDirect.py and NumPy than voltfed does
model/    IEEE 123 with synthetic PV, load and sun: the controllers' model
project/  the PyDSS project, whose loads are 10% lighter than the controllers believe
"""

import csv
import shutil
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
REPOSITORY = HERE.parents[1]
PACKAGES = ["NREL-pydss==3.1.10", "six"]  # one of PyDSS's dependencies forgets to ask for six
PV_KW = {"29": 600, "49": 900, "66": 600, "83": 900, "95": 600, "108": 600}


def install() -> None:
    if not (HERE / "env").exists():
        venv.create(HERE / "env", with_pip=True)
    python = HERE / "env" / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PACKAGES], check=True)


def write_model(folder: Path) -> None:
    shutil.copytree(REPOSITORY / "feeders" / "ieee123", folder / "ieee123", dirs_exist_ok=True)
    with (REPOSITORY / "configs" / "profiles" / "synthetic-day.csv").open() as file:
        rows = list(csv.DictReader(file))
    lines = ["redirect ieee123/master.dss", "vsource.source.pu=1.03"]
    lines.append("batchedit regcontrol..* enabled=no")
    for column in ("load", "sun_west", "sun_east"):
        values = " ".join(row[column] for row in rows)
        lines.append(f"new loadshape.{column} npts={len(rows)} minterval=5 mult=[{values}]")
    lines.append("batchedit load..* yearly=load")
    for bus, kw in PV_KW.items():
        sun = "sun_west" if bus in ("29", "49") else "sun_east"
        lines.append(
            f"new pvsystem.pv{bus} bus1={bus} phases=3 kv=4.16 pmpp={kw} kva={1.1 * kw:g} "
            f"%cutin=0 %cutout=0 vmaxpu=1.2 yearly={sun}"
        )
    (folder / "day.dss").write_text("\n".join(lines) + "\n")


def write_project(folder: Path) -> None:
    for name in ("Exports", "Logs", "Scenarios/day/ExportLists", "Scenarios/day/pyControllerList"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    write_model(folder / "DSSfiles")
    (folder / "DSSfiles" / "Master.dss").write_text("redirect day.dss\nset loadmult=0.9\n")
    shutil.copy(HERE / "simulation.toml", folder)


if __name__ == "__main__":
    install()
    write_model(HERE / "model")
    write_project(HERE / "project")
