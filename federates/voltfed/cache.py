"""Where voltfed keeps what it can fetch or make again."""

import os
import sys
from pathlib import Path


def cache_dir() -> Path:
    """The folder in VOLTFED_CACHE, or else the platform's usual cache. It may not exist yet."""
    if override := os.environ.get("VOLTFED_CACHE"):
        return Path(override).expanduser().resolve()
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local"
    elif sys.platform == "darwin":
        base = Path.home() / "Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "voltfed"
