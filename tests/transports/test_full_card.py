"""A program is given its file without a copy, and still confirms only the queued bytes."""

import errno
import os
import shutil
import tempfile

import psutil
import pytest

from tests.support.attempts import hashes
from tests.support.basics import content
from tests.support.cards import ext4_card, ext4_image, kept_full
from tests.support.every_server import on
from tests.support.program_servers import script
from tests.support.servers import SECRET, USER

pytestmark = pytest.mark.slow
MB = 1_000_000
DATE_WALL_S = 1_700_000_000
EACH_KIND = ["tus", "s3-rclone", "sftp", "put", "rclone"]  # tests/store has WebDAV
PUT = 'curl -fsS -u "$LOGIN" -H Expect: -T "$OPECD_FILE" "$URL/$OPECD_NAME"'


def by_program(opecd, server, text):
    env = {"URL": server.settings()["url"], "LOGIN": f"{USER}:{SECRET}"}
    return {"command": script(opecd.folder, text), "env": env, "forward": server.authority()}


@on("put", "rclone", quick=["put", "rclone"])
def test_a_full_card_drains(opecd, server, request):
    through_rclone = request.node.callspec.id == "rclone"
    settings = server.settings() if through_rclone else by_program(opecd, server, PUT)
    with ext4_card(ext4_image(opecd.folder / "image"), opecd.folder / "card") as card:
        opecd.state = card / "state"
        (clips := card / "clips").mkdir()
        watch = {"path": clips, "after": "delete", "settle": "0.1s"}
        opecd.configure(settings, watch=[watch], spool={"keep_free": "1MB"})
        os.utime(added := opecd.file("added", 12 * MB), (DATE_WALL_S, DATE_WALL_S))
        opecd("add", added)
        (clips / "watched").write_bytes(content(12 * MB, "watched"))
        (card / "other").write_bytes(bytes(shutil.disk_usage(card).free - 3 * MB))
        opecd.start(TMPDIR=str(card)).until(lambda: len(opecd.events("--kind", "done")) == 2)
        opecd.until(lambda: not (clips / "watched").exists())
        opecd.stop()

    assert hashes(server.stored()) == hashes((n, content(12 * MB, n)) for n in ("added", "watched"))


@on(*EACH_KIND, quick=EACH_KIND)
def test_a_card_that_stays_full_drains_to_each_kind_of_destination(opecd, server, request):
    """The one on `put` is a command. As on a Pi, temporary files would go to the card too."""
    is_command = request.node.callspec.id == "put"
    settings = by_program(opecd, server, PUT) if is_command else server.settings()
    clips = {"large": content(6 * MB, "large"), "small": content(2000, "small")}
    with ext4_card(ext4_image(opecd.folder / "image"), opecd.folder / "card") as card:
        opecd.state = card / "state"
        (card / "clips").mkdir()
        for name, data in clips.items():
            (card / "clips" / name).write_bytes(data)
        watch = {"path": card / "clips", "after": "delete", "settle": "0.1s"}
        opecd.configure(settings, watch=[watch], spool={"keep_free": "1MB"})("pause")
        opecd.add("added", MB)
        opecd.prefix = _with_only_the_card_writable(card)
        opecd.start().until(lambda: len(opecd.queue()) == 3)
        with kept_full(card):
            opecd.until(lambda: _refuses_a_byte(card))
            opecd("resume")
            opecd.until(lambda: not (os.listdir(card / "clips") or opecd.spool()))
            opecd.stop()

    assert hashes(server.stored()) == hashes([*clips.items(), ("added", content(MB, "added"))])


def _refuses_a_byte(card):
    """Root may go on writing after the free space is given as none."""
    try:
        with tempfile.TemporaryFile(dir=card, buffering=0) as file:
            file.write(b"x")
    except OSError as error:
        return error.errno == errno.ENOSPC
    return False


def _with_only_the_card_writable(card):
    """A prefix. As under the service, rclone's settings cannot be written either."""
    places = {"/tmp", "/var/tmp", tempfile.gettempdir()}
    steps = [f"mount --rbind {place} {place}; mount -o remount,bind,ro {place}" for place in places]
    steps += [f"cd {card}", f'TMPDIR={card} exec "$@"']
    return ["unshare", "--mount", "sh", "-ec", "; ".join(steps), "-"]


@on("put")
def test_retries_write_no_copy_and_the_program_cannot_change_ours(opecd, server):
    runs = opecd.folder / "runs"
    text = f"""stat -c %Y "$OPECD_FILE" >> {runs}
        echo spoiled >> "$OPECD_FILE"; truncate -s 1 "$OPECD_FILE"; rm -f "$OPECD_FILE"
        [ $(wc -l < {runs}) -ge 3 ] && {PUT}"""
    opecd.configure(by_program(opecd, server, text))
    os.utime(path := opecd.file("clip", 10 * MB), (DATE_WALL_S, DATE_WALL_S))
    upload = int(opecd("add", "--move", path).stdout)
    opecd.start().reaches(upload, "done")

    assert psutil.Process(opecd.daemon.pid).io_counters().write_bytes < 5 * MB
    assert set(runs.read_text().split()) == {str(DATE_WALL_S)}
    assert hashes(server.stored()) == hashes([("clip", content(10 * MB, "clip"))])


@on("put")
def test_a_watched_file_that_changes_under_the_program_is_not_confirmed(opecd, server):
    os.utime(clip := opecd.file("clip", 2 * MB), (DATE_WALL_S, DATE_WALL_S))
    newer = opecd.folder / "newer"
    newer.write_bytes(content(2 * MB, "newer"))
    text = f"""[ ! -e {newer} ] || {{ dd if={newer} of={clip} conv=notrunc; rm {newer}; }}
        {PUT} && echo $OPECD_SHA256"""
    watch = {"path": clip.parent, "settle": "0.1s"}
    opecd.configure(by_program(opecd, server, text), watch=[watch]).start()
    done = opecd.until(lambda: opecd.events("--kind", "done"))

    ((_, _, sha256),) = hashes([("clip", content(2 * MB, "newer"))])
    assert [event["stored_as"] for event in done] == [sha256]
