"""What every transport promises, shown through the daemon against real third-party servers."""

import pytest

from opecd.names import spellings
from tests.support.attempts import Client, hashes
from tests.support.basics import content
from tests.support.every_server import EVERY_SERVER, on
from tests.support.program_servers import RCLONE_REMOTES
from tests.support.proxies import TcpProxy
from tests.support.servers import ONE_OF_EACH, SECRET

pytestmark = on(*EVERY_SERVER, *RCLONE_REMOTES, quick=ONE_OF_EACH)

MIB = 2**20
LARGE = 17 * MIB
# One listing of this many long names is over 10 kB, even by SFTP.
CROWD = 100
ODD_NAMES = [
    "100%.txt",
    "100%25.txt",
    "a#b?c.txt",
    "two  spaces .txt",
    "café.txt",
    "a+b&c=d;e",
    "-'\"<x>",
]


def test_files_of_every_size_arrive_whole(opecd, server):
    opecd.configure(server.settings()).start()
    sizes = {"empty": 0, "one": 1, "deep/er/small": 70_000, "part": 5 * MIB, "large": 11 * MIB + 1}
    for name, size in sizes.items():
        opecd.add(name, size, "--name", name)
    opecd.drains()

    assert hashes(server.stored()) == hashes((n, content(size, n)) for n, size in sizes.items())
    assert server.unfinished() == []
    opecd.until(lambda: opecd.spool() == [])


def test_odd_names_arrive_distinct_or_are_refused_alone(opecd, server):
    opecd.configure(server.settings()).start()
    for name in ODD_NAMES:
        opecd.add(name, name.encode())
    opecd.add("latin\udce9", b"not UTF-8")
    newline = opecd.add("two\nlines", b"newline")
    opecd.until(lambda: all(row["state"] in ("done", "blocked") for row in opecd.queue()))

    expected = [(_as_stored(server, name), name.encode()) for name in ODD_NAMES] + [
        ("latin%E9", b"not UTF-8")
    ]
    if opecd.upload(newline)["state"] == "done":
        (name,) = (name for name, data in server.stored() if data == b"newline")
        assert name in spellings("two\nlines")
        expected.append((name, b"newline"))
    assert server.stored() == sorted(expected)


def test_a_cut_connection_loses_no_more_than_the_protocol_must(opecd, server):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at = 12 * MIB
        opecd.configure(server.settings(port=proxy.port)).start()
        opecd.reaches(opecd.add("clip", LARGE), "done")

    assert proxy.tripped.is_set()
    assert hashes(server.stored()) == hashes([("clip", content(LARGE, "clip"))])
    assert proxy.sent_bytes < LARGE + _may_be_lost(server), opecd.output


def test_a_kill_leaves_no_partial_file_and_then_one_copy(opecd, server):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = 12 * MIB, True
        opecd.configure(server.settings(port=proxy.port)).start()
        upload = opecd.add("clip", LARGE)
        assert proxy.tripped.wait(60)
        opecd.kill()
        assert opecd.upload(upload)["state"] == "queued"
        assert server.stored() == []
        opecd.start().reaches(upload, "done")

    assert hashes(server.stored()) == hashes([("clip", content(LARGE, "clip"))])
    assert server.unfinished() == []
    assert proxy.sent_bytes < LARGE + _may_be_lost(server) + 3 * MIB


@pytest.mark.parametrize("size", [1000, 6 * MIB])
def test_another_file_of_the_same_name_and_size_is_kept(opecd, server, size):
    opecd.configure(server.settings()).start()
    theirs = content(size, "ours.bin")[:-1] + b"!"  # differing as late as can be
    if server.has_names:
        server.plant("ours.bin", theirs)
    else:
        opecd.reaches(opecd.add("ours.bin", theirs), "done")
    opecd.reaches(opecd.add("ours.bin", size), "done")

    assert ("ours.bin", theirs) in server.stored()
    ((name, data),) = [entry for entry in server.stored() if entry[1] != theirs]
    assert data == content(size, "ours.bin")
    assert name.startswith("ours")
    assert name.endswith(".bin")


def test_overwrite_replaces_the_file_where_there_are_names(opecd, server):
    opecd.configure(server.settings() | {"if_exists": "overwrite"}).start()
    opecd.reaches(opecd.add("latest", b"older"), "done")
    opecd.reaches(opecd.add("latest", b"newer"), "done")

    older = [] if server.has_names else [("latest", b"older")]
    assert server.stored() == [("latest", b"newer"), *older]


def test_wrong_credentials_wait_with_a_reason_and_show_no_secret(opecd, server):
    opecd.configure(server.settings(secret="wrong-secret")).start()
    upload = opecd.add("clip", 300_000)
    if server.checks_credentials:
        opecd.waits_for(upload, "credentials")
        assert "credentials" in opecd("doctor", status=1).output
        assert server.stored() == []

    opecd.configure(server.settings()).reload()
    opecd.reaches(upload, "done")
    shown = opecd.output + opecd("log").output + opecd("doctor").output
    assert "wrong-secret" not in shown
    assert SECRET not in shown
    assert server.stored() == [("clip", content(300_000, "clip"))]


def test_a_cancelled_upload_is_tidied_away(opecd, server):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = 7 * MIB, True
        opecd.configure(server.settings(port=proxy.port)).start()
        upload = opecd.add("clip", LARGE)
        assert proxy.tripped.wait(60)
        opecd("cancel", upload)
        opecd.until(lambda: opecd.status()["decision"]["reason_code"] == "empty")
        opecd.until(lambda: not server.unfinished())  # the cut request may still hold a lock

    assert server.stored() == []


def test_a_files_cost_does_not_grow_with_what_its_folder_holds(opecd, server):
    client = Client(opecd, server.settings(), metered=True)

    def cost_bytes(name):
        before = client.meter.wire_bytes
        client.send(name, content(10_000, name), may_be_there=True)
        return client.meter.wire_bytes - before

    cost_bytes("first")  # which also pays for learning about the server
    few_bytes = cost_bytes("among-few")
    crowd = [f"{number:04}-{'x' * 100}" for number in range(CROWD)]
    if server.has_names:
        server.plant_all(crowd)
    else:
        with client.transport() as transport:
            for name in crowd:
                list(transport.send(client.upload(name, b"x").job()))

    assert cost_bytes("among-many") < few_bytes + 3000


def _as_stored(server, name):
    return next(one for one in spellings(name) if set(one).isdisjoint(server.loses))


def _may_be_lost(server):
    if server.chunk_bytes:
        return server.chunk_bytes + MIB
    return 3 * MIB if server.resumes else 13 * MIB  # what was in flight, or all
