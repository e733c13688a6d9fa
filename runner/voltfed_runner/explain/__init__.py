"""Why a run is infeasible or sheds load, and which change to the scenario helps."""

from voltfed_runner.explain.explanation import explain

__all__ = ["explain"]
