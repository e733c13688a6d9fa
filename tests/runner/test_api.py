"""The Python interface, which is promised from here on."""

import dataclasses
import gc
import inspect
import json
import re
import subprocess
import sys

import pytest

import voltfed.control
import voltfed.errors
import voltfed_runner
from voltfed_runner import Results, build, load_results, load_scenario, run
from voltfed_runner.federation.ports import free_block


def shape(function):
    """A signature without its annotations."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def methods(cls):
    found = inspect.getmembers(cls, inspect.isfunction)
    return {name: shape(function) for name, function in found if not name.startswith("_")}


def test_the_public_names_and_signatures():
    public = {name: getattr(voltfed_runner, name) for name in voltfed_runner.__all__}
    assert {name for name, value in public.items() if inspect.isclass(value)} == {
        "Observation", "Results", "Scenario", "Simulation",
    }  # fmt: skip
    assert {name: shape(f) for name, f in public.items() if inspect.isfunction(f)}.items() >= {
        "sensitivities": "(scenario, limits='voltage', nodes='*', *, step=None, overrides=None)",
        "build": "(scenario, out, *, overrides=None, force=False, resume=False)",
        "compare": "(folders)",
        "load_results": "(out)",
        "load_scenario": "(source, overrides=None)",
        "run": "(scenario, out=None, *, overrides=None, in_process=True, force=False, "
        "resume=False)",
    }.items()
    promised = {
        "chunks": "(self, stream, columns=None)",
        **dict.fromkeys(("round_chunks", "rounds_frame", "steps_frame"), "(self)"),
        **dict.fromkeys(("nodes_frame", "devices_frame"), "(self)"),
        **dict.fromkeys(
            ("voltages_frame", "round_voltages_frame", "duals_frame"), "(self, nodes=None)"
        ),
        **dict.fromkeys(("setpoints_frame", "storage_frame"), "(self, devices=None)"),
    }
    assert methods(Results).items() >= promised.items()


def test_what_a_users_device_kind_relies_on():
    assert voltfed.control.__all__ == ["DeviceKind", "DeviceState"]
    assert methods(voltfed.control.DeviceKind) == {
        "project": "(self, point, metric, state)",
        "cost": "(self, setpoints, state)",
        "respond": "(self, price, anchor, damping, state)",
    }
    fields = [field.name for field in dataclasses.fields(voltfed.control.DeviceState)]
    assert fields[:6] == ["preferred", "low", "high", "weight", "kva", "q_per_p"]


def test_the_errors_and_their_statuses():
    classes = inspect.getmembers(voltfed.errors, inspect.isclass)
    assert {name: (cls.__base__.__name__, cls.exit_status) for name, cls in classes} == {
        "VoltfedError": ("Exception", 1),
        "InputError": ("VoltfedError", 2),
        "RunError": ("VoltfedError", 1),
        "MessageError": ("RunError", 1),
    }


def test_a_run_without_a_folder_cleans_up_after_itself():
    results = run(load_scenario("ieee13"), overrides={"limits.v_min": 0.94})
    assert results.v_pu.min() == pytest.approx(0.94, abs=1e-4)
    assert len(results.rounds_frame()) == results.rounds
    assert {name for name in vars(results) if not name.startswith("_")} >= {
        "folder", "summary", "status", "rounds", "cost", "tables", "nodes", "v_pu", "dual_lower",
        "dual_upper", "devices", "p_kw", "q_kvar",
    }  # fmt: skip
    folder = results.folder
    del results
    gc.collect()
    assert not folder.exists()


def test_a_bad_federation_table_never_costs_a_result(tmp_path):
    cost = run("ieee13", tmp_path, overrides={"output.report": False}).cost
    with pytest.raises(voltfed.errors.InputError, match=re.escape("federation.start")):
        build("ieee13", tmp_path, overrides={"federation.start": ["rc7"]}, force=True)
    assert load_results(tmp_path).cost == cost


def test_controllers_alone_serve_a_grid_that_is_started_elsewhere(tmp_path):
    with free_block("127.0.0.1", 20) as port:
        both = {"regions.count": 0, "output.report": False, "federation.port": port}
        theirs = both | {"federation.start": ["grid"], "federation.wait_for": 1}
        ours = both | {"federation.start": ["cc"], "federation.broker": "127.0.0.1"}
        options = [f"--set={key}={json.dumps(value)}" for key, value in theirs.items()]
        command = [sys.executable, "-m", "voltfed_runner", "run", "ieee13", "--out", tmp_path]
        with subprocess.Popen([*command, *options], stdout=subprocess.DEVNULL) as grid:
            try:
                alone = run("ieee13", overrides=ours, in_process=False)
                assert grid.wait(60) == 0
            finally:
                grid.terminate()
    assert (alone.status, alone.nodes, alone.cost) == ("no_grid", (), None)
    assert load_results(tmp_path).status == "converged"
