"""Prints the voltages that PyDSS itself exported in a run:  python check.py DIR"""

import sys
from pathlib import Path

import pandas as pd

LIMIT_PU, TOLERANCE_PU = 1.05, 1e-3

exports = Path(sys.argv[1]) / "pydss" / "project" / "Exports" / "day"
table = pd.read_csv(next(exports.glob("Buses__puVmagAngle*.csv")), index_col=0)
highest = table.filter(like="[pu]").max(axis=1)
above = (highest > LIMIT_PU + TOLERANCE_PU).sum()
print(f"highest voltage: {highest.max():.4f} pu")
print(f"steps above {LIMIT_PU + TOLERANCE_PU:g} pu: {above} of {len(highest)}")
