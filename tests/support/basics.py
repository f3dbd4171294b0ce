"""Small things that every kind of test needs."""

import os
import random
import shutil
import socket
import sys
import time
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
SEARCH_PATH = f"{BIN}:{os.environ['PATH']}:/usr/sbin:/sbin"


def program(name, package):
    """The program's path, or a skip that names the package to install."""
    return shutil.which(name, path=SEARCH_PATH) or pytest.skip(f"needs {name} (package {package})")


def need_root():
    if os.geteuid() != 0:
        pytest.skip("needs root, to make namespaces or mounts")


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def content(size, seed=0):
    return random.Random(seed).randbytes(size)


def beneath(folder):
    """All that is in a folder, however deep. Unlike `rglob`, it bears deletions as it walks."""
    return [Path(top, name) for top, folders, files in os.walk(folder) for name in folders + files]


def eventually(condition, timeout_s=40, explain=lambda: "", every_s=0.1):
    """The condition's first true value. The limit only ends a hang; it measures nothing."""
    give_up_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, f"still not so after {timeout_s} s\n{explain()}"
        time.sleep(every_s)
    return value
