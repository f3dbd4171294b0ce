"""Whether this copy of opecd is the Debian package, which decides how to start it and add to it."""

import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

from opecd.errors import MissingExtra

# Advice names the library, because "opecd" on a package index may be somebody else's project.
_LIBRARIES = {"sftp": "paramiko", "plot": "matplotlib", "bounds": "scipy"}


def is_debian_package() -> bool:
    return Path(__file__).is_relative_to("/usr/lib/opecd")


def own_command() -> tuple[str, ...]:
    """The command that starts this installation, whatever the PATH and the current folder."""
    return ("/usr/bin/opecd",) if is_debian_package() else (sys.executable, "-P", "-m", "opecd")


def missing_extra(feature: str, extra: str) -> MissingExtra:
    library = _LIBRARIES[extra]
    python = shlex.quote(sys.executable)
    command = f"{python} -m pip install {library}"
    if not find_spec("pip"):  # pipx and uv make environments without it
        command = f"{python} -m ensurepip && {command}"
    if is_debian_package():
        command = f"sudo apt install python3-{library}"
    return MissingExtra(f"{feature} needs the '{extra}' extra, which is {library}. Run: {command}")
