"""How this copy of opecd was installed, which decides how to start it and how to add to it."""

import json
import os
import shlex
import sys
from importlib import metadata, util
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

DEBIAN_FOLDER = Path("/usr/lib/opecd")
DEBIAN_COMMAND = "/usr/bin/opecd"


class Extra(NamedTuple):
    module: str  # also its name on PyPI
    debian_packages: str


EXTRAS = {
    "sftp": Extra("paramiko", "python3-bcrypt python3-cryptography python3-nacl"),
    "plot": Extra("matplotlib", "python3-matplotlib"),
    "bounds": Extra("scipy", "python3-scipy"),
}


def is_debian_package() -> bool:
    return Path(__file__).is_relative_to(DEBIAN_FOLDER)


def own_command() -> tuple[str, ...]:
    """Starts this very copy, whatever the PATH and the current folder."""
    return (DEBIAN_COMMAND,) if is_debian_package() else (sys.executable, "-P", "-m", "opecd")


def command_to_add(extra: str) -> str:
    """None asks an index for "opecd": there, the name may be somebody else's."""
    module, debian_packages = EXTRAS[extra]
    if is_debian_package():
        return f"sudo apt install {debian_packages}"
    environment, python = Path(sys.prefix), shlex.quote(sys.executable)
    sudo = "" if os.access(environment, os.W_OK) else "sudo "
    origin = json.loads(_record("direct_url.json") or "{}")
    if (environment / "pipx_metadata.json").exists():
        return f"{sudo}pipx inject {shlex.quote(environment.name)} {module}"
    if (environment / "uv-receipt.toml").exists() and origin:
        # uv makes a tool's environment anew, so the extras that it has are named again.
        extras = ",".join(name for name in EXTRAS if name == extra or _has(name))
        return f"{sudo}uv tool install {shlex.quote(f'opecd[{extras}] @ {_url(origin)}')}"
    if _record("INSTALLER") == "uv" and not util.find_spec("pip"):
        return f"{sudo}uv pip install --python {python} {module}"
    if origin.get("dir_info", {}).get("editable"):
        clone = shlex.quote(unquote(urlsplit(origin["url"]).path))
        return f"cd {clone} && {sudo}{python} -m pip install '.[{extra}]'"
    return f"{sudo}{python} -m pip install {module}"


def _record(name: str) -> str:
    """One of the files that an installer leaves beside a package."""
    try:
        return (metadata.distribution("opecd").read_text(name) or "").strip()
    except metadata.PackageNotFoundError:
        return ""


def _url(origin: dict[str, Any]) -> str:
    if not (repository := origin.get("vcs_info")):
        return str(origin["url"])
    revision = repository.get("requested_revision")
    return f"{repository['vcs']}+{origin['url']}" + (f"@{revision}" if revision else "")


def _has(extra: str) -> bool:
    return util.find_spec(EXTRAS[extra].module) is not None
