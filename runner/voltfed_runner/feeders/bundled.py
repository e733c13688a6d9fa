"""Find the feeder models that ship with voltfed."""

from pathlib import Path


def bundled_feeders() -> dict[str, Path]:
    """Each bundled feeder's master file by name, smallest model first."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "data" / "feeders"  # in a wheel
    if not folder.is_dir():
        folder = package.parents[1] / "feeders"  # in a clone
    masters = sorted(folder.glob("*/master.dss"), key=lambda master: master.stat().st_size)
    return {master.parent.name: master for master in masters}
