"""The default method: each round, pose the linearised problem, solve it, and judge the result."""
