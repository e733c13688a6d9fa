"""Reading scenario files."""

import codecs
import json
import tomllib

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT
from voltfed.errors import InputError
from voltfed_runner import Scenario, load_scenario
from voltfed_runner.scenario.loading import MOST_BYTES, parse_overrides, table_of

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
FEEDER = '[feeder]\nname = "ieee13"\n'
SAMPLE = """\
[feeder]
master = 'Modèles\\Master.dss'
[regions]
roots = [671, "RG60"]
[time]
duration = "1.5 H"
step = 900
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "s.toml"


def errors(source, overrides=None):
    with pytest.raises(InputError) as caught:
        load_scenario(source, overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.encode(),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + SAMPLE.encode("utf-16-be"),
        SAMPLE.encode("cp1252"),
    ],
    ids=["utf-8", "bom", "utf-16", "utf-16-be", "cp1252"],
)
def test_files_as_editors_save_them(file, data):
    file.write_bytes(data)
    scenario = load_scenario(file)
    assert scenario.feeder.master == file.parent.resolve() / "Modèles" / "Master.dss"
    assert scenario.regions.roots == ("671", "rg60")
    assert scenario.time.steps == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[limit]", "limit: unknown key; did you mean 'limits'?"),
        ("[limits]\nVMin = 0.9", "limits.VMin: unknown key; did you mean 'v_min'?"),
        ("v_min = 0.9", "feeder.v_min: unknown key; did you mean 'limits.v_min'?"),
        ("[limits]\nzzz = 1", "the keys here are v_min, v_max, nodes, exclude"),
        ("[[feeder.pv]]\nbus = 1\nkw = 1\nshap = 'x'", "pv[0].shap: unknown key; did you mean"),
        ("[devices]\nmatch = '*'", "write [[devices]]"),
        ("[[devices]]\nweight = 1", "devices[0].match: this is required"),
        ("[[devices]]\nmatch = '*'\nweight = 1e300", "devices[0].weight: must be less than"),
        ("[regions]\nroots = 671", "must be a list in square brackets, not 671"),
        ("[limits]\nexclude = [114.10]", "write a name with a dot in quotes"),
        ("[limits]\nv_min = 95", "limits.v_min: must be less than or equal to 1.5, not 95"),
        ("[limits]\nv_min = 1.1", "v_min (1.1) must be below v_max (1.05)"),
        ("[limits]\nv_min = 0,95", "write numbers with a decimal point"),
        ("load_scale = nan", "must be a finite number"),
        ("load_scale = true", "must be a valid number"),
        ("[time]\nduration = 24h", "write text and times in quotes"),
        ("[time]\nduration = '15m'", "'15m' is not a time"),
        ("[time]\nduration = " + "9" * 400, "must be from 0 to 1e+09 s"),
        ("[time]\nduration = 1\nstep = 0", "time.step: must be greater than or equal to 0.001"),
        ("[control]\nperiod = '0s'", "control.period: must be greater than or equal to 0.001"),
        ("[time]\nduration = " + "9" * 5000, "is not valid TOML"),
        ("[time]\nduration = '20min'", "not a whole number of steps"),
        ('master = "C:\\Users\\me\\Master.dss"', "write a Windows path in single quotes"),
        ("controls = \u201coff\u201d", "curly quotes"),
        ("New Circuit.mine", "name must end in .dss"),
        ("commands = " + "[" * 5000, "is not valid TOML"),
        ("[federation]\nprefix = 'a b; c'", "federation.prefix: 'a b; c' cannot be used"),
        ("[regions]\ncount = 257", "must be less than or equal to 256"),
        (f"[regions]\nroots = {list(range(300))}", "300 entries are more than the limit of 256"),
        ("[time]\nduration = '9000d'\nstep = '1s'", "more than the limit of 50,000,000"),
        ("[control]\nmax_rounds = 10_000_001", "must be less than or equal to 10000000"),
    ],
    ids=lambda text: text[:40],
)
def test_mistakes_are_named(file, text, message):
    file.write_text(FEEDER + text, encoding="utf-8")
    found = errors(file)
    assert message in found
    assert found.startswith(str(file))


def test_a_huge_file_is_refused_unread(file):
    with file.open("wb") as stream:
        stream.truncate(MOST_BYTES + 1)
    assert f"a scenario may have {MOST_BYTES:,}" in errors(file)


def test_all_errors_at_once(file):
    file.write_text(FEEDER + "scale = 2\n[limits]\nv_max = 'high'\n[control]\nperiod = 'x'\n[tim]")
    keys = {line.split(": ")[1] for line in errors(file).splitlines()}
    assert keys == {"feeder.scale", "limits.v_max", "control.period", "tim"}


def test_overrides():
    words = ["control.method = None", "regions.roots=[18,'A']", "devices[0].weight=2"]
    words += ["time.duration=1h", "feeder.capacitors=false"]
    scenario = load_scenario("ieee13", parse_overrides(words))
    assert (scenario.control.method, scenario.devices[0].weight) == ("none", 2)
    assert (scenario.regions.roots, scenario.regions.count) == (("18", "a"), None)
    assert (scenario.time.steps, scenario.feeder.capacitors) == (4, False)
    assert "must be a valid integer" in errors("ieee13", parse_overrides(["regions.count=1\nx=2"]))
    assert "no such place" in errors("ieee13", {"events.0.at": 1})


def test_the_callers_data_is_left_alone():
    source, table = {"feeder": {"name": "ieee13"}}, {"v_min": 0.9}
    load_scenario(source, {"feeder.load_scale": 2, "limits": table, "limits.v_max": 1.1})
    assert (source, table) == ({"feeder": {"name": "ieee13"}}, {"v_min": 0.9})


def test_the_schema_takes_the_shipped_scenarios_and_refuses_mistakes():
    schema = json.loads((ROOT / "docs/scenario.schema.json").read_text(encoding="utf-8"))
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    paths = [*ROOT.glob("configs/*.toml"), *ROOT.glob("examples/*/*.toml")]
    paths.remove(ROOT / "examples/pydss/simulation.toml")  # PyDSS's own settings
    assert len(paths) > 10
    for path in paths:
        validator.validate(tomllib.loads(path.read_text(encoding="utf-8")))
    for wrong in ("[limit]", "load_scale = -1", "[control]\nmethod = 'newtn'"):
        assert not validator.is_valid(tomllib.loads(FEEDER + wrong))


def keys_of(model, prefix=""):
    for name, field in model.model_fields.items():
        yield prefix + name
        if table := table_of(field.annotation):
            index = "0." if str(field.annotation).startswith("tuple") else ""
            yield from keys_of(table, f"{prefix}{name}.{index}")


EVERY_LIST = {
    "feeder": {
        "name": "x",
        "pv": [{"bus": 1, "kw": 1}],
        "storage": [{"bus": 1, "kw": 1, "kwh": 1}],
    },
    "devices": [{"match": "*"}],
    "time": {"duration": "1h"},
    "profiles": [{"file": "p.csv"}],
    "events": [{"at": 1, "action": "drop", "match": "*"}],
    "signals": [{"quantity": "v_min", "key": "k"}],
    "links": {"faults": [{}]},
    "federation": {
        "federates": [{"name": "n", "command": ["c"]}],
        "feeders": [{"scenario": "s", "folder": "f"}],
    },
}
ODD = [None, True, 0, -1, 2, 10**400, 0.5, 1e-320, 1e308, float("nan"), float("inf")]
ODD += ["", " ", "1h", "\0", "~nobody9/x", "{x}", "é", [], [[]], [1], ["\0"], {}, {"x": 1}]


def loads_or_is_refused(source, overrides=None):
    """Whatever is accepted can be stored with a result, and means the same when read back."""
    try:
        scenario = load_scenario(source, overrides)
    except InputError as error:
        assert str(error)
        return False
    stored = json.dumps(scenario.model_dump(mode="json"), allow_nan=False)
    assert load_scenario(json.loads(stored)).model_dump() == scenario.model_dump()
    return True


def test_every_key_with_odd_values():
    assert loads_or_is_refused(EVERY_LIST)
    accepted = [loads_or_is_refused(EVERY_LIST, {key: v}) for key in keys_of(Scenario) for v in ODD]
    assert 0 < sum(accepted) < len(accepted) / 2


@SEEDED
@given(
    st.lists(st.tuples(st.sampled_from(list(keys_of(Scenario))) | st.text(), st.text()), max_size=2)
)
def test_any_assignments(pairs):
    try:
        overrides = parse_overrides([f"{key}={value}" for key, value in pairs])
    except InputError as error:
        assert "write key=value" in str(error)
    else:
        loads_or_is_refused(EVERY_LIST, overrides)


@SEEDED
@given(start=st.integers(0, len(SAMPLE)), lost=st.integers(0, 9), added=st.binary(max_size=4))
def test_any_damage_to_a_file(tmp_path_factory, start, lost, added):
    file, data = tmp_path_factory.getbasetemp() / "damaged.toml", SAMPLE.encode()
    file.write_bytes(data[:start] + added + data[start + lost :])
    assert loads_or_is_refused(file) or lost or added
