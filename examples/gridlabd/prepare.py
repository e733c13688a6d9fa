"""Sets the example up in this folder:  python prepare.py

env/        GridLAB-D's Python package and HELICS, in an environment of their own
sun.player  a synthetic clear day for GridLAB-D, in W a square foot
sun.csv     the same for the controllers, as a share of the peak
"""

import math
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
PACKAGES = ["gridlabd==6.0.0", "helics==3.6.1"]
FULL_SUN = 92.903

if __name__ == "__main__":
    if not (HERE / "env").exists():
        venv.create(HERE / "env", with_pip=True)
    python = HERE / "env" / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--only-binary", "gridlabd", *PACKAGES]
    subprocess.run(install, check=True)
    sun = {m: max(math.sin((m - 360) / 720 * math.pi), 0) for m in range(0, 1440, 15)}
    rows = (f"2020-06-01 {m // 60:02}:{m % 60:02}:00,{FULL_SUN * s:.4f}\n" for m, s in sun.items())
    (HERE / "sun.player").write_text("".join(rows))
    (HERE / "sun.csv").write_text(
        "minutes,sun\n" + "".join(f"{m},{s:.6f}\n" for m, s in sun.items())
    )
