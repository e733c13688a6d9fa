"""Sets up the bridge to an outside grid that a scenario's ``[bridge]`` table describes."""
