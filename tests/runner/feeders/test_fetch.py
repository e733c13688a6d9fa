"""Fetching the public models, from a loopback server or a folder, and `voltfed feeders`."""

import hashlib
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from typer.testing import CliRunner

from support import SHARED, needs_shared
from voltfed.errors import InputError, VoltfedError
from voltfed_runner.feeders import fetch
from voltfed_runner.feeders.cli import app

FILES = {"one/Master.dss": b"clear\nredirect Lines.dss\n", "one/Lines.dss": b"new line.a\n" * 50}
CHECKSUMS = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path[1:]
        self.server.asked.append(name)
        fault = self.server.faults.get(name)
        if fault == "absent":
            self.send_error(404)
        elif fault == "silent":
            self.server.done.wait()
        else:
            content = FILES[name].upper() if fault == "changed" else FILES[name]
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[:100] if fault == "truncated" else content)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTFED_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.faults, server.done = [], {}, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.done.set()
        server.shutdown()


def download(server, timeout_s=10):
    url = f"http://127.0.0.1:{server.server_port}"
    return fetch.fetch_feeders(base_url=url, checksums=CHECKSUMS, timeout_s=timeout_s)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def test_only_missing_or_damaged_files_are_downloaded(server, cache):
    folder = download(server)
    assert folder.parent == cache
    assert contents(folder) == FILES
    (folder / "one/Lines.dss").write_text("damaged")
    assert contents(download(server)) == FILES
    assert server.asked == [*FILES, "one/Lines.dss"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("absent", "Lines.dss: HTTP Error 404"),
        ("changed", "Lines.dss has the wrong checksum"),
        ("truncated", "Lines.dss was cut short, at 100 of 550 bytes"),
        ("silent", "timed out"),
    ],
)
def test_a_bad_download_stays_out_of_the_cache(server, fault, message):
    download(server).joinpath("one/Lines.dss").unlink()
    server.faults["one/Lines.dss"] = fault
    with pytest.raises(VoltfedError, match=message):
        download(server, timeout_s=0.2 if fault == "silent" else 10)
    assert list(contents(fetch.fetched_dir())) == ["one/Master.dss"]


@pytest.mark.parametrize("subfolder", ["", "Version8/Distrib"])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_a_folder_or_a_clone_with_either_line_ending(tmp_path, subfolder, newline):
    files = {name: content.replace(b"\n", newline) for name, content in FILES.items()}
    write_files(tmp_path / "local" / subfolder, files)
    assert contents(fetch.fetch_feeders(tmp_path / "local", checksums=CHECKSUMS)) == files


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "is not a folder"),
        ({"one/Master.dss": FILES["one/Master.dss"]}, "Lines.dss is missing"),
        (FILES | {"one/Lines.dss": b"edited"}, "Lines.dss differs"),
    ],
)
def test_a_wrong_folder_is_refused_before_anything_is_copied(tmp_path, cache, files, message):
    write_files(tmp_path / "local", files)
    with pytest.raises(InputError, match=message):
        fetch.fetch_feeders(tmp_path / "local", checksums=CHECKSUMS)
    assert not cache.exists()


def test_a_cache_that_cannot_be_written_is_named(server, cache):
    cache.write_text("a file")
    with pytest.raises(InputError, match=r"cannot write .*cache"):
        download(server)


@needs_shared
def test_the_pinned_checksums_are_those_of_the_reference_files():
    assert not fetch.is_fetched()
    folder = fetch.fetch_feeders(SHARED)
    assert fetch.is_fetched()
    assert all((folder / master).is_file() for master in fetch.MASTERS.values())


def test_list_says_what_is_here():
    output = CliRunner().invoke(app, ["list"]).stdout
    rows = dict(row.split(maxsplit=1) for row in output.splitlines())
    assert " ".join(rows) == "ieee13 street ieee37 ieee123 ieee8500 ckt7 feeder4518"
    assert rows["ieee123"].endswith("master.dss")
    assert "voltfed feeders fetch" in rows["feeder4518"]


def test_the_commands_import_without_numpy():
    code = "import sys, voltfed_runner.feeders.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
