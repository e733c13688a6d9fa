"""Carries the parties' messages, in one process or over HELICS."""
