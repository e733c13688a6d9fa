"""report.html: one page for a run, which opens offline."""

from voltfed_runner.report.page import write_report

__all__ = ["write_report"]
