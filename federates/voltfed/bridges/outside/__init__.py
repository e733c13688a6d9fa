"""Control of a grid federate that is not ours, in its own names, units and timing.

The controllers never meet that grid. They work against our model of it, whose voltages are
corrected to agree with the grid's last measurements, and their set-points are passed on.
"""
