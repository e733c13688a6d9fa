"""Real federations of the real grid and controllers, and the examples in examples/joining."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest

from federation_support import (
    EXAMPLES,
    HELICS_APPS,
    NO_REPORT,
    SCRIPTS,
    assert_same_results,
    federated,
    finish,
    helics_run,
    processes_in,
    started,
    table,
    voltfed_run,
)
from support import ROOT
from voltfed_runner import api
from voltfed_runner.federation.ports import free_block
from voltfed_runner.results.folder import read_summary

ONE_REGION = {"regions.count": 1}


def in_process(scenario, out, overrides=None):
    api.run(scenario, out, overrides=NO_REPORT | (overrides or {}), in_process=True)
    return out


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    out = in_process(EXAMPLES / "recorder.toml", tmp_path_factory.mktemp("reference"))
    summary = read_summary(out)
    assert (summary["status"], summary["regions"]) == ("converged", 2)
    assert summary["cost"] > 1000
    return out


def recorded(path):
    """What a helics_recorder wrote: for each key, the (time, text) of each value."""
    values = {}
    for point in json.loads(path.read_text())["points"]:
        values.setdefault(point["key"], []).append((point["time"], point["value"]))
    return values


def vector(text):
    return np.array(text[text.index("[") + 1 : -1].replace(";", ",").split(","), float)


def test_two_runs_at_once_agree_with_the_run_in_process(tmp_path, reference):
    first, second = tmp_path / "first", tmp_path / "second"
    with started(voltfed_run(EXAMPLES / "recorder.toml", first)) as other:
        federated("ieee13", second)
        status, output = finish(other)
    assert status == 0, output
    assert_same_results(first, reference)
    assert_same_results(second, reference)
    assert processes_in(tmp_path) == []

    record = recorded(first / "recorder" / "record.json")
    topics = {t["key"]: t for t in json.loads((first / "topics.json").read_text())["topics"]}
    rounds = read_summary(first)["rounds"]
    for key in ("grid/rc1/voltages", "grid/rc1/flows", "rc2/duals"):
        vectors = np.array([vector(text) for _, text in record[key]])
        assert vectors.shape == (rounds, len(topics[key]["names"]))
        assert vectors[:, 0].tolist() == list(range(1, rounds + 1))
        assert vectors[-1, 2:].any()
    assert len(record["rc2/up"]) > rounds  # frames go as commands, and are published for it too
    for key in ("rc2/up", "rc2/setpoints", "rc2/duals"):
        times_s, texts = zip(*record[key], strict=True)
        assert times_s == pytest.approx([vector(text)[1] for text in texts], abs=1e-6)
    ((_, catalogue),) = record["rc2/topics"]
    assert json.loads(catalogue) == [t for t in topics.values() if t["sender"] == "rc2"]

    # The names lead to the right numbers: a node's recorded volts are its stored per-unit value.
    names = topics["grid/rc1/voltages"]["names"]
    volts = dict(zip(names, vector(record["grid/rc1/voltages"][-1][1]), strict=True))
    node = names[2].removesuffix(":re")
    nodes, v_pu = table(first / "voltages.csv")
    base = abs(complex(volts[f"{node}:re"], volts[f"{node}:im"])) / v_pu[nodes.index(node), 0]
    assert base * 3**0.5 == pytest.approx(4160, rel=1e-4)


USER_MODEL = """\
new circuit.small basekv=12.47 pu=1
redirect "parts/lines and loads.dss"
set voltagebases=[12.47]
calcvoltagebases
"""
USER_PARTS = """\
new line.a bus1=sourcebus bus2=a r1=2 x1=3 r0=4 x0=7 length=1
new line.b bus1=a bus2=b r1=2 x1=3 r0=4 x0=7 length=1
new line.c bus1=b bus2=c r1=2 x1=3 r0=4 x0=7 length=1
new load.b bus1=b kv=12.47 kw=600 kvar=200
new load.c bus1=c kv=12.47 kw=700 kvar=250
"""
USER_SCENARIO = """\
feeder.master = "master.dss"
regions.roots = ["b"]
time = { duration = "30min", step = "15min" }
devices = [{ match = "load.*", kind = "kind.py:Mine" }]
profiles = [{ file = "demand.csv", match = "load.*" }]
"""


def test_a_moved_folder_runs_under_stock_helics_run_and_is_not_overwritten(tmp_path):
    inputs = tmp_path / "my inputs"
    (inputs / "parts").mkdir(parents=True)
    for name, text in {
        "master.dss": USER_MODEL,
        "parts/lines and loads.dss": USER_PARTS,
        "demand.csv": "time_s,multiplier\n0,1.0\n900,1.2\n1800,1.2\n",
        "kind.py": "from voltfed.control import DeviceKind\nclass Mine(DeviceKind): pass\n",
        "case.toml": USER_SCENARIO,
    }.items():
        (inputs / name).write_text(text)
    expected = in_process(inputs / "case.toml", tmp_path / "expected")
    assert read_summary(expected)["cost"] > 0
    api.build(inputs / "case.toml", tmp_path / "built", overrides=NO_REPORT)
    out = tmp_path / "it's moved; $HOME é"
    shutil.move(tmp_path / "built", out)
    shutil.rmtree(inputs)

    # A recorder added by hand, which the broker must now wait for too.
    runner = json.loads((out / "runner.json").read_text())
    port = json.loads((out / "federation/broker.json").read_text())["network"]["port"]
    recorder = (HELICS_APPS / "helics_recorder").as_posix()
    command = f"'{recorder}' --broker=127.0.0.1:{port} --capture=rc1 --output=record.json"
    runner["federates"].append({"name": "recorder", "directory": ".", "exec": command})
    (out / "runner.json").write_text(json.dumps(runner))

    inactive = {k: v for k, v in os.environ.items() if k != "VIRTUAL_ENV"} | {"PATH": os.defpath}
    with started(helics_run(out), env=inactive) as run:
        status, output = finish(run)
    assert status == 0, output
    assert_same_results(out, expected)
    assert len(recorded(out / "record.json")["rc1/duals"]) == read_summary(out)["rounds"]

    summary = (out / "summary.json").read_bytes()
    with started(helics_run(out), env=inactive) as run:
        status, output = finish(run)
    assert status == 1
    assert "already holds a result" in output
    assert (out / "summary.json").read_bytes() == summary
    assert processes_in(out) == []


def test_a_folder_that_version_0_1_0_built_runs_under_helics_run(tmp_path):
    out = shutil.copytree(ROOT / "tests/fixtures/format1/built", tmp_path / "out")
    with free_block("127.0.0.1", 16) as port:
        for config in out.glob("federation/*.json"):  # its own port may be in use here
            config.write_text(config.read_text().replace('"port": 12000', f'"port": {port}'))
        path = os.pathsep.join([str(SCRIPTS), os.defpath])
        with started(helics_run(out), env=os.environ | {"PATH": path}) as run:
            status, output = finish(run)
    assert status == 0, output
    summary, then = read_summary(out), read_summary(ROOT / "tests/fixtures/format1/snapshot")
    assert (summary["status"], summary["regions"]) == ("converged", 1)
    assert summary["cost"] == pytest.approx(then["cost"], rel=1e-4)


def test_an_outside_broker_with_a_prefix_and_an_offset(tmp_path):
    with free_block("127.0.0.1", 16) as port, ExitStack() as stack:
        broker = [HELICS_APPS / "helics_broker", "--federates=4", f"--port={port}"]
        recorder = [HELICS_APPS / "helics_recorder", f"--broker=127.0.0.1:{port}"]
        recorder += ["--capture=north/grid", f"--output={tmp_path / 'record.json'}"]
        others = [stack.enter_context(started(command)) for command in (broker, recorder)]
        settings = ONE_REGION | {"federation.port": port}
        federated(EXAMPLES / "outside_broker.toml", tmp_path / "out", settings)
        assert [finish(process)[0] for process in others] == [0, 0]
    assert_same_results(tmp_path / "out", in_process("ieee13", tmp_path / "here", ONE_REGION))
    clock = recorded(tmp_path / "record.json")["north/grid/clock"]
    assert [(time_s, vector(text)[1]) for time_s, text in clock[:2]] == [(10, 0), (11, 1)]


def test_two_feeders_share_a_federation(tmp_path):
    federated(EXAMPLES / "two_feeders.toml", tmp_path / "out", ONE_REGION)
    north = in_process("ieee13", tmp_path / "north", ONE_REGION)
    both = in_process(EXAMPLES / "two_feeders.toml", tmp_path / "both", ONE_REGION)
    south = in_process(EXAMPLES / "south.toml", tmp_path / "south")
    assert read_summary(north)["cost"] > 1.1 * read_summary(south)["cost"]
    for out in (tmp_path / "out", both):
        assert_same_results(out, north)
        assert_same_results(out / "south", south)


def test_real_time_over_tcp_listens_on_loopback_alone(tmp_path):
    out, moments, listening, commands = tmp_path / "out", {}, set(), set()

    def look(round, *_):
        moments[round] = time.monotonic()
        for process in processes_in(out) if round == 2 else ():
            with suppress(psutil.Error):
                sockets = process.net_connections()
                listening.update(s.laddr for s in sockets if s.status == psutil.CONN_LISTEN)
                commands.add(" ".join(process.cmdline()).split()[-1])

    settings = ONE_REGION | {"control.period": "1s"}
    federated(EXAMPLES / "real_time.toml", out, settings, look)
    assert_same_results(out, in_process(EXAMPLES / "real_time.toml", tmp_path / "here", settings))
    assert read_summary(out)["wall_seconds"] >= read_summary(out)["rounds"] >= 3
    assert len(listening) == 4  # the broker, the grid, the CC and the RC
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert {f"federation/{name}.json" for name in ("grid", "cc", "rc1")} <= commands


def test_a_stock_filter_delays_a_control_link(tmp_path, reference):
    federated(EXAMPLES / "delay_filter.toml", tmp_path / "out")
    # The same delay, made by voltfed's own link model with no HELICS about.
    modelled = {"links.outside_delay": 0, "links.faults": [{"match": "rc1>cc", "delay": "250ms"}]}
    expected = in_process(EXAMPLES / "delay_filter.toml", tmp_path / "modelled", modelled)
    assert_same_results(tmp_path / "out", expected)
    summary, prompt = (
        read_summary(tmp_path / "out"),
        in_process(EXAMPLES / "delay_filter.toml", tmp_path / "prompt"),
    )
    assert summary["rounds"] > read_summary(prompt)["rounds"]
    assert summary["cost"] == pytest.approx(read_summary(reference)["cost"], rel=0.01)
    assert recorded(tmp_path / "out/network/record.json")["rc1/up"]


def test_one_key_puts_a_filter_on_every_link(tmp_path):
    delayed = {"links.filter_delay": "60ms"}
    federated("ieee13", tmp_path / "out", delayed)
    assert_same_results(tmp_path / "out", in_process("ieee13", tmp_path / "here", delayed))
    assert read_summary(tmp_path / "out")["method"] == "newton"


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by one cable, as the command prefix that enters each."""
    if not shutil.which("ip") or os.geteuid() != 0:
        pytest.skip("making network namespaces needs root and iproute2's ip")
    names = [f"voltfed-{os.getpid()}-{host}" for host in "ab"]

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True)

    with ExitStack() as stack:
        try:
            for name in names:
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
            ip(f"-n {names[0]} link add cable type veth peer name cable netns {names[1]}")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this system makes no network namespaces: {error.stderr.strip()}")
        for host, name in enumerate(names, 1):
            ip(f"-n {name} address add 192.0.2.{host}/24 dev cable")
            ip(f"-n {name} link set cable up")
            ip(f"-n {name} link set lo up")
        yield [["ip", "netns", "exec", name] for name in names]


def test_two_hosts_give_the_results_of_one(tmp_path, reference, two_hosts):
    out, remote = tmp_path / "out", tmp_path / "remote"
    api.build(EXAMPLES / "two_hosts.toml", out, overrides=NO_REPORT | {"federation.processes": 1})
    shutil.copytree(out, remote)
    commands = [helics_run(out), [*helics_run(remote)[:-1], remote / "runner.east.json"]]
    with ExitStack() as stack:
        processes = [
            stack.enter_context(started([*enter, *command]))
            for enter, command in zip(two_hosts, commands, strict=True)
        ]
        endings = [finish(process) for process in processes]
    assert [status for status, _ in endings] == [0, 0], endings
    assert_same_results(out, reference)
    assert {log.stem for log in remote.glob("*.log")} == {"east.monitor", "east.broker", "rc1"}


def test_a_controller_can_be_started_by_hand(tmp_path):
    out, remote = tmp_path / "out", tmp_path / "remote"
    with free_block("127.0.0.1", 16) as port:
        table = {"port": port, "start": ["grid", "cc"], "wait_for": 1}
        settings = NO_REPORT | ONE_REGION | {"federation": table}
        api.build("ieee13", remote, overrides=settings)
        command = [sys.executable, "-m", "voltfed.process", remote / "federation/rc1.json"]
        with started(command, env=os.environ | {"VOLTFED_INTERFACE": "localhost"}) as rc:
            federated("ieee13", out, settings)
            assert finish(rc)[0] == 0
    assert_same_results(out, in_process("ieee13", tmp_path / "here", ONE_REGION))
