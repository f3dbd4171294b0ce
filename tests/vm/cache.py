"""What the guests are made from. It is slow to fetch, so every checkout of this user shares it."""

import fcntl
import os
import shutil
from functools import partial
from pathlib import Path

from tests.support.basics import program
from tests.support.lab import run

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "opecd-tests"


def cached(name, fill):
    """A folder that `fill(folder)` has filled, now or in an earlier run."""
    folder, unfinished = CACHE / name, CACHE / f"{name}.unfinished"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir()
            fill(unfinished)
            unfinished.rename(folder)
    return folder


def unpack(package, folder):
    run(program("apt-get", "apt"), "download", package, cwd=folder)
    (archive,) = folder.glob("*.deb")
    run("dpkg", "-x", archive, folder)
    archive.unlink()


def unpacked(package):
    """A Debian package's files, without installing it on this machine."""
    return cached(package, partial(unpack, package))
