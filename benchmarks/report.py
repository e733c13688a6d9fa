"""The size of the 8500-node feeder's report, and how long Chromium takes to open it.

Usage: python -m benchmarks.report [STEPS ...]
"""

import shutil
import statistics
import sys
import tempfile
import time
from importlib import resources
from pathlib import Path
from typing import Any

from playwright.sync_api import sync_playwright

from voltfed_runner import run

ROOT = Path(__file__).resolve().parents[1]
MASTER = ROOT.parent / "shared/feeders/IEEETestCases/8500-Node/Master-unbal.dss"


def _write(out: Path, steps: int) -> Path:
    """Every history is stored, and every load is a device. A control would only take longer."""
    day = ROOT / "configs/profiles/synthetic-day.csv"
    scenario = {
        "feeder": {"master": str(MASTER)},
        "control": {"method": "none"},
        "time": {"duration": "24h", "step": 86_400 / steps},
        "profiles": [{"file": str(day), "match": "load.*", "column": "load"}],
        "output": {"record": ["voltages", "setpoints", "duals", "storage", "loading", "prices"]},
    }
    return run(scenario, out).folder / "report.html"


def _open_s(browser: Any, page_file: Path) -> float:
    times = []
    for _ in range(3):
        page, start = browser.new_page(), time.perf_counter()
        page.goto(page_file.as_uri())
        page.wait_for_function("() => 'ready' in document.body.dataset")
        times.append(time.perf_counter() - start)
        page.close()
    return statistics.median(times)


def main(*lengths: int) -> None:
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        library = resources.files("plotly").joinpath("package_data/plotly.min.js")
        bare = Path(scratch, "bare.html")
        text = f"<meta charset=utf-8><body data-ready><script>{library.read_text('utf-8')}</script>"
        bare.write_text(text, encoding="utf-8")
        for steps in lengths or (96, 288, 1440):
            report = _write(Path(scratch, str(steps)), steps)
            ours_s, bare_s = _open_s(browser, report), _open_s(browser, bare)
            print(
                f"{steps:,} steps: {report.stat().st_size / 1e6:.1f} MB, open in {ours_s:.1f} s, "
                f"{ours_s / bare_s:.1f} times a page with the plotting library alone"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
