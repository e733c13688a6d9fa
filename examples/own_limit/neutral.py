"""A limit on the current in the neutral conductor. See scenario.toml."""

import numpy as np

from voltfed.problem import Bounds, Limit


class NeutralCurrent(Limit):
    """``|I| <= amps`` at the sending end of each line's neutral, which is node 4 of its buses."""

    def __init__(self, amps):
        self.amps = amps

    def bounds(self, point):
        # Each controller calls this for its own part of the feeder, which may have no neutral.
        conductors = point.conductors
        sending = np.flatnonzero(conductors.terminal == 1)
        names = np.array(conductors.names(sending, point.nodes), str)  # such as line.span1@board.4
        neutral = np.char.startswith(names, "line.") & np.char.endswith(names, ".4")
        current = point.current_a(sending[neutral])  # phasors that carry their own derivatives
        return Bounds("neutral", tuple(names[neutral].tolist()), current, high=self.amps, unit="A")
