"""A scenario resolved against its feeder, ready to run."""

from voltfed_runner.assembly.study import Study

__all__ = ["Study"]
