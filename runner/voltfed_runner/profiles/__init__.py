"""Meter exports and other profiles, from CSV files, Parquet files and workbooks."""

from voltfed_runner.profiles.reading import read_profile, read_series
from voltfed_runner.profiles.table import ProfileTable

__all__ = ["ProfileTable", "read_profile", "read_series"]
