"""From studies to a layout of processes, to a built folder, to a run."""

STARTERS = {
    "grid": "voltfed_runner.federation.grid:run_grid",
    "monitor": "voltfed_runner.federation.supervisor:run_monitor",
}
"""The roles that read a scenario or write results, and so are run by this package."""
