"""The store: versions, damage, the order of flushes and the running totals."""

import fcntl
import json
import math
import re
import shutil
import sqlite3
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opecd.store import schema
from opecd.store.database import PAGE_BYTES, Database
from opecd.store.ledger import Ledger
from opecd.store.states import MOVES, Move
from opecd.store.store import Store
from opecd.store.uploads import Terms
from sim_backend.world.clock import VirtualClock
from tests.store.fixtures import make_watching as made
from tests.support.basics import content, need_root, program
from tests.support.lab import run
from tests.support.proxies import TcpProxy
from tests.support.servers import Tus
from tests.support.system import enqueue
from tests.support.watching import unpacked

FIXTURES = Path(__file__).parent / "fixtures"


def in_memory():
    return Store(Path("unused"), Database.in_memory(schema.QUEUE), VirtualClock("boot", 0, 0))


uploads = st.tuples(
    st.just("name"),
    st.sampled_from([0, 10, 5000]),
    st.builds(
        Terms,
        st.sampled_from("ab"),
        st.sampled_from([0, 5, 3600, math.inf]),
        st.integers(0, 1),
        st.booleans(),
        st.booleans(),
        st.sampled_from([100, math.inf]),
        st.booleans(),
    ),
)


@given(
    st.lists(uploads, min_size=1, max_size=8),
    st.lists(st.tuples(st.integers(1, 8), st.sampled_from(Move))),
)
def test_moves_follow_the_table_and_the_totals_follow_the_rows(new, moves):
    store = in_memory()
    for upload in new:
        store.timeline.clock.advance(20)
        enqueue(store, upload)
    for upload_id, move in moves:
        if before := store.queue.get(upload_id):
            allowed, target = MOVES[move]
            assert store.queue.move(upload_id, move) == (before.state in allowed)
            assert store.queue.get(upload_id).state is (
                target if before.state in allowed else before.state
            )
            store.queue.save_progress(upload_id, before.size_bytes // (upload_id + 1), {})

    unfinished = [upload for upload in store.queue.each() if not upload.state.finished]
    tallies = store.backlog.tallies()
    assert sum(tally.files for tally in tallies) == len(unfinished)
    assert sum(tally.size_bytes for tally in tallies) == sum(u.unsent_bytes for u in unfinished)


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format-*")), ids=lambda path: path.name)
@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_a_store_from_every_release_opens_whole(opecd, server, fixture):
    """Made with that release's own commands; see README.md beside them."""
    shutil.copytree(fixture, opecd.state)
    for dump in opecd.state.glob("*.sql"):
        with closing(sqlite3.connect(dump.with_suffix(".db"))) as database:
            database.executescript(dump.read_text())
    opecd.configure(server.settings())

    rows = {row["name"]: (row["state"], row["priority"], row["wifi_only"]) for row in opecd.queue()}
    assert rows == {
        "sent.txt": ("done", 0, False),
        "waiting.txt": ("queued", 3, True),
        "trip/piped.txt": ("queued", 0, False),
        "cancelled.txt": ("cancelled", 0, False),
    }
    assert opecd.status()["paused"]
    if fixture.name == "format-1":  # later ones learn no rate from so few bytes
        assert opecd.status()["links"][0]["learned_rate_bps"] > 0
    assert "sent sent.txt" in opecd("log").output
    opecd("resume")
    opecd.start().drains()
    assert server.stored() == [("trip/piped.txt", b"piped\n"), ("waiting.txt", b"waiting\n")]


def test_an_upload_that_a_killed_release_left_half_sent_is_finished_and_not_begun_again(opecd):
    server = Tus(opecd.folder / "tus", host="127.77.0.1")
    server.port = 18080  # progress belongs to an address
    with tarfile.open(FIXTURES / "killed-format-1.tar.xz") as fixture:
        for member in filter(tarfile.TarInfo.isfile, fixture):
            top, _, rest = member.name.partition("/")
            path = {"state": opecd.state, "server": server.data}[top] / rest
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(fixture.extractfile(member).read())
    assert server.unfinished() == ["clip"]
    with server:
        opecd.configure(server.settings()).start().drains()
        opecd.until(lambda: not opecd.spool())

    clip = b"".join((b"%09d\n" % number) * 1000 for number in range(1200))
    assert server.stored() == [
        ("clip", clip),
        ("sent.txt", b"sent\n"),
        ("waiting.txt", b"waiting\n"),
    ]
    assert server.unfinished() == []
    with closing(sqlite3.connect(opecd.state / "queue.db")) as database:
        assert database.execute("PRAGMA page_size").fetchone() == (PAGE_BYTES,)


@pytest.fixture
def recorded_address():
    """The killed releases all sent to one address, so only one test at a time can listen there."""
    with open(made.__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@pytest.mark.usefixtures("recorded_address")
@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_what_a_killed_release_was_watching_goes_on_with_nothing_lost_or_doubled(opecd, number):
    need_root()
    server = Tus(opecd.folder / "tus")
    run("tar", "-C", opecd.folder, "-xf", FIXTURES / f"watching-format-{number}.tar.xz")
    bind = f'mount --bind {opecd.folder}/in {made.PLACE}/in && exec "$@"'
    stage = f"mount -t tmpfs fixture {made.PLACE} && mkdir {made.PLACE}/in && {bind}"
    opecd.prefix = ["unshare", "--mount", "sh", "-c", stage, "-"]
    with server, TcpProxy(server.port, made.HOST, made.PORT) as proxy:
        url = {"url": f"tus+http://{made.HOST}:{made.PORT}/files"}
        opecd.configure(url | made.credentials(server), **made.settings(number))("resume")
        opecd.start().drains()
        opecd.until(lambda: not list(opecd.folder.glob("in/[cr]*/*")))
        opecd.file("kept/z", b"kept/z\n")
        opecd.until(lambda: "kept/z" in dict(server.stored()))
        status = opecd.status()
        opecd.stop()

    expected = [("clips/clip.mp4", made.CLIP)]
    expected += [(name, f"{name}\n".encode()) for name in ("kept/sent", "kept/waiting", "kept/z")]
    stored = [file for file in server.stored() if "bundle" not in file[0]]
    if number > 2:
        expected += [("held/sent", b"held/sent\n"), ("logs/app.log.000001", b"logs/app.log\n")]
        expected += [("logs/app.log.000002", b"more\n")]
        bundles = (unpacked(data) for name, data in server.stored() if "bundle" in name)
        assert sorted(name for bundle in bundles for name, _ in bundle) == ["a", "b", "sent"]
        assert (opecd.folder / "in/held/sent").exists()
    if number > 1:
        with closing(Ledger.open(opecd.state / "ledger.db").database) as ledger:
            cap = json.loads(ledger.value("SELECT accounts FROM ledger"))["caps"]["sim"]
        # The fixture's billing period may be over by now, and its bytes forgiven.
        assert cap["used_bytes"] + cap["forgiven_bytes"] > len(made.CLIP)
    assert stored == sorted(expected)
    assert proxy.sent_bytes < 9_000_000
    assert {problem["code"] for problem in status["problems"]} <= {"roaming-unknown"}


def test_a_migration_runs_once_and_whole_or_not_at_all(tmp_path):
    first, second = ("CREATE TABLE t (a)",), ("INSERT INTO t VALUES (1)",)
    Database.open(tmp_path / "d", [first]).close()
    with pytest.raises(sqlite3.OperationalError):
        Database.open(tmp_path / "d", [first, (*second, "NOT SQL")])

    for _ in range(2):
        with closing(Database.open(tmp_path / "d", [first, second])) as database:
            assert database.value("SELECT count(*) FROM t") == 1


@pytest.mark.parametrize("name", ["queue.db", "ledger.db"])
def test_a_store_from_a_newer_version_is_refused_untouched(opecd, server, name):
    opecd.configure(server.settings()).start().stop()
    with closing(sqlite3.connect(opecd.state / name)) as database:
        database.execute("PRAGMA user_version = 99")
    before = (opecd.state / name).read_bytes()

    assert "from a newer opecd" in opecd.spawn("run", status=1)
    assert "from a newer opecd" in opecd("status", status=1).stderr
    assert (opecd.state / name).read_bytes() == before


@pytest.mark.parametrize("damage", ["header", "middle", "truncated", "deleted"])
def test_a_damaged_queue_is_set_aside_and_the_spool_recovered(opecd, server, damage):
    opecd.configure(
        destination={
            "a": server.settings(),
            "b": server.settings() | {"url": server.settings()["url"] + "/b"},
        }
    )
    opecd.add("one", 5000, "--to", "a", "--name", "deep/é")
    opecd.add("two", 5000, "--to", "b", "--move")
    path = opecd.state / "queue.db"
    whole = path.read_bytes()
    damaged = {
        "header": b"x" * 100 + whole[100:],
        "middle": whole[:12288] + b"x" * 20_000 + whole[32288:],
        "truncated": whole[:9000],
    }.get(damage)
    path.write_bytes(damaged) if damaged else path.unlink()
    opecd.start().until(lambda: len(server.stored()) == 2)

    assert server.stored() == [("b/two", content(5000, "two")), ("deep/é", content(5000, "one"))]
    if damaged:
        assert (opecd.state / "queue.db.damaged-1").read_bytes() == damaged
        assert "store-damaged" in opecd.problems()


def test_a_damaged_ledger_gives_no_fresh_cap(opecd, server):
    opecd.configure(server.settings()).start().stop()
    (opecd.state / "ledger.db").write_bytes(b"x" * 5000)
    cellular = opecd.start().status()["cellular"]

    assert cellular["used_bytes"] == cellular["cap_bytes"]
    opecd.reaches(opecd.add("unmetered", 10), "done")


def test_a_row_cannot_make_the_daemon_read_outside_the_spool(opecd, server):
    """Members of the group can write to the store, and the daemon can read more than they can."""
    secret = opecd.file("secret", b"1234")
    opecd.configure(server.settings())
    for name in ("by path", "by link", "by folder"):
        opecd.add(name, b"abcd")
    with closing(sqlite3.connect(opecd.state / "queue.db", isolation_level=None)) as database:
        database.execute(
            "UPDATE sources SET folder = ?, path = ? WHERE id = 1", (b"../../in", b"secret")
        )
        database.execute(
            "UPDATE sources SET kind = 'file', folder = ?, path = ? WHERE id = 3",
            (bytes(secret.parent), b"secret"),
        )
        copy = opecd.state.joinpath(
            "spool",
            *map(
                bytes.decode,
                database.execute("SELECT folder, path FROM sources WHERE id = 2").fetchone(),
            ),
        )
    copy.unlink()
    copy.symlink_to(secret)
    opecd.start().until(
        lambda: {1, 2, 3} <= {event["upload_id"] for event in opecd.events("--kind", "failed")}
    )

    assert b"1234" not in dict(server.stored()).values()


def system_calls(command, log):
    calls = "trace=fsync,fdatasync,rename,renameat,renameat2,unlink,unlinkat,write,pwrite64"
    return [
        program("strace", "strace"),
        "-f",
        "-y",
        "-s200",
        "-qq",
        "-e",
        calls,
        "-o",
        log,
        *command,
    ]


def assert_in_order(log, *patterns):
    rest = log.read_text()
    for pattern in patterns:
        found = re.search(pattern, rest)
        assert found, f"no {pattern} after the steps before it"
        rest = rest[found.end() :]


def test_add_flushes_the_copy_the_manifest_the_folders_and_the_row_before_it_answers(
    opecd, server, folder
):
    opecd.configure(server.settings())("queue")
    command = opecd.command("add", opecd.file("clip", 5000), "--move")
    subprocess.run(system_calls(command, folder / "calls"), check=True)

    assert_in_order(
        folder / "calls",
        r"fsync\(\d+<.*/spool/\w+/\w+>",
        r"fsync\(\d+<.*/manifest.json.tmp>",
        r"rename.*\"manifest.json\"",
        r"fsync\(\d+<.*/spool/\w+>",
        r"fsync\(\d+<.*/spool>",
        r"pwrite64\(\d+<.*/queue.db-wal>",
        r"sync\(\d+<.*/queue.db-wal>",
        r'write\(1<.*"1\\n"',
        r"unlinkat\(\d+<.*/in>",
    )


def test_a_small_add_flushes_its_pocket_and_its_row_and_nothing_else(opecd, server, folder):
    opecd.configure(server.settings())("pause")
    command = opecd.start().command("add", opecd.file("reading", 2000), "--move")
    subprocess.run(system_calls(command, folder / "calls"), check=True)

    assert (folder / "calls").read_text().count("sync(") == 2
    assert_in_order(
        folder / "calls",
        r"write\(\d+<.*/pockets/0>",
        r"fdatasync\(\d+<.*/pockets/0>",
        r"pwrite64\(\d+<.*/queue.db-wal>",
        r"fdatasync\(\d+<.*/queue.db-wal>",
        r'write\(1<.*"1\\n"',
        r"unlinkat\(\d+<.*/in>",
    )


def test_the_confirmation_is_flushed_before_the_copy_goes(opecd, server, folder):
    opecd.configure(server.settings()).add("clip", 5000)
    opecd.prefix = system_calls([], folder / "calls")
    pid = opecd.start().status()["pid"]
    opecd.until(lambda: not opecd.spool())
    subprocess.run(["kill", str(pid)], check=True)
    opecd.daemon.wait()

    assert_in_order(
        folder / "calls",
        r"sync\(\d+<.*/ledger.db-wal>",
        "sent clip",
        r"sync\(\d+<.*/queue.db-wal>",
        r"unlinkat\(\d+<.*/spool/",
    )


def test_a_batch_from_a_newer_version_is_left_alone(opecd, server):
    opecd.configure(server.settings())("queue")
    batch = opecd.state / "spool/future"
    batch.mkdir()
    (batch / "manifest.json").write_text(json.dumps({"format": 99}))
    (batch / "data").write_text("precious")
    opecd.start().until(lambda: "left alone" in opecd.output)

    assert (batch / "data").exists()
