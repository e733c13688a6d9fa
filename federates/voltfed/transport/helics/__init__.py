"""Parties as HELICS federates, and their broker."""
