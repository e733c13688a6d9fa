"""Many short federations beside spinning processes: each must exit 0, and leave nothing behind.

Usage: python -m benchmarks.busy [--zmq 200] [--tcp 50] [--spinners 6] [--at-once 4]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

_CRASH = re.compile(r"corrupt|double free|Aborted|Segmentation|terminate called|Fatal Python")
_QUIET = ("--set=output.report=false", "--set=output.explain=false")


def fault_of(core: str) -> str | None:
    """What went wrong in one ``voltfed run`` on this kind of core."""
    with tempfile.TemporaryDirectory(prefix="voltfed-busy-") as folder:
        out = Path(folder).resolve()
        command = [sys.executable, "-m", "voltfed_runner", "run", "ieee13", f"--out={out}"]
        command += [f"--set=federation.core={core}", *_QUIET]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            return f"exit status {done.returncode}: {done.stderr.strip()[-300:]}"
        for log in out.glob("*.log"):
            if found := _CRASH.search(log.read_text(errors="replace")):
                return f"{log.name} says {found[0]!r}"
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if Path(process.cwd()) == out:
                    return f"{' '.join(process.cmdline())} is left behind"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("zmq", 200), ("tcp", 50), ("spinners", 6), ("at-once", 4)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options, failed = parser.parse_args(), 0
    spin = [sys.executable, "-c", "while True: pass"]
    spinners = [subprocess.Popen(spin) for _ in range(options.spinners)]
    try:
        with ThreadPoolExecutor(options.at_once) as pool:
            for core, count in (("zmq", options.zmq), ("tcp", options.tcp)):
                start = time.monotonic()
                faults = list(filter(None, pool.map(fault_of, [core] * count)))
                took = (
                    f"{time.monotonic() - start:.0f} s, at a load of {psutil.getloadavg()[0]:.0f}"
                )
                print(f"{core}: {count - len(faults)} of {count} pass in {took}", *faults, sep="\n")
                failed += len(faults)
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
