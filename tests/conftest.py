"""Tests import HELICS, but use it only in other processes, so the launcher may fork."""

import os

os.environ.setdefault("VOLTFED_FORK", "1")
