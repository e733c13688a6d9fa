"""``python -m voltfed_runner.federation CONFIG`` starts one process of a built folder."""

import argparse
import sys
from pathlib import Path

from voltfed_runner.federation.process import run_federate

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m voltfed_runner.federation")
    parser.add_argument("config", type=Path, help="a file such as DIR/federation/grid.json")
    sys.exit(run_federate(parser.parse_args().config))
