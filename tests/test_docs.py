"""The manual: its examples run, its links resolve, and its reference matches the code.

Each page's blocks run in order, in a temporary folder with copies of examples/ and feeders/. An sh
or python block is run, and a toml block must be a valid scenario or part of one. A comment on the
line above a block, which readers do not see, changes that:

    <!-- test: skip -->         it is not run
    <!-- test: write NAME -->   it becomes the file NAME; "append" adds it to that file
    <!-- test: output -->       the block before it printed these lines, among others
"""

import json
import os
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from pytest import approx
from typer.main import get_command
from typer.testing import CliRunner

import voltfed.problem
import voltfed_runner
from support import ROOT
from voltfed.protocol.stamps import HEADER
from voltfed_runner import Scenario, load_scenario, run
from voltfed_runner.assembly import Study
from voltfed_runner.cli import app
from voltfed_runner.feeders.bundled import bundled_scenarios
from voltfed_runner.scenario.loading import table_of
from voltfed_runner.scenario.profiles import SeriesFile

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "feeders" / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- test: ([^\n]*?) -->\n)?```(\w*)\n(.*?)^```$", re.M | re.S)
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?")
RUN_ELSEWHERE = re.compile(
    r"(python -m )?(pip|pytest) |python (-m )?benchmarks|voltfed (reproduce|feeders fetch)"
)
KEYS_IN = {
    "profiles": "profiles.md",
    "signals": "signals.md",
    "bridge": "bridge.md",
    "forecast": "planning.md",
    "feeder.vehicles": "planning.md",
    "output": "results.md",
    "federation": "federation.md",
}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda p: p.relative_to(ROOT).as_posix())


def read(page):
    return (DOCS / page).read_text(encoding="utf-8")


def shell(block):
    """Runs a block's commands, and returns what they printed."""
    printed = ""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if not words or RUN_ELSEWHERE.match(line):
            continue
        if words[0] == "cd":
            os.chdir(words[1])
            continue
        assert words[0] == "voltfed", f"mark the block of {line!r} with <!-- test: skip -->"
        result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
        printed += result.output
    return printed


def check_scenario(block):
    tables = tomllib.loads(block)
    feeder = tables.get("feeder", {})
    whole = "name" in feeder and "profiles" not in tables
    if not feeder.keys() & {"name", "master"}:
        tables["feeder"] = {"name": "ieee13", **feeder}
    if tables.keys() & {"profiles", "events"}:
        tables.setdefault("time", {"duration": "365d"})
    scenario = load_scenario(tables)
    if whole and scenario.feeder.name != "feeder4518":
        Study(scenario)


def check_output(block, printed):
    """Words must be the same, and numbers the same but for another machine's rounding."""

    def split(line):
        numbers = [float(n.replace(",", "")) for n in NUMBER.findall(line)]
        return NUMBER.sub("#", line.replace("\\", "/")).split(), numbers

    found = [split(line) for line in printed.splitlines()]
    for line in filter(None, block.splitlines()):
        words, numbers = split(line)
        assert (words, approx(numbers, rel=1e-3)) in found, f"{line!r} is not in:\n{printed}"


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in read(p)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    for folder in ("examples", "feeders"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=lambda *_: ["build", "out"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    blocks, printed, names = BLOCK.findall(read(page)), "", {}
    assert len(blocks) == read(page).count("```") / 2, "a block is indented or not closed"
    for mark, language, block in blocks:
        action, _, name = mark.partition(" ")
        assert action in ("", "skip", "write", "append", "output")
        if action in ("write", "append"):
            with Path(name).open(action[0], encoding="utf-8") as file:
                file.write("\n" * (action == "append") + block)
        elif action == "output":
            check_output(block, printed)
        elif action == "skip":
            continue
        elif language == "toml":
            check_scenario(block)
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh" or (not language and block.startswith("voltfed ")):
            printed = shell(block)


@each_page
def test_every_command_and_option_that_is_mentioned_exists(page):
    for mention in re.findall(r"`voltfed ([^`]+)`|(?:^|&& )voltfed (.+)$", sources(page), re.M):
        command, words = get_command(app), "".join(mention).split()
        while hasattr(command, "commands") and words and not words[0].startswith("-"):
            assert words[0] in command.commands, mention
            command = command.commands[words.pop(0)]
        known = {"--help", *(option for param in command.params for option in param.opts)}
        assert set(re.findall(r"--[a-z-]+", " ".join(words))) <= known, mention


def sources(page):
    """A page's sh blocks and its inline code, without the prose."""
    blocks = [block for _, language, block in BLOCK.findall(read(page)) if language == "sh"]
    inline = re.findall(r"`[^`]+`", BLOCK.sub("", read(page)))
    return "\n".join([*blocks, *(code.replace("\n", " ") for code in inline)])


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", BLOCK.sub("", read(page)), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", BLOCK.sub("", read(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_the_readmes_first_figure_is_what_ieee123_gives():
    results = run("ieee123")
    before, after = results.summary["before"]["v_min"], results.summary["v_min"]
    row = f"{before:.3f}, {after:.3f} | least cost, {results.cost:,.0f} kW², in {results.rounds} "
    assert row in read(ROOT / "README.md")


def tables_in(model, path=()):
    for name, field in model.model_fields.items():
        if inner := table_of(field.annotation):
            yield (*path, name), inner
            yield from tables_in(inner, (*path, name))


@pytest.mark.parametrize(
    ("path", "model"), [pytest.param(*pair, id=".".join(pair[0])) for pair in tables_in(Scenario)]
)
def test_every_scenario_key_is_documented(path, model):
    """In scenario.md: in its own table's section, with its default if that is a plain value."""
    page = KEYS_IN.get(path[0]) or KEYS_IN.get(".".join(path))
    if page := "profiles.md" if issubclass(model, SeriesFile) else page:
        text = read(page)
        missing = [
            k for k in model.model_fields if not re.search(rf"`{k}`|(`|^|^# ){k} =", text, re.M)
        ]
        assert not missing
        return
    heading = rf"^#+ `\[+{'.'.join(path)}\]+`$"
    section = re.split(heading, read("scenario.md"), flags=re.M)[1].partition("\n#")[0]
    rows = section.partition("| Key |")[2].partition("\n\n")[0]
    cells = re.findall(r"^\| (`.+?) \|(.*?)\|", rows, re.M)
    defaults = {key: default for keys, default in cells for key in re.findall(r"`(\w+)`", keys)}
    fields = {field.alias or key: field for key, field in model.model_fields.items()}
    assert defaults.keys() == fields.keys()
    for key, field in fields.items():
        if field.is_required():
            assert defaults[key].strip() == "required", key
        elif isinstance(field.default, bool | int | float | str):
            shown = tomllib.loads(f"value = {defaults[key].strip(' `')}")["value"]
            if isinstance(shown, str) and not isinstance(field.default, str):  # a time
                shown = load_scenario("ieee13", {"control.period": shown}).control.period
            assert shown == field.default, key


def test_every_bundled_scenario_and_public_name_is_documented():
    assert [
        name for name in bundled_scenarios() if f"| `{name}` |" not in read("scenario.md")
    ] == []
    public = [*voltfed_runner.__all__, *voltfed.problem.__all__]
    assert [name for name in public if f"`{name}`" not in read("python.md")] == []


@pytest.mark.parametrize(
    ("scenario", "overrides"),
    [
        ("ieee123", {"control.voltages": "model", "control.gradient": "linear"}),
        ("ieee13-street", {"feeder.controls": "optimal", "regions.count": 2, "regions.depth": 2}),
    ],
    ids=["paper", "planned"],
)
def test_the_topic_table_has_every_topic_with_its_fields_in_order(scenario, overrides, tmp_path):
    voltfed_runner.build(scenario, tmp_path, overrides=overrides)
    table = json.loads((tmp_path / "topics.json").read_text(encoding="utf-8"))
    page = read("topics.md")
    rows = {
        re.sub("AREA|PARENT", r"(cc|rc\\d)", key).replace("RC", r"rc\d"): rest
        for keys, rest in re.findall(r"^\| (`\w+/.+?) \|(.*)$", page, re.M)
        for key in re.findall(r"`(.+?)`", keys)
    }
    for topic in table["topics"]:
        (row,) = (row for key, row in rows.items() if re.fullmatch(key, topic["key"]))
        names = topic["names"][len(HEADER) :]
        fields = list(dict.fromkeys(name.rpartition(":")[2] for name in names))
        assert [name for name in re.findall(r"`(\w+)`", row) if name in fields] == fields
        assert not topic["unit"] or f"| {topic['unit']} |" in row
    assert [key for key in [*table, *table["topics"][0]] if f"`{key}`" not in page] == []
