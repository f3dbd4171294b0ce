"""Small things that every kind of test needs."""

import os
import random
import shutil
import socket
import sys
import time
from contextlib import suppress
from functools import cache
from itertools import cycle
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


@cache
def _own_ports(pid):
    """This test worker's ports. The kernel picks its own from 32,768 up, so it takes none of them."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = list(range(20_000 + worker, 32_768, workers))
    random.Random(pid).shuffle(ports)  # so that two runs at once, or two forks, seldom meet
    return cycle(ports)


def free_port():
    """A port that no other test will take, however long its server needs to start."""
    while True:
        with socket.socket() as sock, suppress(OSError):
            sock.bind(("127.0.0.1", port := next(_own_ports(os.getpid()))))
            return port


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
