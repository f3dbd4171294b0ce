"""A small file takes fewer round trips, and is still checked in full."""

import shutil
import threading
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from opecd.model.failures import TemporaryFailure, TransferError
from opecd.net.http.exchange import Exchange
from opecd.transports.sftp.protocol import SftpClient
from opecd.transports.staging import ABSENCES_TO_TRUST
from tests.support import proxies
from tests.support.attempts import Client, Killed, watched_requests
from tests.support.every_server import FOLDERS, on
from tests.support.proxies import Answer, HttpProxy

on_nginx = on("webdav", quick=["webdav"])


def trusting(opecd, settings, **particulars):
    client = Client(opecd, settings)
    for number in range(ABSENCES_TO_TRUST + 1):
        client.send(f"early{number}", b"x", **particulars)
    return client


def requests_for(client, name, data=b"reading", **particulars):
    with watched_requests() as requests:
        assert client.send(name, data, **particulars) == name
    return requests


def after_three_wakes(opecd, settings, folder=""):
    """Each `send` has a new connection, and knows only what the notes have kept."""
    client = Client(opecd, settings)
    for number in range(3):
        client.send(f"{folder}early{number}", b"x")
    return client


@contextmanager
def sftp_round_trips():
    """Lists the requests that go together, before an answer is awaited."""
    trips, real_collect = [], SftpClient.collect

    def collect(client, number):
        if requests:
            trips.append("+".join(requests))
            requests.clear()
        return real_collect(client, number)

    with watched_requests() as requests, patch.object(SftpClient, "collect", collect):
        yield trips


@on_nginx
@pytest.mark.parametrize("place", ["", "2027/01/"])
def test_a_fourth_wake_by_webdav_asks_nothing_that_it_knows(opecd, server, place):
    client = after_three_wakes(opecd, server.settings(), place)

    assert requests_for(client, f"{place}clip", bytes(20_000)) == ["PUT", "MOVE+HEAD"]


@on("webdav", "webdav-rclone", "webdav-apache", "webdav-lighttpd", "webdav-sabre", quick=["webdav"])
def test_a_noted_folder_that_has_gone_is_made_again_and_then_always(opecd, server):
    client = after_three_wakes(opecd, server.settings(), "day/")
    shutil.rmtree(server.root / "day")
    server.plant("other", b"")

    assert client.send("day/clip", b"reading") == "day/clip"
    assert server.stored() == [("day/clip", b"reading"), ("other", b"")]
    assert requests_for(client, "day/next")[0] == "MKCOL"


@on("s3-rclone", "s3-minio", quick=["s3-rclone"])
def test_a_small_object_is_checked_in_the_round_trip_that_sends_it(opecd, server):
    client = Client(opecd, server.settings())
    with watched_requests() as requests:
        client.send("clip", bytes(20_000))

    assert requests == ["HEAD", "PUT+HEAD"]
    assert server.stored() == [("clip", bytes(20_000))]


@on("s3-rclone", quick=["s3-rclone"])
@pytest.mark.parametrize("early", [Answer(404), Answer(200, {"etag": '"old"'}), None])
def test_a_look_that_overtook_the_put_or_was_dropped_is_repeated(opecd, server, early):
    def overtake(request):
        is_check = len(proxy.requests) == 3
        return early if is_check else request.forward()

    with HttpProxy(server.port, overtake) as proxy, watched_requests() as requests:
        client = Client(opecd, server.settings(port=proxy.port))
        client.send("first", b"reading")
        client.send("second", b"reading")

    assert requests == ["HEAD", "PUT+HEAD", "HEAD", "HEAD", "PUT", "HEAD"]


@on("sftp", quick=["sftp"])
def test_a_small_file_takes_three_round_trips_by_sftp(opecd, server):
    client = Client(opecd, server.settings())
    server.root.mkdir()
    with sftp_round_trips() as trips:
        for number in range(4):
            client.send(f"clip{number}", bytes(20_000), modified_wall_s=1e9)

    writing = "WRITE+EXTENDED+CLOSE+SETSTAT+LSTAT"
    checked_twice = ["OPEN", f"{writing}+LSTAT", "RENAME+LSTAT"]
    assert trips == [*checked_twice * 3, "OPEN", writing, "RENAME+LSTAT"]


GUARDING = [name for name in FOLDERS if "webdav" in name]


@on(*GUARDING, quick=["webdav", "webdav-apache"])
def test_a_small_file_takes_two_round_trips(opecd, server, request):
    kind = request.node.callspec.id
    client = trusting(opecd, server.settings())
    requests_for(client, "first")

    ending = ["MOVE", "HEAD"] if "sabre" in kind else ["MOVE+HEAD"]  # PHP keeps no connection
    assert requests_for(client, "second") == ["PUT", *ending]
    assert ("second", b"reading") in server.stored()
    assert server.unfinished() == []


@on_nginx
@pytest.mark.parametrize("hangs_up", [False, True])
def test_a_server_that_drops_the_second_request_is_not_asked_so_again(
    opecd, server, monkeypatch, hangs_up
):
    def drop_what_came_behind(handler):
        proxies._Meddler._any(handler)
        if pairing:
            while handler.rfile.readline().strip():
                pass
            handler.close_connection = hangs_up
            pairing.clear()

    pairing = []
    monkeypatch.setattr(proxies._Meddler, "do_MOVE", drop_what_came_behind)
    with HttpProxy(server.port) as proxy:
        client = trusting(opecd, server.settings(port=proxy.port))
        pairing.append(True)

        assert requests_for(client, "first") == ["PUT", "MOVE+HEAD", "HEAD"]
        assert requests_for(client, "second") == ["PUT", "MOVE", "HEAD"]
    assert {("first", b"reading"), ("second", b"reading")} <= set(server.stored())


@on_nginx
@pytest.mark.parametrize("early", [Answer(404), Answer(200, {"content-length": 3})])
def test_a_look_that_overtook_the_move_is_repeated(opecd, server, early):
    def overtake(request):
        return answers.pop() if request.method == "HEAD" and answers else request.forward()

    answers = []
    with HttpProxy(server.port, overtake) as proxy:
        client = trusting(opecd, server.settings(port=proxy.port))
        answers.append(early)

        assert requests_for(client, "reading") == ["PUT", "MOVE+HEAD", "HEAD"]
    assert ("reading", b"reading") in server.stored()


@on_nginx
@pytest.mark.parametrize("mishap", ["our cut", "its goodbye"])
def test_a_move_counts_even_if_the_look_behind_it_is_lost(opecd, server, monkeypatch, mishap):
    """Something on the server takes each file away, so a second try would make a second copy."""

    def lose_the_look(request):
        if request.method == "HEAD" and request.path.endswith("/reading") and not over.is_set():
            if mishap == "our cut":
                over.wait(60)
            return None
        answer = request.forward()
        if mishap == "its goodbye" and request.headers.get("destination", "").endswith("/reading"):
            answer.headers["Connection"] = "close"
        return answer

    def cut_first(exchange, owed_head=Exchange.owed_head):
        exchange._line.cut()
        return owed_head(exchange)

    over = threading.Event()
    with HttpProxy(server.port, lose_the_look) as proxy:
        client = trusting(opecd, server.settings(port=proxy.port))
        upload = client.upload("reading", b"reading")
        with monkeypatch.context() as patched:
            if mishap == "our cut":
                patched.setattr(Exchange, "owed_head", cut_first)
            with pytest.raises(TransferError):
                upload.attempt()
        over.set()
        (server.root / "reading").unlink()

        with watched_requests() as requests:
            assert upload.attempt() == "reading"
        assert "PUT" not in requests
        assert "pair_failed_wall_s" not in client.notes


@on_nginx
def test_a_busy_server_is_still_asked_in_pairs(opecd, server):
    def refuse_once(request):
        return answers.pop() if request.method == "MOVE" and answers else request.forward()

    answers = []
    with HttpProxy(server.port, refuse_once) as proxy:
        client = trusting(opecd, server.settings(port=proxy.port))
        answers.append(Answer(503))
        with pytest.raises(TemporaryFailure):
            client.send("first", b"reading")

        assert requests_for(client, "second") == ["PUT", "MOVE+HEAD"]


@on_nginx
def test_a_file_that_was_cut_short_is_not_confirmed_by_the_pair(opecd, server):
    def truncate(request):
        request.body = request.body.removesuffix(b"tail")
        return request.forward()

    with HttpProxy(server.port, truncate) as proxy:
        client = trusting(opecd, server.settings(port=proxy.port))
        with pytest.raises(TemporaryFailure, match="holds 4 bytes, not the 8"):
            client.send("reading", b"headtail")

    assert "reading" not in dict(server.stored())


@on_nginx
def test_a_kill_after_the_pair_makes_no_second_copy(opecd, server):
    upload = trusting(opecd, server.settings()).upload("reading", b"reading")
    with pytest.raises(Killed), watched_requests(lambda requests: "MOVE+HEAD" in requests):
        upload.attempt()
    upload.latest = upload.durable

    assert upload.attempt() == "reading"
    assert [name for name, _ in server.stored() if "early" not in name] == ["reading"]


@on("webdav", "sftp", quick=["webdav", "sftp"])
def test_old_files_are_looked_for_only_while_some_are_found(opecd, server):
    client = trusting(opecd, server.settings(), may_be_there=True)
    for name in ("there", "there-too"):
        server.plant(name, b"reading")

    assert requests_for(client, "old", may_be_there=True) == requests_for(client, "new")
    assert {"PUT", "WRITE"} & set(requests_for(client, "there", may_be_there=True))
    assert not {"PUT", "WRITE"} & set(requests_for(client, "there-too", may_be_there=True))
    assert len(server.stored()) == ABSENCES_TO_TRUST + 5
    assert server.unfinished() == []
