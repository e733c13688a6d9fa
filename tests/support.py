"""What many tests need: the repository's folders and the public reference feeders."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "feeders"

REFERENCE = {
    "ieee13": SHARED / "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "ieee37": SHARED / "IEEETestCases/37Bus/ieee37.dss",
    "ieee123": SHARED / "IEEETestCases/123Bus/IEEE123Master.dss",
    "ieee8500": SHARED / "IEEETestCases/8500-Node/Master-unbal.dss",
    "ckt7": SHARED / "EPRITestCircuits/ckt7/Master_ckt7.dss",
    "oedisi123": SHARED / "oedisi-ieee123/qsts/master.dss",
}

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public reference feeders are not in ../shared/feeders"
)
