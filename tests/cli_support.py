"""Runs the voltfed command inside the test's process."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import pytest

from voltfed_runner import cli

NO_REPORT = ("--set", "output.report=false")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def voltfed(*arguments):
    out, err = io.StringIO(), io.StringIO()
    argv = patch.object(sys, "argv", ["voltfed", *map(str, arguments)])
    with argv, redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
        cli.main()
    return Outcome(stop.value.code, out.getvalue(), err.getvalue())


def run_here(scenario, out, *assignments):
    options = [word for assignment in assignments for word in ("--set", assignment)]
    return voltfed("run", scenario, "--out", out, "--in-process", *NO_REPORT, *options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
