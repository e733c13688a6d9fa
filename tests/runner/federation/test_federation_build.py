"""What a built folder holds, and what building refuses. No federation runs here."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from cli_support import voltfed
from federation_support import EXAMPLES, posix_only
from voltfed.errors import InputError
from voltfed.process.config import read_config
from voltfed.process.running import run_process
from voltfed_runner import api


def entries(runner):
    return {entry["name"]: entry for entry in json.loads(runner.read_text())["federates"]}


def extra(name="mine", command=("{python}",), **more):
    return {"federates": [{"name": name, "command": list(command), **more}]}


def feeder(folder="south", scenario="ieee13", **more):
    return {"feeders": [{"scenario": scenario, "folder": folder, **more}]}


def host(**keys):
    return {
        "port": 23500,
        "hosts": [{"name": "b", "address": "127.0.0.2", "start": ["rc*"]} | keys],
    }


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"start": ["rc7"]}, "'rc7' is none of grid, cc, rc1, rc2"),
        ({"start": []}, "nothing to start"),
        ({"prefix": "a b"}, "federation.prefix"),
        ({"broker": "127.0.0.1 --force"}, "federation.broker"),
        ({"broker": "127.0.0.1:23404"}, "the port goes in federation.port"),
        ({"broker": "elsewhere.example"}, "set interface"),
        ({"processes": 0}, 'federation.processes: write a whole number from 1, or "auto"'),
        ({"processes": "all"}, "federation.processes: write a whole number"),
        (host() | {"port": None}, "hosts need a port"),
        (host(address="127.0.0.1"), "an address or a port of its own"),
        (host(address="192.0.2.2"), "cannot reach a broker on 127.0.0.1"),
        (host(start=["rc9"]), "federation.hosts, b: start 'rc9' is none of"),
        ({"wait_for": 1}, "needs a port"),
        (extra(command=["no-such-program"]), "'no-such-program' is neither on PATH"),
        (extra(command=["{python}", "{prot}"]), "{prot} is not one of"),
        (extra(files=["absent.csv"]), "absent.csv: no such file"),
        (extra("Grid"), "'grid' is already taken"),
        (extra("../up"), "federation.federates"),
        (feeder("parquet"), "'parquet' is already taken"),
        (feeder(prefix="a/") | {"prefix": "a/"}, "prefix 'a/' is already taken"),
        (feeder(scenario="absent.toml"), "federation.feeders, south: "),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_written(tmp_path, table, words):
    with pytest.raises(InputError) as caught:
        api.build("ieee13", tmp_path, overrides={"federation": table})
    assert words in str(caught.value)
    assert list(tmp_path.iterdir()) == []


def test_a_users_own_runner_file_is_not_replaced(tmp_path):
    (tmp_path / "runner.json").write_text("mine")
    with pytest.raises(InputError, match="was not built by voltfed"):
        api.build("ieee13", tmp_path, force=True)
    assert (tmp_path / "runner.json").read_text() == "mine"


def test_a_second_feeder_does_not_replace_an_unrelated_result(tmp_path):
    api.run("ieee13", tmp_path / "south", overrides={"output.report": False})
    with pytest.raises(InputError, match="already holds a result"):
        api.build(EXAMPLES / "two_feeders.toml", tmp_path)
    assert (tmp_path / "south" / "setpoints.csv").exists()


def test_start_chooses_the_processes_and_all_get_a_config(tmp_path):
    settings = {"federation.start": ["grid", "south.cc"], "federation.transport": "endpoints"}
    runner = api.build(EXAMPLES / "two_feeders.toml", tmp_path, overrides=settings)
    assert list(entries(runner)) == ["monitor", "grid", "south.grid", "south.cc", "broker"]
    assert (tmp_path / "federation" / "rc2.json").is_file()
    topics = json.loads((tmp_path / "south" / "topics.json").read_text())["topics"]
    up = next(topic for topic in topics if topic["key"] == "south/rc1/up")
    assert (up["source_endpoint"], up["destination_endpoint"]) == (
        "south/rc1/link/cc",
        "south/cc/link/rc1",
    )


@posix_only
def test_arguments_stay_text_and_a_missing_program_is_looked_for_on_path(tmp_path):
    words = ["a b", "$(echo no); `echo no`", "it's", '"', "\\", "*", ""]
    command = ["{python}", "-c", "import json, sys; print(json.dumps(sys.argv[1:]))", *words]
    runner = api.build("ieee13", tmp_path, overrides={"federation": extra(command=command)})
    python = Path(sys.executable)
    moved = [
        f"/no/such/folder/{python.name}" if word == sys.executable else word
        for word in shlex.split(entries(runner)["mine"]["exec"])
    ]
    output = subprocess.check_output(moved, env={"PATH": str(python.parent)})
    assert json.loads(output) == words


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "Invalid JSON"),
        ('{"format": 2}', "format"),
        ('{"role": "grid", "label": "grid", "network": {"port": "high"}}', "network.port"),
        ('{"role": "grid", "label": "grid", "network": {"port": 1, "prot": 2}}', "network.prot"),
    ],
)
def test_a_damaged_config_is_bad_input(tmp_path, capsys, text, words):
    (tmp_path / "grid.json").write_text(text)
    assert run_process(tmp_path / "grid.json", {}) == 2
    error = capsys.readouterr().err
    assert "grid.json" in error and words in error


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({}, {"grid", "cc"}),
        ({"direct": True}, {"grid", "cc"}),
        ({"listeners": False}, set()),
        ({"start": ["grid", "rc*"]}, {"grid"}),
        ({"broker": "127.0.0.1"}, set()),
        ({"broker": "127.0.0.1", "listeners": True}, {"grid", "cc"}),
    ],
)
def test_listeners_join_unasked_only_where_our_broker_counts_them(tmp_path, table, expected):
    api.build("ieee13", tmp_path, overrides={"federation": table})
    configs = {p.stem: json.loads(p.read_text()) for p in tmp_path.glob("federation/*.json")}
    assert {name for name, config in configs.items() if config.get("listener")} == expected
    if "broker" not in table:
        counted = {name for names in configs["broker"]["members"].values() for name in names}
        assert {name for name in counted if "/" in name} == {f"{n}/inputs" for n in expected}


def test_each_tcp_core_has_a_port_of_its_own_and_awaits_no_answer(tmp_path):
    table = {"core": "tcp", "port": 23500} | extra(command=["{python}", "{core_init}"])
    runner = api.build("ieee13", tmp_path, overrides={"federation": table})
    networks = {p.stem: read_config(p).network for p in tmp_path.glob("federation/[bcgr]*.json")}
    broker = networks.pop("broker")
    options = [entries(runner)["mine"]["exec"], *(n.core_options() for n in networks.values())]
    ports = [int(re.search(r"--port=(\d+) --noack_connect", each)[1]) for each in options]
    assert sorted(ports) == list(range(23502, 23507))
    assert "--portstart=23507" in broker.broker_options()


def test_the_runner_file_reads_the_same_in_any_locale(tmp_path):
    runner = api.build("ieee13", tmp_path / "сеть", overrides={"federation": extra("é")})
    content = json.loads(runner.read_bytes().decode("ascii"))
    assert (content["name"], content["federates"][1]["name"]) == ("сеть", "é")


@posix_only
def test_the_hint_is_quoted_for_the_shell(tmp_path):
    out = tmp_path / """it's "$HOME" `here`"""
    hint = voltfed("build", "ieee13", "--out", out).out.partition("helics run --path ")[2]
    echoed = subprocess.run(["/bin/sh", "-c", f"printf %s {hint}"], capture_output=True, text=True)
    assert echoed.stdout == str(out / "runner.json")
