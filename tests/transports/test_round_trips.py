"""A small file takes fewer round trips, and is still checked in full."""

import threading

import pytest

from opecd.model.failures import TemporaryFailure, TransferError
from opecd.net.http.exchange import Exchange
from opecd.transports.staging import FILES_TO_TRUST
from tests.support import proxies
from tests.support.attempts import Client, Killed, watched_requests
from tests.support.every_server import FOLDERS, on
from tests.support.proxies import Answer, HttpProxy

on_nginx = on("webdav", quick=["webdav"])


def trusting(opecd, settings, **particulars):
    client = Client(opecd, settings)
    for number in range(FILES_TO_TRUST + 1):
        client.send(f"early{number}", b"x", **particulars)
    return client


def requests_for(client, name, data=b"reading", **particulars):
    with watched_requests() as requests:
        assert client.send(name, data, **particulars) == name
    return requests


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
    assert len(server.stored()) == FILES_TO_TRUST + 5
    assert server.unfinished() == []
