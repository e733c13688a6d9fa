"""The report's text and tables."""

from html import escape
from pathlib import Path
from typing import Any

from voltfed_runner.results import folder
from voltfed_runner.results.files import write_text
from voltfed_runner.results.summary_text import describe


def write_report(out: Path | str, *, summary: dict[str, Any] | None = None) -> Path:
    """Write report.html from the files in `out`."""
    out = Path(out)
    text = escape(describe(summary or folder.read_summary(out)))
    write_text(out / folder.REPORT, f'<!doctype html><meta charset="utf-8"><pre>{text}</pre>')
    return out / folder.REPORT
