"""Several feeders under a hub that holds what they share."""

import json
import math

import pytest
from pytest import approx

from cli_support import voltfed
from federation_support import EXAMPLES, NO_REPORT, assert_same_results, federated
from voltfed.errors import InputError, RunError
from voltfed_runner import api, load_results
from voltfed_runner.results.folder import read_summary

SUBSTATION = EXAMPLES / "substation.toml"
FOLDERS = ("", "south")


def heads(out):
    """Each feeder's import, kW + j kvar."""
    found = [read_summary(out / folder)["snapshot"] for folder in FOLDERS]
    return [complex(own["head_kw"], own["head_kvar"]) for own in found]


def total_cost(out):
    return sum(read_summary(out / folder)["cost"] for folder in FOLDERS)


def test_a_shared_rating_holds_in_process_and_federated(tmp_path):
    here, out = tmp_path / "here", tmp_path / "out"
    api.run(SUBSTATION, here, overrides=NO_REPORT)
    assert {read_summary(here / folder)["status"] for folder in FOLDERS} == {"converged"}
    assert abs(sum(heads(here))) == approx(6300, rel=1e-3)
    federated(SUBSTATION, out, {"federation.prefix": "north/", "federation.processes": 1})
    for folder in FOLDERS:
        assert_same_results(out / folder, here / folder)
    keys = {topic["key"] for topic in json.loads((out / "topics.json").read_text())["topics"]}
    assert {"north/cc/up", "north/hub/cc/down", "south/hub/cc/down"} <= keys


def test_the_hub_splits_a_shared_import_at_least_cost(tmp_path):
    """Each feeder alone, held to its share, costs the same; any other split costs more."""
    api.run(
        SUBSTATION, tmp_path, overrides=NO_REPORT | {"federation.shared": {"head_kw": [0, 5400]}}
    )
    north, south = (head.real for head in heads(tmp_path))
    assert north + south == approx(5400, rel=1e-4)

    def apart(shift_kw):
        shares = {"ieee13": north + shift_kw, EXAMPLES / "south.toml": south - shift_kw}
        return sum(
            api.run(scenario, overrides=NO_REPORT | {"limits.head_kw": [0.0, kw]}).cost
            for scenario, kw in shares.items()
        )

    assert apart(0) == approx(total_cost(tmp_path), rel=1e-4)
    assert min(apart(-20), apart(20)) > total_cost(tmp_path) * (1 + 1e-4)


def test_an_impossible_shared_limit_ends_with_status_3(tmp_path):
    limit = "--set=federation.shared.kva=500"
    outcome = voltfed(
        "run",
        SUBSTATION,
        "--out",
        tmp_path,
        "--in-process",
        limit,
        "--set=output={report=false,explain=false}",
    )
    assert outcome.status == 3
    assert math.isfinite(total_cost(tmp_path))


SERIES = """\
feeder = { name = "ieee13", controls = "off" }
regions.count = 1
time = { duration = "1h", step = "15min" }
profiles = [{ file = "%s.csv", match = "load.*" }]
output = { report = false, explain = false, checkpoint_steps = 1 }
"""
SHARING = """\
[federation]
feeders = [{ scenario = "south.toml", folder = "south" }]
shared.head_kw = [0, 5400]
"""


def test_a_series_holds_the_limit_when_one_feeder_alone_changes_and_resumes(tmp_path):
    for name, levels in {"north": (0.9, 0.9, 0.9, 1.0), "south": (0.5, 0.9, 1.0, 1.0)}.items():
        rows = [f"{900 * k},{level}" for k, level in enumerate((*levels, levels[-1]))]
        (tmp_path / f"{name}.csv").write_text("\n".join(["time_s,multiplier", *rows]))
        (tmp_path / f"{name}.toml").write_text(SERIES % name + SHARING * (name == "north"))
    main, whole, out = tmp_path / "north.toml", tmp_path / "whole", tmp_path / "out"

    def import_kw(folder):
        return list(sum(load_results(folder / own).steps_frame().head_kw for own in FOLDERS))

    api.run(main, whole)
    light, *heavy = import_kw(whole)
    assert light < 5000
    assert heavy == approx([5400] * 3, rel=1e-3)

    steps = []

    def stop_in_the_last_step(round, step, *_):
        steps.append(step)
        if steps[-2:] == [3, 3]:  # by its second round, both feeders have their checkpoint
            raise KeyboardInterrupt

    system = api.prepare(main, out, None, force=False, resume=False, in_process=True)
    with pytest.raises(RunError, match="interrupted"):
        api.execute(system, out, in_process=True, resume=False, on_progress=stop_in_the_last_step)
    with pytest.raises(InputError, match=r"federation\.shared has changed"):
        api.run(main, out, overrides={"federation.shared.kva": 9000}, resume=True)
    federated(main, out, resume=True)
    assert import_kw(out) == approx(import_kw(whole), rel=1e-5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"federation.shared.head_kw": [10, 5]}, "head_kw: the least (10) is above the most (5)"),
        ({"federation.shared.head_kw": [7000, 8000]}, "is within 6300 kVA"),
        ({"control.method": "primal-dual"}, 'federation.shared needs control.method = "newton"'),
        ({"federation.transport": "endpoints"}, "needs ideal links"),
        ({"control.period": "2s"}, "south: federation.shared needs the same control.period"),
        ({"time.duration": "1h"}, "needs the same time.duration"),
        ({"signals": [{"quantity": "source_voltage", "key": "v"}]}, "signals can only go out"),
    ],
)
def test_feeders_that_cannot_keep_in_step_are_refused(tmp_path, overrides, words):
    with pytest.raises(InputError) as caught:
        api.build(SUBSTATION, tmp_path, overrides=overrides)
    assert words in str(caught.value)
    assert list(tmp_path.iterdir()) == []
