"""The default method: a primal-dual interior-point method, run as feedback over the hierarchy.

Start reading at `tracker`, which has the main loop.
"""
