"""Moving a finished file or folder into its place."""

import sys
import time
from pathlib import Path

PATIENCE_S = 5.0


def move_into_place(draft: Path, path: Path) -> None:
    """Windows refuses while another program has either open, as a virus scanner, an indexer or a
    reader of the results does for a moment. So there it is tried again for a while."""
    deadline = time.monotonic() + (PATIENCE_S if sys.platform == "win32" else 0)
    while True:
        try:
            draft.replace(path)
        except PermissionError as error:
            if time.monotonic() < deadline:
                time.sleep(0.05)
                continue
            if sys.platform == "win32":
                error.strerror = f"{error.strerror}; close any program that has it open"
            raise
        return
