"""``voltfed reproduce`` as users run it, on a machine without the 4,518-node feeder."""

import csv
import sys

import pytest

from voltfed.errors import InputError
from voltfed_runner.cli import main
from voltfed_runner.reproduce import command


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTFED_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def voltfed(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["voltfed", "reproduce", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_does_what_it_can_and_names_what_would_enable_the_rest(tmp_path, voltfed, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    status, text = voltfed("--out", tmp_path, "--quick")
    page = (tmp_path / "paper.html").read_text("utf-8")
    assert status == 0
    for shown in (text, page):
        assert "voltfed feeders fetch" in shown and ".[sdp]" in shown
    assert page.count("<section>") == page.count('src="data:image/png') == 4
    assert "http" not in page.split("<img")[0] and "Not finished" not in page

    lowest = {row["Control"]: float(row["Lowest, pu"]) for row in rows(tmp_path / "voltages.csv")}
    expected = {"no control": 0.87605, "linear control": 0.9404, "improved control": 0.9498}
    assert lowest == pytest.approx(expected, abs=2e-4)
    assert len(rows(tmp_path / "voltages-nodes.csv")) == 275
    assert len(rows(tmp_path / "voltages-traces.csv")) == 2 * 3 * 300
    *controls, optimum = rows(tmp_path / "sources.csv")
    assert float(optimum["Cost, kW²"]) == pytest.approx(12783.8, abs=0.5)  # SLSQP over OpenDSS.
    assert [float(row["Lowest, pu"]) > 0.949 for row in controls] == [False] * 3 + [True] * 3
    at_rest = [float(row["Distance at rest, kW"]) for row in rows(tmp_path / "theorem.csv")]
    assert at_rest[0] > 1 and at_rest[1] > 1 and at_rest[2] == 0


def test_sdp_table(tmp_path, voltfed):
    pytest.importorskip("cvxpy")
    status, text = voltfed("--out", tmp_path, "--quick", "--only", "sdp")
    assert status == 0 and "fetch" not in text
    table = rows(tmp_path / "sdp.csv")
    assert [row["Solved"] for row in table] == ["yes", "yes", "yes", "no"]
    assert float(table[1]["Rank-one gap"]) < 1e-5 < 0.01 < float(table[3]["Rank-one gap"])


@pytest.mark.parametrize("name", ["paper.html", "lemma.png", "lemma-nodes.csv"])
def test_overwrites_nothing_without_force(tmp_path, voltfed, name):
    (tmp_path / name).write_text("mine")
    status, text = voltfed("--out", tmp_path, "--only", "lemma")
    assert status == 2 and name in text and "--force" in text
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_force_replaces_only_its_own_files(tmp_path, voltfed):
    for name in ("lemma.csv", "timing.csv", "notes.txt"):
        (tmp_path / name).write_text("mine")
    assert voltfed("--out", tmp_path, "--only", "lemma", "--force")[0] == 0
    assert rows(tmp_path / "lemma.csv")[0]["Feeder"] == "IEEE 123"
    assert (tmp_path / "timing.csv").read_text() == (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("part", "message"), [("lema", "lemma"), ("x", "voltages, sources"), ("timing", "fetch")]
)
def test_a_part_that_cannot_run_is_an_error(tmp_path, voltfed, part, message):
    status, text = voltfed("--out", tmp_path / "out", "--only", part)
    assert status == 2 and message in text and not (tmp_path / "out").exists()


def test_out_must_be_a_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="as a folder"):
        command.reproduce(tmp_path / "file", ["lemma"], force=True)


def test_an_interrupted_run_keeps_its_finished_parts(tmp_path):
    def interrupt(text):
        if text == "theorem:":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        command.reproduce(tmp_path, ["lemma", "theorem"], say=interrupt)
    page = (tmp_path / "paper.html").read_text("utf-8")
    assert "Lemma 1" in page and "Not finished: theorem." in page
