"""The place from which released programs import `Study`."""

from voltfed_runner.assembly import Study

__all__ = ["Study"]
