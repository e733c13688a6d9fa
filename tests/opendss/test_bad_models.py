"""Odd and broken models either run, or get one clear message."""

import opendssdirect
import pytest

from cli_support import run_here, voltfed
from voltfed_runner import load_results, run

SOURCE = "new circuit.t basekv=12.47 bus1=s pu=1\n"
BASES = "set voltagebases=[12.47]\ncalcvoltagebases\n"


def line(a, b, more=""):
    name = f"{a}_{b}".replace(".", "")
    return f"new line.{name} bus1={a} bus2={b} r1=1 x1=2 r0=2 x0=4 c1=0 c0=0 length=1 {more}\n"


def load(name, bus, kw, more=""):
    return f'new "load.{name}" bus1={bus} kw={kw} pf=0.9 kv=12.47 vminpu=0 vlowpu=0 {more}\n'


LINES = line("s", "a") + line("a", "b") + line("a", "c")
PLAIN = SOURCE + LINES + load("b", "b", 2000) + load("c", "c", 1500)
ISLAND = line("x", "y") + load("y", "y", 5000)


@pytest.fixture
def model(tmp_path):
    def write(text):
        (tmp_path / "model.dss").write_text(text, encoding="utf-8")
        return tmp_path / "model.dss"

    return write


def voltages_from_opendss(text, results):
    """The model's voltages at the result's set-points, from a new engine."""
    dss = opendssdirect.NewContext()
    dss.Text.Commands(text + BASES + "set tolerance=1e-9 maxiterations=500")
    for name, p_kw, q_kvar in zip(results.devices, results.p_kw, results.q_kvar, strict=True):
        dss.Text.Command(f'edit "{name}" kw={-p_kw} kvar={-q_kvar}')
    dss.Solution.Solve()
    found = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    return [found[node] for node in results.nodes]


WORKING = {
    "no voltage bases": PLAIN,
    "two sources": PLAIN + "new vsource.far bus1=c basekv=12.47 pu=1\n" + load("b2", "b", 3000),
    "a loop": PLAIN + line("b", "c"),
    "one phase": "new circuit.t basekv=7.2 bus1=s.1 phases=1 pu=1\n"
    + line("s.1", "a.1", "phases=1")
    + line("a.1", "b.1", "phases=1")
    + load("b", "b.1", 900, "kv=7.2 phases=1")
    + BASES,
    "names like syntax": SOURCE + LINES + load("a b=c", "b", 3000) + load("x[1]!", "c", 100),
}


@pytest.mark.parametrize("name", WORKING)
def test_odd_models_are_brought_to_the_limit(model, name):
    results = run(model(WORKING[name]))
    assert results.status == "converged"
    assert results.v_pu.min() == pytest.approx(0.95, abs=1e-4)
    assert results.v_pu == pytest.approx(voltages_from_opendss(WORKING[name], results), abs=1e-5)


SAME_AS_PLAIN = {
    "50 Hz": "set defaultbasefrequency=50\n" + PLAIN,
    "an island": PLAIN + ISLAND,
    "an island with a source": PLAIN + ISLAND + "new vsource.own bus1=x basekv=12.47 pu=1\n",
}


@pytest.mark.parametrize("name", SAME_AS_PLAIN)
def test_what_should_make_no_difference_makes_none(model, tmp_path, name):
    plain = run(model(PLAIN + BASES))
    outcome = run_here(model(SAME_AS_PLAIN[name] + BASES), tmp_path / "out")
    assert outcome.status == 0
    assert ("no path to the source: 2 buses (x, y)" in outcome.out) == ("island" in name)
    results = load_results(tmp_path / "out")
    assert results.nodes == plain.nodes
    assert results.p_kw == pytest.approx(plain.p_kw, rel=1e-5)
    for column in ("losses_kw", "head_kw"):
        expected = plain.steps_frame()[column].item()
        assert results.steps_frame()[column].item() == pytest.approx(expected, rel=1e-5)


def test_one_bus(model):
    results = run(model(SOURCE + load("s", "s", 100)))
    assert (results.status, results.cost, results.summary["regions"]) == ("converged", 0, 0)
    assert results.nodes == ("s.1", "s.2", "s.3")


def test_names_stay_text_when_the_model_is_edited(model):
    changes = {"split_loads": True, "pv": [{"at_loads": "load.*", "kw": 10}]}
    master = model(SOURCE + LINES + load("x kw=9", "b", 300) + load("y' !", "c", 600))
    results = run({"feeder": {"master": master, "constant_power": True, **changes}})
    p_kw = dict(zip(results.devices, results.p_kw, strict=True))
    assert p_kw["load.x kw=9a"] == pytest.approx(-100)
    assert p_kw["load.y' !c"] == pytest.approx(-200)
    assert p_kw["pvsystem.y' !b"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there is no circuit"),
        (PLAIN + "vsource.source.enabled=no\n", "no source"),
        (PLAIN + BASES + "vsource.source.pu=0\n", "no enabled voltage source with a voltage"),
        (SOURCE + LINES, "no energised load or PV unit"),
        (PLAIN + load("bad", "b", "nan"), "load.bad: its power is nan kW"),
        (PLAIN + load("bad", "b", 10, "kv=0"), "load.bad: its kV must be above zero"),
        (PLAIN + "new line.z bus1=b bus2=d lenght=1\n", "model.dss, line 7"),
    ],
)
def test_broken_models_get_one_message(model, tmp_path, text, message):
    outcome = run_here(model(text), tmp_path / "out")
    assert outcome.status == 2
    assert message in outcome.err
    assert outcome.err.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_a_region_may_not_cut_a_loop(model, tmp_path):
    master = model(PLAIN + line("b", "c"))
    outcome = run_here(master, tmp_path / "out", "regions.roots=['B']")
    assert outcome.status == 2
    assert "would cut the loop that joins b and c" in outcome.err
    assert run_here(master, tmp_path / "out", "regions.roots=['A']").status == 0


def test_too_many_nodes(model, tmp_path, monkeypatch):
    monkeypatch.setattr("voltfed_runner.assembly.model.MOST_NODES", 11)
    assert "12 nodes, more than the limit of 11" in run_here(model(PLAIN), tmp_path / "out").err


def test_control_backs_off_from_a_power_flow_that_diverges(model, tmp_path):
    text = SOURCE + LINES + load("b", "b", 20_000)
    outcome = run_here(model(text), tmp_path / "out", "devices=[{match='*', min_fraction=0}]")
    assert outcome.status == 0
    assert "round 1: the power flow diverges" in outcome.err
    results = load_results(tmp_path / "out")
    assert results.v_pu.min() == pytest.approx(0.95, abs=1e-4)
    assert results.v_pu == pytest.approx(voltages_from_opendss(text, results), abs=1e-5)


@pytest.mark.parametrize("method", ["none", "newton"])
@pytest.mark.parametrize("limits", ["", "vminpu=0.95 vlowpu=0.5"])
def test_a_load_that_cannot_be_carried_gets_one_message(model, tmp_path, method, limits):
    """OpenDSS may converge on a collapsed voltage, which must not pass for a bus switched off."""
    master = model(SOURCE + line("s", "b") + load("b", "b", 2e6, limits))
    outcome = run_here(master, tmp_path / "out", f"control.method={method}")
    assert outcome.status == 1
    assert outcome.err.count("error:") == 1
    assert "error: the power flow of t diverges" in outcome.err
    assert load_results(tmp_path / "out").status == "failed"
    assert "the power flow diverges" in voltfed("inspect", master).out


@pytest.mark.parametrize("text", [SOURCE, SOURCE + LINES, PLAIN + ISLAND, WORKING["one phase"]])
def test_init_writes_a_scenario_that_runs(model, tmp_path, text):
    """Its preset sheds no load, and nothing else can lift the loaded ones."""
    assert voltfed("init", model(text), "--out", tmp_path / "new/s.toml").status == 0
    assert run(tmp_path / "new/s.toml").status == ("infeasible" if "load." in text else "converged")
