"""A scenario resolved against its feeder, ready to run."""

from voltfed_runner.study.assembly import Study

__all__ = ["Study"]
