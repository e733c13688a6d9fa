"""Models as Windows users leave them load unchanged, or get a message with the file and line."""

import os
import shutil

import numpy as np
import opendssdirect
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import REFERENCE, needs_shared
from voltfed.errors import InputError
from voltfed.opendss.loading import copy_model, load_model, open_model
from voltfed.opendss.script_syntax import split
from voltfed.text import read_text

CIRCUIT = """\
Clear
New Circuit.demo basekv=12.47 bus1=src
New Transformer.reg phases=3 buses=[src out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=1 ptratio=60
New Line.l1 bus1=out bus2=b1 r1=1 x1=2 r0=2 x0=5 c1=900 c0=500
New Transformer.t1 phases=3 buses=[b1 lv] kvs=[12.47 0.48] kvas=[900 900]
New Load.école bus1=lv kv=0.48 kw=600 pf=0.95
"""
BASES = "Set VoltageBases=[12.47 0.48]\nCalcV\n"
MODEL = CIRCUIT + BASES


def model_files(master, commands=()):
    return list(open_model(master, commands).paths.files)


def write(folder, files):
    """Write the files, and return the first."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def voltages(dss):
    dss.Text.Command("set tolerance=1e-9 maxiterations=100 maxcontroliter=100")
    dss.Solution.Solve()
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def plain(script):
    """The engine alone, as the independent reference."""
    here = os.getcwd()
    try:
        dss = opendssdirect.NewContext()
        dss.Text.Commands(script + "\n")
    finally:
        os.chdir(here)
    return dss


def base_kv(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    return dss.Bus.kVBase() * 3**0.5


def shape(dss, name):
    dss.LoadShape.Name(name)
    return list(dss.LoadShape.PMult())


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(voltages(plain(MODEL)), abs=1e-8)


@needs_shared
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_feeders_match_a_plain_compile(name):
    theirs = voltages(plain(f'compile "{REFERENCE[name]}"'))
    assert voltages(load_model(REFERENCE[name])) == pytest.approx(theirs, abs=1e-8)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_windows_paths_and_encodings(tmp_path, expected, encoding):
    files = {
        "Étude (2)/run/Run.DSS": 'Compile "..\\MODÈLE 1\\master.dss"\nBusCoords XY.csv\n'
        "New Loadshape.a npts=2 mult=(File=Data\\a.CSV, col=2, header=yes)\n"
        "New Loadshape.b npts=2\n~ csv='.\\data\\B.csv'\n"
        "var @f=data\\c.SNG\nNew Loadshape.c npts=2 memorymapping=yes mult=[sng=@f]",
        "Étude (2)/Modèle 1/Master.dss": "/* old\nRedirect gone\n*/\nRedirect Sub\\CIRCUIT\n"
        + BASES,
        "Étude (2)/Modèle 1/sub/circuit.dss": CIRCUIT,
        "Étude (2)/Modèle 1/xy.csv": "src, 3, 4\n",
        "Étude (2)/Modèle 1/data/A.csv": "é,x\n1,0.5\n2,0.25\n",
        "Étude (2)/Modèle 1/data/b.csv": "0.75\n1.5\n",
    }
    files = {name: text.replace("\n", "\r\n").encode(encoding) for name, text in files.items()}
    files["Étude (2)/Modèle 1/data/C.sng"] = np.float32([2, 3]).tobytes()
    master = write(tmp_path, files)
    dss = load_model(master)
    assert [shape(dss, name) for name in "abc"] == [[0.5, 0.25], [0.75, 1.5], [2, 3]]
    dss.Circuit.SetActiveBus("src")
    assert (dss.Bus.X(), dss.Bus.Y()) == (3, 4)
    assert dss.Loads.AllNames() == ["école"]
    assert voltages(dss) == expected
    found = model_files(master)
    assert len(found) == len(files) and all(any(map((tmp_path / n).samefile, found)) for n in files)


@pytest.mark.parametrize(
    "run",
    [
        b"Compile (C:\\Users\\Jo\\Work\\Model\\Master.dss)",
        b"cd D:\\Work\\model\nRedirect master.dss",
        b"Set DataPath=model\nRedirect master.dss",
        "Redirect Сеть\\x.dss".encode("cp1251"),
    ],
)
def test_paths_from_the_authors_computer(tmp_path, expected, run):
    files = {"run.dss": run, "model/master.dss": MODEL, "сеть/x.dss": MODEL}
    assert voltages(load_model(write(tmp_path, files))) == expected


def test_a_run_script_builds_the_circuit_and_does_nothing_else(tmp_path, monkeypatch, expected):
    run = """\
    Compile master.dss
    New EnergyMeter.m element=line.l1 action=zonedump
    New Monitor.m element=line.l1
    New Loadshape.s npts=2 interval=1 mult=(1 3) action=dblsave
    ~ act=sng
    Loadshape.s.action=d
    BatchEdit Loadshape..* action=sngsave
    Edit Loadshape.s action=normalize
    New Generator.g bus1=b1 kv=12.47 kw=1 debug=yes enabled=no
    RegControl.reg.debugtrace=yes
    Set Editor=no-such-editor DemandInterval=true DIVerbose=yes Recorder=yes TraceControl=yes
    Set DataPath=results
    Solve mode=yearly number=100000000 stepsize=1s controlmode=time maxiter=33
    Set mode=daily hour=7
    Next
    Show Voltages
    sh taps
    Export Voltages out.csv
    exp monitors m
    Plot Profile
    Save Circuit dir=saved
    Dump
    FileEdit master.dss
    DOScmd echo hello > shell.txt
    CloseDI
    """
    master = write(tmp_path, {"model/run.dss": run, "model/master.dss": MODEL})
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    dss = load_model(master, ["show losses", "export powers"])
    assert (dss.Solution.Mode(), dss.Solution.DblHour(), dss.Solution.MaxIterations()) == (0, 0, 33)
    dss.Transformers.Name("reg")
    dss.Transformers.Wdg(2)
    assert dss.Transformers.Tap() == 1
    assert shape(dss, "s") == pytest.approx([1 / 3, 1])
    assert voltages(dss) == expected
    assert contents(tmp_path) == before
    assert tmp_path.samefile(os.getcwd())


def test_a_read_only_folder(tmp_path, expected):
    script = MODEL + "BusCoords empty.dat\nSolve\nExport Voltages"
    master = write(tmp_path, {"master.dss": script, "empty.dat": ""})
    master.chmod(0o444)
    tmp_path.chmod(0o555)
    try:
        assert voltages(load_model(master)) == expected
    finally:
        tmp_path.chmod(0o755)


@pytest.mark.parametrize(
    "script",
    [
        "Load.école.xfkva=900\nNew EnergyMeter.m line.l1 peakcurrent=[20 20 20]\n"
        "Solve\nAllocateLoads",
        "New EnergyMeter.m line.l1\nSolve\nRemove transformer.t1 keepload=yes",
    ],
)
def test_commands_that_need_a_solution(tmp_path, script):
    script = MODEL + "Set controlmode=off tolerance=1e-9\n" + script
    ours, theirs = load_model(write(tmp_path, {"m.dss": script})), plain(script)
    assert voltages(ours) == pytest.approx(voltages(theirs), abs=1e-7)
    assert ours.Circuit.TotalPower() == pytest.approx(theirs.Circuit.TotalPower(), rel=1e-6)


@pytest.mark.parametrize(
    "script",
    [
        MODEL.replace("Clear", "Clear\nSet DefaultBaseFrequency=50"),
        MODEL.replace("bus1=src", "bus1=src\nSet DefaultBaseFrequency=50"),
        MODEL.replace("bus1=src", "bus1=src basefreq=50 frequency=50"),
    ],
)
def test_50_hz(tmp_path, expected, script):
    dss = load_model(write(tmp_path, {"a.dss": script}))
    theirs = voltages(plain("Set DefaultBaseFrequency=50\n" + MODEL))
    assert dss.Solution.Frequency() == 50
    assert voltages(dss) == pytest.approx(theirs, abs=1e-8)
    assert theirs != expected
    assert voltages(load_model(write(tmp_path, {"b.dss": MODEL}))) == expected


@pytest.mark.parametrize("ending", ["", "CalcV", "Set VoltageBases=[12.47 0.48]"])
def test_missing_voltage_bases_are_derived(tmp_path, expected, ending):
    assert voltages(load_model(write(tmp_path, {"m.dss": CIRCUIT + ending}))) == expected


def test_new_and_dead_buses_get_bases(tmp_path):
    dead = "New Line.tie bus1=lv bus2=far enabled=no\nNew Line.l2 bus1=far bus2=end\n"
    commands = [
        "New Line.l3 bus1=b1 bus2=b2",
        "New Transformer.ct phases=1 windings=3 buses=[b2.1 x.1.0 x.0.2] kvs=[7.2 .12 .12]",
        "New Transformer.t2 buses=[b2 mv] conns=[delta wye] kvs=[12.47 4.16]",
    ]
    dss = load_model(write(tmp_path, {"m.dss": CIRCUIT + dead + BASES}), commands)
    found = [base_kv(dss, bus) for bus in ("end", "b2", "x", "mv")]
    assert found == pytest.approx([0.48, 12.47, 0.12 * 3**0.5, 4.16])


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (MODEL + "\n! note\nNew Load.x bus1=b1 kww=3", r'm.dss, line 12: .*"kww"'),
        (MODEL + "New Load.x bus1=b1\n~ kw=abc", "m.dss, line 11: .*abc"),
        (MODEL + "Redirect bad.dss", 'bad.dss, line 2: .*"nothing"'),
        (MODEL + "Redirekt x", 'line 10: .* did you mean "redirect"'),
        (MODEL + "Redirect gone.dss", 'm.dss, line 10: there is no file "gone.dss"'),
        (MODEL + "Save\nRedirect gone.dss", "line 11: .* save command was skipped"),
        (MODEL + "New Loadshape.s npts=2 mult=(file=gone.csv)", "line 10: there is no file"),
        (MODEL + "New Loadshape.s npts=2 csvfile=bad.dss", "line 10: .*bad.dss"),
        (MODEL + "Redirect loop.dss", "loop.dss, line 1: .* cycle: m.dss -> loop.dss -> m.dss"),
        (MODEL + "New Line.l1 bus1=a bus2=b", "line 10: Line.l1 is defined twice"),
        (MODEL + "New Generator.g bus1=b1\n~ userm=none.dll", "line 11: .* library none.dll"),
        (MODEL + "cd nowhere", 'line 10: there is no folder "nowhere"'),
        (MODEL + "Disable Vsource.source", "m.dss: the circuit has no source"),
        ("New Line.a bus1=a bus2=b", "m.dss, line 1: there is no circuit"),
        ("! nothing", "m.dss: there is no circuit"),
        (b"\x89PNG\0\0\0\x07IHDR\0", "m.dss: the file is binary"),
    ],
)
def test_errors_name_their_place(tmp_path, script, message):
    others = {"bad.dss": "!\nNew Line.x linecode=nothing\n", "loop.dss": "Redirect M.DSS"}
    with pytest.raises(InputError, match=message):
        load_model(write(tmp_path, {"m.dss": script, **others}))


def test_commands(tmp_path):
    files = {"run.dss": "Compile sub/m.dss", "sub/m.dss": MODEL, "more.dss": "Load.école.kw=7"}
    master = write(tmp_path, files)
    dss = load_model(master, ["Redirect More.dss"])
    dss.Loads.First()
    assert dss.Loads.kW() == 7
    for typo in ("Load.nobody.kw=1", "Edit Load.nobody kw=1", "Disable Load.nobody"):
        with pytest.raises(InputError, match=r"^feeder.commands\[2\]: .*nobody"):
            load_model(master, ["solve", "Edit Loadshape.default npts=1", typo])


def test_names_that_differ_only_in_case(tmp_path):
    master = write(tmp_path, {"m.dss": "Redirect NET.dss", "net.dss": MODEL, "Net.dss": MODEL})
    if len(list(tmp_path.iterdir())) < 3:
        pytest.skip("this file system ignores letter case")
    with pytest.raises(InputError, match=r"line 1: .* could be Net\.dss or net\.dss"):
        load_model(master)


def test_redirects_have_a_limit(tmp_path):
    master = write(tmp_path, {f"{k}.dss": f"Redirect {k + 1}.dss" for k in range(70)})
    with pytest.raises(InputError, match=r"63\.dss, line 1: too many redirects"):
        load_model(master)


def test_a_copy_stands_alone(tmp_path):
    old = tmp_path / "old"
    files = {
        "a/run/m.dss": f'Redirect ..\\..\\A\\net.dss\nRedirect "{old / "lib" / "shape.dss"}"',
        "a/net.dss": MODEL,
        "lib/shape.dss": "New Loadshape.s npts=2 mult=(file=s.csv)",
        "lib/s.csv": "0.5\n0.25\n",
        "extra/more.dss": "Load.école.kw=300",
        "unused.dss": "",
    }
    master, commands = write(old, files), [f'Redirect "{old / "extra" / "more.dss"}"']
    before = voltages(load_model(master, commands))
    with pytest.raises(InputError, match="would overwrite"):
        copy_model(master, commands, old)
    inside = copy_model(master, commands, tmp_path / "out").relative_to(tmp_path / "out")
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    assert all(file.is_relative_to(moved) for file in model_files(moved / inside, commands))
    shutil.rmtree(old)
    dss = load_model(moved / inside, commands)
    assert voltages(dss) == before
    assert shape(dss, "s") == [0.5, 0.25]
    assert not list(moved.rglob("unused.dss"))


def test_text_files(tmp_path, monkeypatch):
    mixed = write(tmp_path, {"a": "é\r\n".encode() + "€\rx\0\n\x1a".encode("cp1252")})
    assert read_text(mixed) == "é\n€\nx\n"
    with pytest.raises(InputError, match="line 2: this is not valid utf-8"):
        read_text(mixed, "utf-8")
    for path, message in ((tmp_path, "a folder"), (tmp_path / "b", "no such file")):
        with pytest.raises(InputError, match=message):
            read_text(path)
    monkeypatch.setattr("voltfed.text.MAX_FILE_BYTES", 4)
    with pytest.raises(InputError, match="the limit"):
        read_text(mixed)


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(st.text("ab1.  \t,==!/\"'()[]", max_size=24))
def test_lines_split_as_the_engine_splits_them(line):
    parser, theirs = opendssdirect.Parser, []
    parser.CmdString(line)
    while (pair := (parser.NextParam(), parser.StrValue()))[1]:
        theirs.append(pair)
    assert [(parameter.name, parameter.value) for parameter in split(line)] == theirs
