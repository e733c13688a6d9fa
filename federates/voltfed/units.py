"""Simulated time is counted in whole nanoseconds, so that it adds up exactly."""

NS_PER_S = 1_000_000_000
