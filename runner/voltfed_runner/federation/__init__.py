"""Building a federation's folder, launching it, and starting one of its processes."""

from voltfed_runner.federation.building import build, check
from voltfed_runner.federation.launching import launch
from voltfed_runner.federation.process import run_federate

__all__ = ["build", "check", "launch", "run_federate"]
