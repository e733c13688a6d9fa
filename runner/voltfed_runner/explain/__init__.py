"""Why a run is infeasible or sheds load, and which change to the scenario helps."""

from voltfed_runner.explain.explanation import explain
from voltfed_runner.explain.overloads import worsened

__all__ = ["explain", "worsened"]
