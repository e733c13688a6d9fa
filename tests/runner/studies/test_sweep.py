"""Sweeps, with real worker processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

from support import ROOT
from voltfed.errors import InputError
from voltfed_runner import compare, load_results, run, sweep
from voltfed_runner.cli import app

SCALES = {"feeder.load_scale": [0.9, 1.1]}


@pytest.fixture(scope="module")
def costs():
    return [
        run("ieee13", overrides={"feeder.load_scale": x}).cost for x in SCALES["feeder.load_scale"]
    ]


def command(*words):
    return CliRunner().invoke(app, ["sweep", *map(str, words)], catch_exceptions=False)


def test_a_failed_point_loses_no_other_and_a_sweep_resumes(tmp_path, costs):
    """A load of 1,000 times has no power flow, and -1 is not valid."""
    words = "ieee13", "limits.head_kw=[0,9000],[0,9001]", "--out", tmp_path
    result = command(*words, "feeder.load_scale=0.9,1000,-1")
    assert result.exit_code == 1
    assert "Swept 6 points: 4 failed, 2 converged." in result.output
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert list(table["limits.head_kw"]) == ["[0, 9000]"] * 3 + ["[0, 9001]"] * 3
    assert list(table.cost[[0, 3]]) == approx([costs[0]] * 2, rel=1e-3)
    assert ("diverges" in table.error[1], "load_scale" in table.error[2]) == (True, True)
    first = tmp_path / table.folder[0]
    assert list(table)[2:-2] == list(compare([first]))
    assert load_results(first).cost == approx(table.cost[0])

    written = (first / "summary.json").stat().st_mtime_ns
    with pytest.raises(InputError, match="--force"):
        command(*words, "feeder.load_scale=0.9")
    assert command(*words, "feeder.load_scale=0.9,1.1", "--resume").exit_code == 0
    assert (first / "summary.json").stat().st_mtime_ns == written
    assert list(pd.read_csv(tmp_path / "sweep.csv").cost) == approx(costs * 2, rel=1e-3)


def test_a_point_whose_process_dies_and_a_model_that_was_edited(tmp_path):
    (tmp_path / "fatal.py").write_text("import os\nfrom voltfed.problem import Cost\n"
        "class Fatal(Cost):\n    def term(self, point):\n        os._exit(9)\n")  # fmt: skip
    (master := tmp_path / "m.dss").write_text(f'redirect "{ROOT}/feeders/ieee13/master.dss"')
    values = {"cost.own": [[], [{"kind": f"{tmp_path}/fatal.py:Fatal"}], []]}
    found = sweep(master, values, tmp_path / "out", workers=1)
    assert found.error[1] == "its process died, with the status 9"
    assert found.cost[0] == found.cost[2]
    master.write_text(master.read_text() + "\nset loadmult=1.3")
    again = sweep(master, {"cost.own": [[]]}, tmp_path / "out", resume=True)
    assert again.cost[0] != approx(found.cost[0])


def test_any_executor(costs):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(sweep("ieee13", SCALES, executor=pool).cost) == approx(costs)


@pytest.mark.slow
def test_a_dask_cluster(tmp_path, costs):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **settings) as cluster:
        words = "feeder.load_scale=0.9,1.1", "--dask", cluster.scheduler_address, "--out", tmp_path
        assert command("ieee13", *words).exit_code == 0
        assert cluster.scheduler.n_tasks == 2
    assert list(pd.read_csv(tmp_path / "sweep.csv").cost) == approx(costs)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["feeder.load_scale"], "write KEY=a,b,c"),
        (["feeder.load_scal=1,2"], "did you mean 'load_scale'"),
        (["feeder.load_scale=1", "feeder.load_scale=2"], "swept twice"),
        (["feeder.load_scale=1", "--set", "feeder.name=nowhere"], "no bundled feeder"),
        (["feeder.load_scale=1", "--workers", "0"], "at least 1"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        command("ieee13", *words, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
