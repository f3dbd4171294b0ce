"""Real recorders, rotation and cards, against the real daemon and a real server."""

import errno
import hashlib
import os
import random
import shutil
import subprocess
import threading
import time
from pathlib import Path

import pytest

from tests.support.basics import content, need_root, program
from tests.support.cards import mounted, small_card
from tests.support.lab import NOBODY, as_user, run
from tests.support.proxies import TcpProxy

MB = 10**6
folders = pytest.mark.parametrize(
    "server",
    ["webdav", *(pytest.param(name, marks=pytest.mark.slow) for name in ("sftp", "s3-rclone"))],
    indirect=True,
)


def watching(opecd, server, port=None, **keys):
    watch = {"path": opecd.folder / "in", "settle": "0.2s"} | keys
    return opecd.configure(server.settings(port=port), watch=[watch])


def digests(contents):
    return sorted(hashlib.sha256(data).hexdigest() for data in contents)


def done(opecd):
    return [row["name"] for row in opecd.queue() if row["state"] == "done"]


@pytest.mark.slow
def test_every_segment_of_ffmpegs_wrap_around_arrives(opecd, server):
    """The same packets also go to a second segmenter that never wraps, as the reference."""
    reference = opecd.folder / "reference"
    reference.mkdir()
    watching(opecd, server).start()
    segments = "f=segment:segment_time=2"
    outputs = f"[{segments}:segment_wrap=3]{opecd.folder}/in/%d.ts|[{segments}]{reference}/%d.ts"
    source = ["-re", "-f", "lavfi", "-i", "testsrc=duration=16:size=320x240:rate=10"]
    coding = ["-c:v", "mpeg2video", "-g", "10", "-q:v", "2", "-map", "0"]
    run(
        program("ffmpeg", "ffmpeg"),
        "-nostdin",
        "-v",
        "error",
        *source,
        *coding,
        "-f",
        "tee",
        outputs,
    )
    expected = digests(path.read_bytes() for path in reference.iterdir())
    opecd.until(lambda: len(server.stored()) >= len(expected))

    assert len(expected) == 8
    assert digests(data for _, data in server.stored()) == expected


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["create", "copytruncate"])
def test_parts_survive_logrotate_and_kills(opecd, server, mode):
    log, rules = opecd.folder / "in/app.log", opecd.folder / "logrotate.conf"
    rules.write_text(f"{log} {{\n{mode}\nrotate 20\ncompress\ndelaycompress\n}}\n")
    rules.chmod(0o644)
    rotate = [program("logrotate", "logrotate"), "-f", "-s", opecd.folder / "rotated", rules]
    watching(opecd, server, growing="parts").start()
    written, luck = bytearray(), random.Random(1)

    def write_some(logger):
        for _ in range(40):
            written.extend(line := b"%d %s\n" % (len(written), luck.randbytes(60).hex().encode()))
            logger.write(line)
            time.sleep(0.005)

    for generation in range(8):
        with log.open("ab", buffering=0) as logger:
            write_some(logger)
            if generation == 2:
                opecd.kill()
            if generation == 5:
                opecd.start()
            run(*rotate)
            write_some(logger)  # before it is told to open its log again
    opecd.until(lambda: sum(len(data) for _, data in server.stored()) >= len(written))
    opecd.drains()

    assert digests([b"".join(data for _, data in server.stored())]) == digests([written])


@folders
def test_the_name_of_a_growing_file_holds_its_newest_version(opecd, server):
    path = opecd.file("data.csv", 2 * MB)
    watching(opecd, server, deadline="2s").start().until(lambda: done(opecd))
    with path.open("ab", buffering=0) as logger:
        for versions, row in enumerate((b"one\n", b"two\n"), 2):
            logger.write(row)
            opecd.until(lambda: len(done(opecd)) == versions)  # noqa: B023
            assert server.stored() == [("data.csv", path.read_bytes())]


@folders
def test_a_lost_state_folder_sends_only_what_the_destination_lacks(opecd, server):
    for name in ("same", "differs"):
        opecd.file(name, 8 * MB)
    with TcpProxy(server.port) as proxy:
        watching(opecd, server, proxy.port).start().until(lambda: len(done(opecd)) == 2)
        opecd.stop()
        shutil.rmtree(opecd.state)
        opecd.file("differs", other := content(8 * MB, "another card"))
        proxy.sent_bytes = 0
        opecd.start().until(lambda: len(done(opecd)) == 2)

    assert 8 * MB < proxy.sent_bytes < 9 * MB
    expected = [content(8 * MB, "same"), content(8 * MB, "differs"), other]
    assert digests(data for _, data in server.stored()) == digests(expected)


@pytest.mark.parametrize("added", [False, True], ids=["watched", "added"])
@pytest.mark.parametrize("server", ["sftp"], indirect=True)
def test_a_files_date_arrives_with_it(opecd, server, added):
    os.utime(path := opecd.file("clip", 10), (0, 1_700_000_000))
    if added:
        opecd.configure(server.settings())("add", path)
    else:
        watching(opecd, server)
    opecd.start().until(lambda: done(opecd))

    assert (server.root / "clip").stat().st_mtime == 1_700_000_000


@pytest.mark.slow
def test_an_exfat_card_that_returns_an_hour_off_sends_nothing_again(opecd, server):
    need_root()
    image, clips = opecd.folder / "card.img", opecd.folder / "in"
    with image.open("wb") as file:
        file.truncate(32 * 2**20)
    run(program("mkfs.exfat", "exfatprogs"), image)
    device = subprocess.check_output(["losetup", "--find", "--show", image], text=True).strip()
    mount = [program("mount.exfat-fuse", "exfat-fuse"), device]
    try:
        with mounted(clips, *mount):
            for name in ("clip.mp4", "table.csv", "note"):
                opecd.file(name, 100 if name == "note" else MB)
            watching(opecd, server).start().until(lambda: len(done(opecd)) == 3)
            opecd.stop()
            for path in clips.iterdir():  # as a camera does that has gone on to summer time
                os.utime(path, (0, path.stat().st_mtime + 3600))
        with mounted(clips, *mount):
            opecd.start().file("z", b"marker")
            opecd.until(lambda: "z" in done(opecd))
            opecd.stop()
    finally:
        run("losetup", "--detach", device)

    assert len(opecd.queue()) == len(server.stored()) == 4


def test_a_filling_card_gets_a_warning_in_time_and_nothing_unsent_is_deleted(opecd, server):
    clips = opecd.folder / "in"
    with small_card(clips):
        watching(opecd, server, after="delete", keep_for="7d")("pause")
        opecd.start()
        for number in range(7):
            opecd.file(f"clip{number}", 2 * MB)
        assert "full in about" in opecd.until(lambda: opecd.problems().get("card-filling"))
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            opecd.file("too much", 10 * MB)
        opecd.until(lambda: len(opecd.queue()) == 8)
        opecd.stop()

        assert "card-full" in opecd.problems()
        assert len(list(clips.iterdir())) == 8


@pytest.mark.slow
def test_kept_files_give_way_oldest_first_when_the_card_is_short_of_room(opecd, server):
    clips = opecd.folder / "in"
    with small_card(clips):
        watching(opecd, server, after="delete", keep_for="7d").start()
        for number in range(8):
            opecd.file(f"clip{number}", 3 * MB)
            opecd.until(lambda: len(done(opecd)) == number + 1)  # noqa: B023
            opecd.until(lambda: len(list(clips.iterdir())) <= 5)

        assert sorted(path.name for path in clips.iterdir()) == [f"clip{n}" for n in range(3, 8)]


def test_only_a_mount_above_or_below_a_watch_has_it_scanned(opecd, server):
    """A write through a hard link elsewhere sends no event, so only a scan can find it."""
    outside, elsewhere, below = (
        opecd.folder / "link",
        opecd.folder / "elsewhere",
        opecd.folder / "in/a b",
    )
    for place in (elsewhere, below):
        place.mkdir()
    os.link(opecd.file("quiet", b"one"), outside)
    watching(opecd, server).start().until(lambda: done(opecd))
    outside.write_bytes(b"two")
    with small_card(elsewhere):
        for marker in ("y", "z"):
            opecd.file(marker, b"marker")
            opecd.until(lambda: marker in done(opecd))  # noqa: B023
    assert len(opecd.queue()) == 3

    with small_card(below):
        opecd.until(lambda: b"two" in dict(server.stored()).values())


@pytest.mark.slow
def test_another_users_file_is_taken_after_a_touch_or_a_truncate(opecd, server):
    need_root()
    opecd.state.mkdir()
    os.chown(opecd.state, NOBODY, NOBODY)
    opecd.prefix = as_user()
    paths = [opecd.file(name, b"12345678") for name in ("longer", "shorter", "touched")]
    watching(opecd, server).start().until(lambda: len(done(opecd)) == 3)
    os.truncate(paths[0], 12)
    os.truncate(paths[1], 4)
    run("touch", "-c", "-m", paths[2])
    run("touch", "-c", "-m", opecd.file("fresh", b"and touched at once"))
    opecd.until(lambda: len(done(opecd)) == 6)

    assert {b"12345678\0\0\0\0", b"1234"} < {data for _, data in server.stored()}
    assert opecd.problems() == {}


def test_a_file_that_cannot_be_deleted_is_named_by_its_real_path(opecd, server):
    need_root()
    opecd.state.mkdir()
    path = opecd.file("locked/clip", 10)
    for owned in (opecd.state, path):
        os.chown(owned, NOBODY, NOBODY)
    opecd.prefix = as_user()
    watching(opecd, server, after="delete").start()

    assert f"{path}: Permission denied" in opecd.until(
        lambda: opecd.problems().get("cannot-delete")
    )


def test_reload_says_that_old_files_wait_for_wifi(opecd, server):
    opecd.file("last year", MB)
    opecd.configure(
        server.settings(), cellular={"cap": "1MB"}, link=[{"match": "lo", "kind": "cellular"}]
    )
    opecd.start().configure(watch=[{"path": opecd.folder / "in"}])

    assert "wait for WiFi" in opecd("reload").output
    assert "1 old file" in opecd.problems()["old-files-wait"]


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"growing": "parts"}], ids=["snapshot", "parts"])
def test_memory_does_not_grow_with_a_files_size(opecd, server, keys):
    def peak_bytes_after(name, size_bytes):
        with (opecd.folder / "in" / name).open("wb", buffering=0) as logger:
            for number in range(2):
                logger.truncate((number + 1) * size_bytes // 2)
                opecd.until(lambda: sent_bytes(name) >= logger.seek(0, os.SEEK_END))
        facts = Path(f"/proc/{opecd.daemon.pid}/status").read_text()
        return int(facts.partition("VmHWM:")[2].split()[0]) * 1024

    def sent_bytes(name):
        rows = (row for row in opecd.queue() if row["name"].startswith(name))
        return sum(row["size_bytes"] for row in rows if row["state"] == "done")

    watching(opecd, server, deadline="2s", **keys).start()
    small = peak_bytes_after("small.log", 4 * MB)

    assert peak_bytes_after("large.log", 160 * MB) - small < 8 * MB


def test_a_single_run_is_not_held_up_by_a_file_that_never_rests(opecd, server):
    watching(opecd, server, settle="1s", deadline="1h")
    stop = threading.Event()

    def log():
        while not stop.wait(0.05):
            with (opecd.folder / "in/data.csv").open("ab") as table:
                table.write(b"row\n")

    threading.Thread(target=log).start()
    try:
        opecd.until((opecd.folder / "in/data.csv").exists)
        opecd.spawn("run", "--once", "--next-wake", "1s")
        opecd.spawn("run", "--once", "--next-wake", "2h")
    finally:
        stop.set()

    assert done(opecd)
    assert server.stored()[0][1].startswith(b"row\n")
