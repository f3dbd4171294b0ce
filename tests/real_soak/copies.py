"""The writers that are ordinary commands: `cp -p`, `mv` and `rsync`."""

import os
import shutil
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import count

from tests.support.basics import program

ALBUMS_KEPT = 2
ARRIVAL_S = 12


def copy_in(rig, path, data, modified_s=None, name=None, over=None):
    """`cp -p` to a path on the card. `over` is the version that was last written there."""
    original = rig.folder / "original"
    original.write_bytes(data)
    if modified_s:
        os.utime(original, (modified_s, modified_s))
    if over:
        over.replaced = (rig.card / path).exists()
    copied = rig.journal.run("cp", "-p", original, rig.card / path)
    return rig.journal.wrote(name or path, data, refused=not copied)


def restore_old_versions(rig, luck):
    """Write version 1 of a file, then version 2, and then put version 1 back with its old date."""
    for number in count():
        size, version = luck.randint(100, 20_000), None
        first, second = ((luck.randbytes(size), time.time() - age_s) for age_s in (5000, 100))
        for data, modified_s in (first, second, first):
            version = copy_in(rig, f"settings/site{number}.conf", data, modified_s, over=version)
            yield from _pause_after(rig, luck, version)


def replace_daily_picture(rig, luck):
    """One path has a picture of each day in turn. On every fourth day the camera gives nothing."""
    version = None
    for number in count():
        day = datetime(2024, 1, 1, 12, tzinfo=UTC) + timedelta(days=number)
        data = luck.randbytes(luck.randint(5000, 30_000)) if number % 4 else b""
        name = f"daily/{day:%F}/cam.jpg"
        version = copy_in(rig, "daily/cam.jpg", data, day.timestamp(), name, over=version)
        if version.refused:  # `cp` fails before it sets the date, so what it left is today's
            version.names.append(f"daily/{datetime.now(UTC):%F}/cam.jpg")
        yield from _pause_after(rig, luck, version)


def _pause_after(rig, luck, version):
    """Mostly give a version time to arrive, but now and then replace it before it has settled."""
    yield 0.3
    if luck.random() < 0.1:
        return
    for _ in range(ARRIVAL_S):
        yield 1
        with suppress(FileNotFoundError):
            if (rig.overwriting.root / version.names[0]).read_bytes() == version.data:
                break
    yield 2


def move_in_reports(rig, luck):
    """Write each report outside the watched folders, and `mv` it in. All have one size and date."""
    draft, modified_s = "draft", time.time() - 3600
    for number in count():
        name = f"inbox/report{number}.bin"
        version = copy_in(rig, draft, luck.randbytes(8000), modified_s, name)
        if not version.refused:
            version.refused = not rig.journal.run("mv", rig.card / draft, rig.card / name)
        yield luck.uniform(3, 8)


def sync_and_rename_albums(rig, luck):
    """`rsync` folders in, `mv` them and their files about, and erase the oldest, sent or not."""
    albums = {}  # the versions in each folder, oldest folder first
    for number in count():
        album = f"albums/trip{number}"
        albums[album] = _sync(rig, luck, album)
        yield luck.choice([0.2, 2, 5])
        if albums[album]:
            picture = luck.choice(albums[album])
            _move(rig, picture.names[-1], f"{album}/best.jpg", [picture])
        yield luck.choice([0.2, 2, 5])
        renamed = f"albums/archive{number}"
        if albums[album] and _move(rig, album, renamed, albums[album]):
            albums[renamed] = albums.pop(album)
        yield luck.uniform(2, 5)
        if len(albums) > ALBUMS_KEPT:
            oldest = next(iter(albums))
            rig.journal.run("rm", "-rf", rig.card / oldest)
            for version in albums.pop(oldest):
                version.erased_s = time.monotonic()


def _sync(rig, luck, album):
    camera = rig.folder / "camera"
    camera.mkdir()
    pictures = {f"{n}.jpg": luck.randbytes(luck.randint(1000, 90_000)) for n in range(3)}
    for name, data in pictures.items():
        (camera / name).write_bytes(data)
    rig.journal.run(program("rsync", "rsync"), "-a", f"{camera}/", rig.card / album)
    shutil.rmtree(camera)
    # rsync gives a file its name only when it is whole.
    return [
        rig.journal.wrote(f"{album}/{name}", data)
        for name, data in pictures.items()
        if (rig.card / album / name).exists()
    ]


def _move(rig, old, new, versions):
    if moved := rig.journal.run("mv", rig.card / old, rig.card / new):
        for version in versions:
            version.names.append(new + version.names[-1].removeprefix(old))
    return moved
