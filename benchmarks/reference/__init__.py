"""An independent judge of a run: the AC optimum by IPOPT, and a replay in plain OpenDSS.

Nothing in this package imports voltfed. It reads a scenario as the plain mapping that a user
writes, and takes every other fact from the engine.
"""

from benchmarks.reference.case import Case
from benchmarks.reference.replay import Replayed, replay

__all__ = ["Case", "Replayed", "replay"]
