"""File systems that stand in for a device's card."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

from tests.support.basics import eventually, need_root, program
from tests.support.lab import run

RECORDER = """
import os, sys, time
descriptor = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
size = 65536
while True:
    try:
        os.write(descriptor, bytes(size))
    except OSError:
        size = 4096  # a larger write can fail whole, and leave a few blocks free
        time.sleep(0.002)
"""


@contextmanager
def mounted(place, *command):
    need_root()
    place.mkdir(exist_ok=True)
    run(*command, place)
    try:
        yield place
    finally:
        run("umount", "--lazy", place)


def small_card(place):
    return mounted(place, "mount", "-t", "tmpfs", "-o", "size=20m", "card")


def ext4_image(path):
    with path.open("wb") as file:
        file.truncate(64 * 2**20)
    run(program("mkfs.ext4", "e2fsprogs"), "-q", "-b", "4096", path)
    return path


def ext4_card(image, place):
    """With no commit of the journal unless one is asked for."""
    return mounted(place, "mount", "-o", "loop,commit=600", image)


@contextmanager
def kept_full(card):
    """It takes each block as soon as that is free."""
    with subprocess.Popen([sys.executable, "-c", RECORDER, card / "recording"]) as recorder:
        try:
            yield
        finally:
            recorder.kill()


@contextmanager
def share(folder, place):
    """`folder` as another host's, mounted by sshfs. Yields the server, which can be stopped."""
    need_root()
    place.mkdir(exist_ok=True)
    ours, theirs = socket.socketpair()
    mount = [program("sshfs", "sshfs"), "-f", "-o", "passive,dir_cache=no", f":{folder}", place]
    with ours, theirs:
        server = subprocess.Popen(["/usr/lib/openssh/sftp-server"], stdin=theirs, stdout=theirs)
        client = subprocess.Popen(mount, stdin=ours, stdout=ours)
    try:
        eventually(lambda: os.path.ismount(place), 30)
        yield server
    finally:
        server.send_signal(signal.SIGCONT)
        run("umount", "--lazy", place)
        for process in (client, server):
            process.kill()
            process.wait()
