"""What "done" proves on the protocols with folders, and what is recognised without being sent."""

import base64
import hashlib
import os
import subprocess

import pytest

from opecd.model.failures import AccountFull, PermanentFailure, TemporaryFailure
from opecd.model.jobs import Earlier
from opecd.transports.staging import FILES_TO_TRUST
from tests.support.attempts import Client, Killed, hashes, watched_requests
from tests.support.basics import content, need_root
from tests.support.every_server import FOLDERS, on
from tests.support.proxies import Answer, HttpProxy
from tests.support.servers import Sshd

MIB = 2**20
CLIP = content(3 * MIB)
LAST_MONTH_S = 1_700_000_000
on_each_protocol = on("webdav", "put", "sftp")


def spoil(path, offset, length):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(length))


def temporary_file(server):
    (name,) = server.unfinished()
    return server.root / name


def finish(upload):
    """The first try may be the one that finds the damage."""
    try:
        return upload.attempt()
    except TemporaryFailure:
        return upload.attempt()


@on("sftp", "webdav-apache", "webdav-sabre-patch", "sftp-proftpd", quick=["sftp", "webdav-apache"])
@pytest.mark.parametrize("harm", ["zeroed", "holed", "shortened", "removed"])
def test_a_resumed_upload_does_not_build_on_bytes_that_are_gone(opecd, server, harm):
    upload = Client(opecd, server.settings()).upload("clip", CLIP)
    upload.stop_after(2 * MIB)
    path = temporary_file(server)
    {
        "zeroed": lambda: spoil(path, 0, 2 * MIB),
        "holed": lambda: spoil(path, MIB // 2, 1100_000),
        "shortened": lambda: os.truncate(path, 1000),
        "removed": path.unlink,
    }[harm]()

    assert finish(upload) == "clip"
    assert hashes(server.stored()) == hashes([("clip", CLIP)])


@on("sftp")
@pytest.mark.parametrize("size", [100_000, len(CLIP)])
def test_a_server_that_empties_a_file_at_the_first_new_write_is_found_out(opecd, server, size):
    upload = Client(opecd, server.settings()).upload("clip", CLIP[:size])
    upload.stop_after(1)
    confirmed_bytes = upload.latest["offset"]
    os.truncate(temporary_file(server), confirmed_bytes)

    def empty_it(requests):
        if requests[-1] == "FSTAT":
            spoil(temporary_file(server), 0, confirmed_bytes)

    with watched_requests(empty_it), pytest.raises(TemporaryFailure, match="other bytes"):
        upload.attempt()
    assert server.stored() == []
    assert upload.attempt() == "clip"
    assert hashes(server.stored()) == hashes([("clip", CLIP[:size])])


@on("sftp-proftpd-hiding")
@pytest.mark.parametrize("recorded_bytes", [MIB, 11 * MIB])
def test_a_file_that_reopens_fresh_is_never_stored_with_zeros(opecd, server, recorded_bytes):
    data = content(12 * MIB)
    upload = Client(opecd, server.settings()).upload("clip", data)
    with watched_requests(lambda made: made[-1] == "CLOSE"), pytest.raises(Killed):
        upload.attempt()
    upload.latest = {"offset": recorded_bytes}

    assert upload.attempt() == "clip"
    assert hashes(server.stored()) == hashes([("clip", data)])


@on(*(name for name in FOLDERS if "sftp" in name), quick=["sftp-rclone"])
def test_an_sftp_server_that_cannot_resume_gets_the_file_and_is_remembered(opecd, server):
    client = Client(opecd, server.settings())
    upload = client.upload("clip", CLIP)
    upload.stop_after(MIB // 2)
    finish(upload)

    assert hashes(server.stored()) == hashes([("clip", CLIP)])
    assert client.chunk_bytes(10 * MIB) == (0 if server.resumes else 10 * MIB)


@on("sftp", "webdav-apache", quick=["sftp", "webdav-apache"])
def test_proof_costs_under_one_percent(opecd, server):
    data = content(6 * MIB)
    upload = Client(opecd, server.settings()).upload("clip", data)
    upload.stop_after(3 * MIB)
    with watched_requests() as requests:
        upload.attempt()

    reads = sum(kind in ("GET", "READ") for kind in requests)
    assert 10 < reads < 0.01 * len(data) / 1500  # a sample, its request and its reply fit a packet


def test_a_file_that_is_short_after_the_move_keeps_its_source(opecd, server):
    def lose_the_end(request):
        answer = request.forward()
        if request.method == "MOVE":
            os.truncate(server.root / "clip", 1000)
        return answer

    source = opecd.file("watched/clip", 200_000)
    with HttpProxy(server.port, lose_the_end) as proxy:
        watch = {"path": source.parent, "after": "delete", "settle": "0s"}
        opecd.configure(server.settings(port=proxy.port), watch=[watch]).start()
        opecd.until(lambda: "holds 1000 bytes, not the 200000 sent" in opecd.output)
        assert source.exists()

        proxy.meddle = lambda request: request.forward()
        opecd.until(lambda: not source.exists())
    assert server.stored() == [("clip", content(200_000, "watched/clip"))]


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("fault", ["short", "another's", "not moved", "zeros"])
def test_what_is_under_the_final_name_decides(opecd, server, fault, trusted):
    def meddle(request):
        if request.method != "MOVE":
            return request.forward()
        proxy.meddle = lambda request: request.forward()
        if fault == "not moved":
            return Answer(201)
        answer = request.forward()
        left = {"short": data[:1000], "another's": b"theirs", "zeros": bytes(len(data))}[fault]
        (server.root / "clip").write_bytes(left)
        return answer

    data = CLIP[: 200_000 if fault == "zeros" else 5000]
    server.root.mkdir()
    with HttpProxy(server.port, meddle) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        client.notes |= {"whole_in_a_row": FILES_TO_TRUST, "guards": True} if trusted else {}
        upload = client.upload("clip", data)
        with pytest.raises((TemporaryFailure, PermanentFailure), match="the destination"):
            upload.attempt()
        name = upload.attempt()

    assert dict(server.stored())[name] == data
    assert (name == "clip") == (fault in ("short", "not moved"))
    assert fault != "another's" or ("clip", b"theirs") in server.stored()


@on("webdav", "sftp", quick=["webdav"])
@pytest.mark.parametrize("requests_later", range(1, 8))
def test_a_death_while_a_short_file_is_cleared_away_loses_nothing(opecd, server, requests_later):
    upload = Client(opecd, server.settings()).upload("clip", CLIP[:5000])
    upload.attempt(until=lambda checkpoint: "moved" in checkpoint.resume)
    upload.durable = upload.latest
    os.truncate(server.root / "clip", 1000)
    with (
        watched_requests(lambda made: len(made) == requests_later),
        pytest.raises((Killed, TemporaryFailure)),
    ):
        upload.attempt()
    upload.latest = upload.durable

    assert finish(upload) == "clip"
    assert server.stored() == [("clip", CLIP[:5000])]


@on("webdav", "put")
@pytest.mark.parametrize(
    "header", ["content-md5: {md5}", "repr-digest: sha-256=:{sha256}:", "oc-checksum: SHA1:{sha1}"]
)
def test_a_checksum_that_the_server_offers_finds_one_wrong_byte(opecd, server, header):
    def with_checksums(request):
        if len(request.body) == 1000 and not spoiled:
            spoiled.append(request)
            request.body = request.body[:500] + b"!" + request.body[501:]
        answer = request.forward()
        if request.method == "HEAD" and answer.status == 200:
            held = (server.data / request.path[1:]).read_bytes()
            sums = {
                name: base64.b64encode(hashlib.new(name, held).digest()).decode()
                for name in ("md5", "sha256")
            }
            name, value = header.format(**sums, sha1=hashlib.sha1(held).hexdigest()).split(": ")
            answer.headers[name] = value
        return answer

    spoiled = []
    with HttpProxy(server.port, with_checksums) as proxy:
        upload = Client(opecd, server.settings(port=proxy.port)).upload("clip", bytes(1000))
        with pytest.raises(TemporaryFailure, match="other bytes"):
            upload.attempt()
        name = upload.attempt()

    assert dict(server.stored())[name] == bytes(1000)


@on("sftp-proftpd")
def test_an_sftp_checksum_finds_one_wrong_byte(opecd, server):
    upload = Client(opecd, server.settings()).upload("clip", CLIP)
    upload.stop_after(2 * MIB)
    spoil(temporary_file(server), 1234567, 1)

    with pytest.raises(TemporaryFailure, match="other bytes"):
        upload.attempt()
    assert upload.attempt() == "clip"
    assert hashes(server.stored()) == hashes([("clip", CLIP)])


@pytest.mark.parametrize("honoured", [True, False])
def test_overwrite_f_is_relied_on_only_once_it_was_seen_to_work(opecd, server, honoured):
    def meddle(request):
        if not honoured:
            request.headers["overwrite"] = "T"
        return request.forward()

    server.plant("taken", b"theirs")
    with HttpProxy(server.port, meddle) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        client.send("taken", b"first")
        for number in range(FILES_TO_TRUST):
            client.send(str(number), b"x")
        client.send("taken", b"later")
        with watched_requests() as requests:
            client.send("last", b"x")

    assert ("taken", b"theirs") in server.stored()
    assert server.unfinished() == []
    claimed_move = ["GET", "PUT", "HEAD", "MOVE", "DELETE", "HEAD"]
    assert requests == ["PUT", *(["MOVE+HEAD"] if honoured else claimed_move)]


def test_a_destination_folder_that_has_gone_is_made_again(opecd, server):
    client = Client(opecd, server.settings())
    client.notes |= {"whole_in_a_row": FILES_TO_TRUST, "guards": True}

    assert finish(client.upload("clip", b"x")) == "clip"


@on("webdav", "put")
@pytest.mark.parametrize("more", [{}, {"if_exists": "overwrite"}])
@pytest.mark.parametrize("size", [200_000, len(CLIP)])
def test_a_body_whose_reply_never_came_is_not_sent_again(opecd, server, size, more):
    def never_answer_a_body(request):
        answer = request.forward()
        return None if len(request.body) == size else answer

    with HttpProxy(server.port, never_answer_a_body) as proxy:
        settings = server.settings(port=proxy.port) | more
        finish(Client(opecd, settings).upload("clip", CLIP[:size]))

    assert sum(len(request.body) == size for request in proxy.requests) == 1
    assert hashes(server.stored()) == hashes([("clip", CLIP[:size])])


@on("sftp", "webdav", "put")
def test_an_upload_that_the_first_release_left_half_done_finishes(opecd, server):
    upload = Client(opecd, server.settings()).upload("clip", CLIP)
    temporary = f".opecd-{upload.token}.tmp"
    name, held, upload.latest = {
        "sftp": (temporary, CLIP[: MIB + 999], {"offset": MIB}),
        "webdav+http": (temporary, CLIP, {"staged": True}),
        "http": ("clip", CLIP, {"name": "clip"}),
    }[server.settings()["url"].partition(":")[0]]
    server.plant(name, held)

    assert upload.attempt() == "clip"
    assert hashes(server.stored()) == hashes([("clip", CLIP)])
    assert upload.client.meter.acked_bytes < len(CLIP) - len(held) + 100_000


def test_a_full_disk_is_a_full_account_and_the_bytes_sent_are_kept(opecd, folder):
    need_root()
    mount = 'mount -t tmpfs -o size=1m disk "$0" && exec "$@"'
    prefix = ["unshare", "--mount", "sh", "-c", mount, folder / "server/data"]
    with Sshd(folder / "server", prefix=prefix) as server:
        upload = Client(opecd, server.settings()).upload("clip", CLIP)
        with pytest.raises(AccountFull, match="is full"):
            upload.attempt()
        assert upload.latest["offset"] > MIB // 2

        inside = ["nsenter", "--mount", "--target", str(server.process.pid)]
        subprocess.run([*inside, "mount", "-o", "remount,size=9m", server.data], check=True)
        assert upload.attempt() == "clip"
        assert subprocess.check_output([*inside, "cat", server.root / "clip"]) == CLIP


@on_each_protocol
@pytest.mark.parametrize("size", [5000, len(CLIP)])
def test_a_file_that_is_there_already_is_not_sent_but_a_lookalike_is(opecd, server, size):
    ours = CLIP[:size]
    theirs = ours[: size // 3] + b"!" + ours[size // 3 + 1 :]
    for name, data in (("same", ours), ("other", theirs)):
        server.plant(name, data)
        os.utime(server.root / name, (LAST_MONTH_S, LAST_MONTH_S))
    client = Client(opecd, server.settings())
    particulars = {"may_be_there": True, "modified_wall_s": LAST_MONTH_S}

    with watched_requests() as requests:
        assert client.send("same", ours, **particulars) == "same"
    assert not {"PUT", "WRITE"} & set(requests)
    beside = client.send("other", ours, **particulars)
    assert hashes(server.stored()) == hashes([("same", ours), ("other", theirs), (beside, ours)])


def test_on_a_metered_link_samples_and_an_equal_date_stand_for_the_whole(opecd, server):
    client = Client(opecd, server.settings(), metered=True)
    client.send("clip", CLIP, modified_wall_s=LAST_MONTH_S)
    before_bytes = client.meter.wire_bytes

    assert client.send("clip", CLIP, may_be_there=True, modified_wall_s=LAST_MONTH_S) == "clip"
    assert client.meter.wire_bytes - before_bytes < 0.01 * len(CLIP)


def test_a_long_comparison_keeps_its_place(opecd, server):
    data = content(9 * MIB)
    server.plant("clip", data)
    client = Client(opecd, server.settings())
    upload = client.upload("clip", data, may_be_there=True)
    assert upload.attempt(until=lambda checkpoint: checkpoint.resume["compared"] > 5 * MIB) is None

    assert upload.attempt() == "clip"
    assert client.meter.wire_bytes < 1.1 * len(data)


@on_each_protocol
def test_a_longer_version_replaces_only_our_own_untouched_upload(opecd, server):
    server.plant("log", b"theirs")
    client = Client(opecd, server.settings())
    ours = client.send("log", CLIP[:1000])
    assert client.send("log", CLIP[:2000], extends=Earlier(ours, 1000)) == ours
    assert server.stored() == [("log", b"theirs"), (ours, CLIP[:2000])]

    edited = CLIP[:999] + b"!" + CLIP[1000:2000]
    server.plant(ours, edited)
    newest = client.send("log", CLIP[:3000], extends=Earlier(ours, 2000))
    assert dict(server.stored()) == {"log": b"theirs", ours: edited, newest: CLIP[:3000]}
