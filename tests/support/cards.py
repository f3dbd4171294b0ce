"""File systems that stand in for a device's card."""

from contextlib import contextmanager

from tests.support.basics import need_root, program
from tests.support.lab import run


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
