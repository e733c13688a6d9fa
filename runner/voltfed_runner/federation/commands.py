"""The entries of runner.json. ``helics run`` splits each command as a POSIX shell would."""

import importlib.util
import os
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path, PurePosixPath

from voltfed.errors import InputError
from voltfed.process.config import SUPERVISED, Entry
from voltfed.transport.helics.network import Network
from voltfed_runner.scenario.federation import ExtraFederate

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
# Runs the program where it was at build time, or in a moved folder its namesake on PATH.
_OR_NAMESAKE = '[ -x "$0" ] && exec "$0" "$@"; exec "${0##*/}" "$@"'


def own_entry(label: str, config: PurePosixPath) -> Entry:
    """Starts one of voltfed's processes; `config` is relative to runner.json."""
    words = [sys.executable, "-P", "-m", "voltfed.process", str(config)]
    env = {SUPERVISED: "1"} | dict.fromkeys(_ONE_THREAD, "1")
    return Entry(name=label, directory=".", exec=_command(words), env=env)


def extra_entry(extra: ExtraFederate, network: Network, prefix: str) -> Entry:
    """Starts a user's federate in the subfolder named after it."""
    place = f"federation.federates, {extra.name}"
    values = {
        "python": sys.executable,
        "name": extra.name,
        "prefix": prefix,
        "core": network.core,
        "core_init": network.core_options(),
        "broker": network.broker,
        "port": str(network.port),
    }

    def fill(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise InputError(f"{place}: {match[0]} is not one of {{{'}, {'.join(values)}}}")
        return values[match[1]]

    program, *arguments = (_PLACEHOLDER.sub(fill, word) for word in extra.command)
    if any("\0" in text for text in (*extra.command, *extra.env, *extra.env.values())):
        raise InputError(f"{place}: a command or variable cannot hold a zero character")
    for file in extra.files:
        if not file.exists():
            raise InputError(f"{place}: {file}: no such file")
    names = [file.name for file in extra.files]
    if len(set(names)) < len(names):
        raise InputError(f"{place}: two of its files have the same name")
    own = program.removeprefix("./")
    found = f"./{own}" if own in names else _find(program)
    if found is None:
        raise InputError(f"{place}: the program {program!r} is neither on PATH nor among its files")
    env = {"HELICS_BROKER_ADDRESS": network.broker, "HELICS_BROKER_PORT": str(network.port)}
    command = _command([found, *arguments])
    return Entry(name=extra.name, directory=extra.name, exec=command, env=env | extra.env)


def _find(program: str) -> str | None:
    """HELICS's apps are taken from its package: the scripts of the same names only wrap them."""
    package = importlib.util.find_spec("helics")
    apps = [Path(package.origin).parent / "install" / "bin"] if package and package.origin else []
    folders = [*map(str, apps), sysconfig.get_path("scripts"), *os.get_exec_path()]
    found = shutil.which(program, path=os.pathsep.join(folders))
    return found and os.path.abspath(found)


def _command(words: list[str]) -> str:
    if sys.platform == "win32":
        return shlex.join(words)
    return shlex.join(["/bin/sh", "-c", _OR_NAMESAKE, *words])
