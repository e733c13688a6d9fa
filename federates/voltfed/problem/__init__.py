"""What is optimised: the decisions, the limits and the costs. NumPy and SciPy only."""

from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.limits.base import Bounds, Limit
from voltfed.problem.point import OperatingPoint

__all__ = ["Affine", "Bounds", "Cost", "Limit", "OperatingPoint", "Term"]
