"""A member of the group writes in the state folder, and gains nothing by it.

The daemon and the member are real users of their own, and root runs the commands.
"""

import json
import os
import pwd
import socket
import stat
import sys
import threading
from contextlib import closing

import pytest

from opecd import Client
from opecd.config.model import Destination, Watch
from opecd.device.memory import FILES, Memory
from opecd.model.failures import UnusableSetting
from opecd.service import control
from opecd.setup import installer
from opecd.state_folder import StateFolder
from opecd.transports.outgoing import IN_MEMORY_BYTES_MAX, private_folder
from opecd.transports.rclone.config import RcloneConfig
from opecd.watch.logs.names import Listings
from opecd.watch.logs.rotation import generations, opened
from tests.support.basics import need_root
from tests.support.lab import as_user, run
from tests.support.opecd import COMMAND

DAEMON, MEMBER = 64101, 64102  # the daemon's group has the daemon's number
PRIVATE = b"for the owner's eyes only"
LARGE_BYTES = 100_000  # too large for a pocket


@pytest.fixture
def shared(opecd, server):
    """A state folder as the service has it."""
    need_root()
    opecd.state.mkdir()
    os.chown(opecd.state, DAEMON, DAEMON)
    opecd.state.chmod(0o2770)
    opecd.prefix = as_user(DAEMON)
    return opecd.configure(server.settings())


def as_member(opecd, *command):
    return run(*as_user(MEMBER, [DAEMON]), "env", "-C", opecd.state, *command)


def member_runs(opecd, script):
    return as_member(opecd, "sh", "-ec", script)


def member_edits(opecd, sql):
    script = "import sqlite3, sys; sqlite3.connect('queue.db').executescript(sys.argv[1])"
    as_member(opecd, sys.executable, "-c", script, sql)


def private_file(path, owner, data=PRIVATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    path.chmod(0o600)
    os.chown(path, owner, owner)
    return path


def point_row_at(opecd, folder, name, more=""):
    place = f"folder = CAST('{folder}' AS BLOB), path = CAST('{name}' AS BLOB)"
    member_edits(opecd, f"UPDATE sources SET {place} {more}")


def only_copy(opecd):
    (copy,) = (opecd.state / "spool").glob("*/" + "[0-9a-f]" * 20)
    return copy


def fails_to_send(opecd):
    opecd.start().until(lambda: opecd.events("--kind", "failed"))


@pytest.mark.slow
def test_a_member_queues_and_moves_its_own_files(shared, server):
    os.chown(moved := shared.file("moved", LARGE_BYTES), MEMBER, MEMBER)
    os.chown(moved.parent, MEMBER, MEMBER)
    shared.start()
    as_member(shared, *COMMAND, "-c", shared.config, "add", shared.file("small", 10), "--wait")
    as_member(shared, *COMMAND, "-c", shared.config, "add", moved, "--move", "--wait")

    assert [name for name, _ in server.stored()] == ["moved", "small"]
    assert not moved.exists()


def test_a_symlink_for_the_spool_does_not_send_the_daemons_password(shared, server):
    private_file(shared.folder / "etc/keys/password", DAEMON)
    shared.add("decoy", len(PRIVATE))
    member_runs(shared, f"mv spool old; ln -s {shared.folder}/etc spool")
    point_row_at(shared, "keys", "password")
    fails_to_send(shared)

    assert not server.stored()


@pytest.mark.parametrize("link", ["spool", "spool/keys"])
def test_roots_discard_deletes_nothing_behind_a_symlink(shared, link):
    # Even the folder's owner could delete this one, so only the guard protects it.
    kept = private_file(shared.folder / "etc/keys/password", 0)
    kept.parent.chmod(0o777)
    shared.add("decoy", 10)
    target = kept.parent.parent if link == "spool" else kept.parent
    member_runs(shared, f"mv spool old; mkdir -p $(dirname {link}); ln -s {target} {link}")
    point_row_at(shared, "keys", "password")
    shared("cancel", "--discard", 1, status=None)
    assert shared.upload(1)["state"] == "cancelled"

    assert kept.read_bytes() == PRIVATE


@pytest.mark.parametrize("plant", [os.link, os.symlink, lambda _, place: os.mkfifo(place)])
def test_only_a_file_of_its_own_passes_for_a_copy(shared, server, plant):
    """Root plants it, as a member could where the kernel does not protect hard links."""
    secret = private_file(shared.folder / "secret", DAEMON, bytes(LARGE_BYTES))
    shared.add("decoy", LARGE_BYTES)
    (copy := only_copy(shared)).unlink()
    plant(secret, copy)
    fails_to_send(shared)

    assert not server.stored()


@pytest.mark.parametrize("plant", [os.link, os.symlink])
@pytest.mark.parametrize(
    "name",
    [
        *("queue.db", "queue.db-wal", "queue.db-shm", "queue.db-journal", "ledger.db"),
        *("daemon.lock", "ballast", "pockets/0", "control.sock", ".config.json.new", *FILES),
    ],
)
def test_root_changes_no_file_through_a_link(shared, name, plant):
    target = private_file(shared.folder / "target", DAEMON, b"" if name.endswith("db") else PRIVATE)
    shared("pause")
    (shared.state / "pockets").mkdir(0o777)
    (shared.state / name).unlink(missing_ok=True)
    plant(target, shared.state / name)
    before = target.stat()
    for words in (["add", shared.file("small", 10)], ["status"], ["cancel", "--all", "--discard"]):
        shared(*words, status=None)

    after = target.stat()
    assert (after.st_mtime_ns, after.st_mode, after.st_uid) == (
        before.st_mtime_ns,
        before.st_mode,
        DAEMON,
    )


def test_a_journal_cannot_have_sqlite_delete_another_file(shared):
    target, magic = (
        private_file(shared.folder / "own/target", DAEMON),
        bytes.fromhex("d9d505f920a163d7"),
    )
    os.chown(target.parent, DAEMON, DAEMON)
    shared("pause")
    name = bytes(target)
    ending = bytes(4) + name + len(name).to_bytes(4) + sum(name).to_bytes(4) + magic
    (shared.state / "queue.db-journal").write_bytes(magic + bytes(1016) + ending)
    (shared.state / "queue.db-journal").chmod(0o666)

    assert "queue.db-journal" in shared("resume", status=1).output
    assert target.exists()


def test_root_talks_to_no_socket_behind_a_symlink(shared):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(shared.folder / "other.sock"))
        (shared.folder / "other.sock").chmod(0o777)
        other.listen()
        other.setblocking(False)
        member_runs(shared, f"ln -s {shared.folder}/other.sock control.sock")
        control.nudge(shared.state)

        with pytest.raises(BlockingIOError):
            other.accept()


@pytest.mark.parametrize("name", [".hidden", "left.out", ".folder/clip", "../outside"])
@pytest.mark.slow
def test_a_row_names_no_file_that_its_watch_would_not_take(shared, server, name):
    clips = shared.folder / "clips"
    shared.configure(
        watch=[{"path": clips, "exclude": ["*.out"], "after": "delete", "settle": "0s"}]
    )
    private_file(clips / "clip", DAEMON)
    os.chown(clips, DAEMON, DAEMON)
    shared("pause")
    shared.start().until(shared.queue)
    shared.stop()
    (secret := clips / name).parent.mkdir(exist_ok=True)
    (clips / "clip").rename(secret)  # so that the row has its true fingerprint
    point_row_at(shared, clips, name)
    shared("resume")
    shared.start().reaches(shared.add("after", 10, "--priority", "-1"), "done")

    assert [name for name, _ in server.stored()] == ["after"]
    assert secret.exists()


def test_names_in_rows_and_notes_stay_in_the_destinations_folder(shared, server):
    shared.add("clip", PRIVATE)
    address = Client(shared.config).config.destinations["archive"].address
    neighbour = server.root.parent / f".opecd-{server.root.name}"
    neighbour.write_bytes(PRIVATE[:5])
    outside = f"../{neighbour.name}"
    resume = json.dumps({"at": address, "state": {"stump": outside}})
    notes = {f"leftover {outside}": 0, "own_origin": "/elsewhere"}
    member_edits(
        shared,
        f"""UPDATE uploads SET name = '../clip', token = '/../../x', resume = '{resume}';
        REPLACE INTO settings VALUES ('notes', '{json.dumps({f"webdav {address}": notes})}')""",
    )
    shared.start().reaches(1, "done")

    assert dict(server.stored()) == {"_/clip": PRIVATE}
    assert neighbour.exists()


def test_no_command_or_path_comes_from_the_cached_configuration(shared, server):
    shared.start().until((shared.state / "config.json").exists)
    shared.stop()
    cached, proof = json.loads((shared.state / "config.json").read_text()), shared.folder / "ran"
    assert server.settings()["url"].rpartition("@")[2].rpartition("//")[2] not in str(cached)
    cached["values"]["energy"]["Battery-Command"] = ["touch", str(proof)]
    cached["values"] |= {"state_dir": str(proof), "watch": [{"path": "/etc"}]}
    cached["values"]["link"] = [{"match": "*", "up": ["true"], "down": ["true"]}]
    member_runs(shared, f"rm config.json; echo '{json.dumps(cached)}' > config.json")
    shared.config.write_text(shared.config.read_text().replace("slot", "slto"))

    assert "last good configuration" in shared("status").stderr
    shared.add("clip", 10)
    config = Client(shared.config).config
    assert not proof.exists()
    assert (config.battery_command, config.watches, config.links[0].up) == ((), (), ())


def test_a_member_cannot_declare_a_network_free(shared):
    memory = Memory(shared.state)
    memory.put("metered", "ssid Phone", True)
    memory.allow_saving()
    assert Memory(shared.state).get("metered", "ssid Phone") is True
    member_runs(shared, f"sed -i s/true/false/ {' '.join(FILES)}")

    assert Memory(shared.state).get("metered", "ssid Phone") is None


def test_root_works_as_the_owner_in_one_thread_and_only_for_a_moment(shared):
    roots = private_file(shared.folder / "roots", 0, bytes(LARGE_BYTES))
    with Client(shared.config) as client:
        client.add(roots)
        client.add(private_file(shared.folder / "moved", 0, bytes(LARGE_BYTES)), move=True)
        assert {path.lstat().st_uid for path in shared.state.rglob("*")} == {DAEMON}
    state, seen = StateFolder(shared.state), []
    inside, done = threading.Event(), threading.Event()
    other = threading.Thread(
        target=lambda: (inside.wait(), seen.append(len(roots.read_bytes())), done.set())
    )
    other.start()
    with state.lent():
        inside.set()
        done.wait(30)
        with pytest.raises(PermissionError):
            roots.read_bytes()

    assert seen == [LARGE_BYTES] == [len(roots.read_bytes())]


def test_a_daemon_run_by_root_leaves_only_the_owners_files(shared):
    shared.prefix = []
    shared.start().reaches(shared.add("clip", LARGE_BYTES), "done")

    assert {path.lstat().st_uid for path in shared.state.rglob("*")} == {DAEMON}


def test_installing_hands_over_nothing_that_was_planted(shared):
    os.chown(shared.state, 0, DAEMON)
    shared.add("clip", LARGE_BYTES)
    outside = [private_file(shared.folder / "etc" / name, 0) for name in ("linked", "pointed at")]
    tokens = private_file(shared.state / "renamed/rclone.conf", 0)
    os.link(outside[0], shared.state / "spool/hard")
    member_runs(shared, f"ln -s '{outside[1]}' file; ln -s {shared.folder}/etc folder; mkfifo fifo")
    account = pwd.struct_passwd(("opecd", "", DAEMON, DAEMON, "", "", ""))
    installer._hand_over_state(shared.state, account)

    for path in (*outside, tokens):
        assert (path.stat().st_uid, stat.S_IMODE(path.stat().st_mode)) == (0, 0o600)
    assert outside[0].parent.stat().st_uid == 0
    assert {path.stat().st_uid for path in (shared.state, shared.state / "queue.db")} == {DAEMON}


def test_rclones_tokens_are_kept_out_of_the_groups_reach(shared, server, monkeypatch):
    original = private_file(shared.folder / "rclone.conf", 0, b"[drive]")
    remote = Destination(
        "d", "rclone", "rclone:drive:", rclone_config=original, state_dir=str(shared.state)
    )
    with monkeypatch.context() as patched:
        # As in the service's sandbox, where /etc is read-only.
        patched.setattr(os, "access", lambda path, mode: path != original and os.path.exists(path))
        with closing(RcloneConfig(remote)) as config:
            assert not config.path.is_relative_to(shared.state)
            config.path.write_bytes(PRIVATE)
        with closing(RcloneConfig(remote)) as config:
            assert config.path.read_bytes() == PRIVATE
        (kept,) = shared.state.glob("rclone-*")
        shared.add("decoy", len(PRIVATE))
        member_runs(
            shared,
            f"""! cat {kept}/rclone.conf; mv {kept} snapshots
            mkdir {kept}; echo '[planted]' > {kept}/rclone.conf""",
        )
        with pytest.raises(UnusableSetting, match="did not make this"):
            RcloneConfig(remote)
    point_row_at(shared, "none", "none", ", kind = 'part', source_token = 'rclone.conf'")
    fails_to_send(shared)

    assert PRIVATE not in dict(server.stored()).values()


def test_a_program_gets_no_path_that_the_group_can_swap(shared, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(shared.folder / "missing"))

    with private_folder(str(shared.state), IN_MEMORY_BYTES_MAX + 1) as folder:
        assert not folder.is_relative_to(shared.state)


@pytest.mark.parametrize(("name", "is_found"), [("renamed", True), (".key", False), ("own", False)])
def test_a_logs_cursor_finds_no_file_that_is_off_limits(tmp_path, name, is_found):
    watch = Watch(tmp_path, ("archive",), 60, include=("*.log",), spared=frozenset({"own"}))
    (tmp_path / name).write_bytes(PRIVATE)
    with opened(tmp_path, name) as file:
        cursor = file.end()

    with generations(tmp_path, watch, "app.log", cursor, Listings(), styles=()) as (found, _):
        assert bool(found) is is_found
