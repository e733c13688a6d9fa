"""Scenario files, the command line, launching, results and the report."""
