"""Load and generation profiles from CSV and Parquet files."""

from voltfed_runner.profiles.reading import read_profile
from voltfed_runner.profiles.table import ProfileTable

__all__ = ["ProfileTable", "read_profile"]
