"""Find the feeder models and the scenarios that ship with voltfed."""

from pathlib import Path


def _folder(name: str) -> Path:
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "data" / name
    return in_wheel if in_wheel.is_dir() else package.parents[1] / name


def bundled_feeders() -> dict[str, Path]:
    """Each bundled feeder's master file by name, smallest model first."""
    masters = _folder("feeders").glob("*/master.dss")
    return {m.parent.name: m for m in sorted(masters, key=lambda master: master.stat().st_size)}


def bundled_scenarios() -> dict[str, Path]:
    """Each bundled scenario's file by name."""
    return {path.stem: path for path in sorted(_folder("configs").glob("*.toml"))}
