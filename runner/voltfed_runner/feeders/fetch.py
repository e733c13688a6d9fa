"""Bring the public IEEE 8500-node and EPRI Ckt7 models into the user's cache."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Mapping
from pathlib import Path

from voltfed.cache import cache_dir
from voltfed.errors import InputError, VoltfedError
from voltfed_runner.feeders.output import write_whole

COMMIT = "3b208397160213cae4a9e2d0a7d1aa3528ce26e1"
SUBFOLDER = "Version8/Distrib"
BASE_URL = f"https://raw.githubusercontent.com/dss-extensions/electricdss-tst/{COMMIT}/{SUBFOLDER}"

# Relative to the folder that `fetch_feeders` returns.
MASTERS = {
    "ieee8500": "IEEETestCases/8500-Node/Master-unbal.dss",
    "ckt7": "EPRITestCircuits/ckt7/Master_ckt7.dss",
}

REVISION_4518 = 1  # raise it when composite.py changes the model, so that it is built again

_MAX_BYTES = 16 << 20  # the largest pinned file has 3 MB
_OFFLINE = "With a local copy of the files, use `voltfed feeders fetch --from FOLDER`."


def fetched_dir() -> Path:
    """Where the cache keeps the pinned files."""
    return cache_dir() / f"electricdss-tst-{COMMIT[:8]}"


def cached_4518() -> Path:
    """Where the cache keeps the master of the 4,518-node feeder."""
    return cache_dir() / f"feeder4518-r{REVISION_4518}" / "master.dss"


def pinned_checksums() -> dict[str, str]:
    """The `checksum` of each file that the two models need, by relative path."""
    rows = Path(__file__).with_name("checksums.txt").read_text(encoding="ascii").splitlines()
    return {name: digest for digest, name in map(str.split, rows)}


def checksum(content: bytes) -> str:
    """SHA-256 with CRLF read as LF, since git may change line endings on checkout."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def is_fetched() -> bool:
    """Whether the cache holds every pinned file, unchanged."""
    return not _missing(fetched_dir(), pinned_checksums())


def fetch_feeders(
    source: Path | None = None,
    *,
    base_url: str = BASE_URL,
    checksums: Mapping[str, str] | None = None,
    timeout_s: float = 30.0,
) -> Path:
    """Put the pinned files in the cache, and return the folder that `MASTERS` is relative to.

    They are copied from the folder `source` if it is given, or else downloaded from `base_url`.
    A file enters the cache only whole and with the right checksum. Good files already there are
    kept, so a second call carries on where the first one failed.
    """
    checksums = pinned_checksums() if checksums is None else checksums
    if source is not None:
        source = _local_root(Path(source), checksums)
    folder = fetched_dir()
    for name in _missing(folder, checksums):
        if source is None:
            content = _download(f"{base_url}/{name}", checksums[name], timeout_s)
        else:
            content = (source / name).read_bytes()
        write_whole(folder / name, content)
    return folder


def _missing(folder: Path, checksums: Mapping[str, str]) -> list[str]:
    """The files that are absent from the folder, unreadable or changed."""

    def is_good(name: str) -> bool:
        try:
            return checksum((folder / name).read_bytes()) == checksums[name]
        except OSError:
            return False

    return [name for name in checksums if not is_good(name)]


def _local_root(source: Path, checksums: Mapping[str, str]) -> Path:
    """The folder in `source` that holds the files, once all of them have been checked."""
    if not source.is_dir():
        raise InputError(f"{source} is not a folder")
    root = source / SUBFOLDER if (source / SUBFOLDER).is_dir() else source
    for name in _missing(root, checksums):
        if os.access(root / name, os.R_OK):
            raise InputError(
                f"{root / name} differs from the file at commit {COMMIT[:8]} of "
                "dss-extensions/electricdss-tst: its checksum is wrong"
            )
        raise InputError(
            f"{root / name} is missing or unreadable. Give a clone of "
            "dss-extensions/electricdss-tst, or a folder with its IEEETestCases and "
            "EPRITestCircuits"
        )
    return root


def _download(url: str, expected: str, timeout_s: float) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=timeout_s) as response:
            content = response.read(_MAX_BYTES)
            announced = response.headers.get("Content-Length", "")
    except (OSError, http.client.HTTPException) as error:
        raise VoltfedError(f"cannot download {url}: {error}. {_OFFLINE}") from error
    if announced.isdecimal() and len(content) < int(announced):
        raise VoltfedError(
            f"the download of {url} was cut short, at {len(content)} of {announced} bytes. "
            "Run the command again."
        )
    if checksum(content) != expected:
        raise VoltfedError(
            f"{url} has the wrong checksum: {checksum(content)}, not {expected}. {_OFFLINE}"
        )
    return content
