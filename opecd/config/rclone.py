"""What opecd reads of rclone's own configuration before rclone runs."""

import configparser
import os
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit


def usual_path() -> Path:
    folder = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return Path(os.environ.get("RCLONE_CONFIG") or f"{folder}/rclone/rclone.conf")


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
