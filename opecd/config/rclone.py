"""What opecd reads of rclone's own configuration before rclone runs."""

import configparser
import os
import re
import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

# "name:path", or ":type:path" for a remote with no section. Options may follow the name.
_REMOTE = re.compile(r"""(:?[\w .+@-]+)((?:,\w+(?:=(?:"[^"]*"|'[^']*'|[^,:]*))?)*):""")
_OPTION = re.compile(r""",(\w+)=(?:"([^"]*)"|'([^']*)'|([^,]*))""")
_ON_THIS_DEVICE = ("local", "memory")


def usual_path() -> Path:
    folder = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return Path(os.environ.get("RCLONE_CONFIG") or f"{folder}/rclone/rclone.conf")


def place_on_this_device(
    remote: str,
    sections: Mapping[str, Mapping[str, str]],
    environment: Mapping[str, str],
    wrappers: tuple[str, ...] = (),
) -> str | None:
    """The first place on this device where the remote, or any that it wraps, would keep files."""
    if not (parts := _REMOTE.match(remote)):
        return remote  # rclone takes it for a path
    if remote in wrappers:
        return None  # rclone refuses a loop itself
    name = parts[1]
    options = {"type": name[1:]} if name.startswith(":") else dict(sections.get(name, {}))
    for key in ("type", "remote", "upstreams"):
        if value := environment.get(f"RCLONE_CONFIG_{name}_{key}".upper()):
            options[key] = value
    options |= {key: "".join(values) for key, *values in _OPTION.findall(parts[2])}
    if options.get("type") in _ON_THIS_DEVICE:
        return f"{name}:"
    places = (
        place_on_this_device(inner, sections, environment, (*wrappers, remote))
        for inner in _wrapped_by(options)
    )
    return next(filter(None, places), None)


def _wrapped_by(options: Mapping[str, str]) -> list[str]:
    if options.get("type") not in ("union", "combine"):
        return [options["remote"]] if options.get("remote") else []
    try:
        upstreams = shlex.split(options.get("upstreams", ""))
    except ValueError:
        upstreams = options["upstreams"].split()
    if options["type"] == "combine":
        return [upstream.partition("=")[2] for upstream in upstreams]
    # A union puts no new file in a read-only or "no create" upstream.
    writable = (upstream for upstream in upstreams if not upstream.endswith((":ro", ":nc")))
    return [upstream.removesuffix(":writeback") for upstream in writable]


def endpoint_of(url: str, path: Path | None) -> str | None:
    """The remote's server as "//HOST", so that only links with a route to it are chosen.

    None if the remote names no server (Google Drive, for example), or if the file cannot be read.
    """
    remotes = configparser.RawConfigParser(strict=False)
    with suppress(configparser.Error, ValueError):
        remotes.read(path or usual_path(), encoding="utf-8-sig")
        name = url.split(":")[1]
        for _ in remotes.sections():  # remotes such as crypt and alias wrap another remote
            name = remotes[name].get("remote", name).partition(":")[0] if name in remotes else ""
        options = dict(remotes.items(name))
        server = options.get("host") or options.get("url") or options.get("endpoint") or ""
        if host := urlsplit(server if "//" in server else f"//{server}").hostname:
            return f"//[{host}]" if ":" in host else f"//{host}"
    return None
