"""The quirks of tus servers, each imitated by a proxy in front of a real server."""

import base64

import pytest

from opecd.model.failures import AccountFull
from opecd.transports.tus import TusTransport
from tests.support.basics import content
from tests.support.proxies import Answer, HttpProxy
from tests.support.retrying import RetryingClient

pytestmark = pytest.mark.parametrize("server", ["tus"], indirect=True)
MB = 1_000_000


@pytest.fixture
def proxy(server):
    with HttpProxy(server.port) as running:
        yield running


@pytest.fixture
def client(opecd, server, proxy):
    return RetryingClient(opecd, server.settings(port=proxy.port))


def methods(proxy):
    return [request.method for request in proxy.requests]


def metadata(request):
    pairs = (pair.partition(" ") for pair in request.headers["upload-metadata"].split(","))
    return {key: base64.b64decode(value).decode() for key, _, value in pairs}


@pytest.mark.parametrize("status", [409, 423])
def test_a_last_chunk_that_lands_after_its_reply_was_lost_is_kept(server, proxy, client, status):
    late = []

    def deliver_late(request):
        if request.method != "PATCH":
            return request.forward()
        late.append(request)
        if len(late) == 2:
            late[0].forward()
            return Answer(status)

    proxy.meddle = deliver_late
    client.send("clip", content(1000))

    assert server.stored() == [("clip", content(1000))]
    assert (methods(proxy).count("POST"), methods(proxy).count("DELETE")) == (1, 0)


def test_metadata_and_chunk_size_are_as_configured(opecd, server, proxy):
    extras = {"bucketName": "clips", "objectName": "north/{name}", "private": ""}
    client = RetryingClient(
        opecd, server.settings(port=proxy.port) | {"metadata": extras, "chunk_size": "2kB"}
    )
    client.send("é.jpg", content(7000))

    assert metadata(proxy.requests[0]) == extras | {
        "filename": "é.jpg",
        "filetype": "image/jpeg",
        "objectName": "north/é.jpg",
        "contentType": "image/jpeg",
    }
    assert [len(r.body) for r in proxy.requests if r.method == "PATCH"] == [2000, 2000, 2000, 1000]
    assert TusTransport.chunk_bytes(client.destination, {}, 7000, 2000) == 2000
    assert server.stored() == [("é.jpg", content(7000))]


def test_a_refused_name_gives_way_to_a_safe_one(server, proxy, client):
    def no_colons(request):
        refused = request.method == "POST" and ":" in metadata(request)["filename"]
        return Answer(400, body=b"Invalid key") if refused else request.forward()

    proxy.meddle = no_colons
    client.upload("12:00.mp4", b"x").attempt()

    assert server.stored() == [("12%3A00.mp4", b"x")]


def test_bytes_that_the_server_lost_before_a_resume_are_sent_again(server, client):
    upload = client.upload("clip", content(3 * MB))
    upload.stop_after(MB)
    (server.data / upload.latest["path"].rpartition("/")[2]).write_bytes(content(3 * MB)[:1000])
    upload.attempt()

    assert server.stored() == [("clip", content(3 * MB))]


def test_a_file_that_ends_up_short_is_completed(server, proxy, client):
    def shorten_once(request):
        answer = request.forward()
        if request.method == "PATCH" and not client.failures:
            (server.data / request.path.rpartition("/")[2]).write_bytes(request.body[:1000])
        return answer

    proxy.meddle = shorten_once
    client.send("clip", content(200_000))

    assert "holds 1000 bytes" in str(client.failures[0])
    assert server.stored() == [("clip", content(200_000))]


def test_a_finished_file_that_was_taken_away_is_not_sent_again(server, proxy, client):
    upload = client.upload("clip", content(200_000))
    upload.stop_after(200_000)
    proxy.meddle = lambda request: Answer(404)

    assert upload.attempt()


@pytest.mark.parametrize("offered", [True, False])
def test_one_request_is_enough_where_it_is_allowed_and_offered(opecd, server, proxy, offered):
    def offering(request):
        return request.forward() if offered or request.method != "OPTIONS" else Answer(204)

    proxy.meddle = offering
    client = RetryingClient(opecd, server.settings(port=proxy.port) | {"one_request": True})
    for name in "ab":
        client.upload(name, content(2000)).attempt()

    assert methods(proxy) == ["OPTIONS", *(["POST"] if offered else ["POST", "PATCH"]) * 2]
    assert server.stored() == [("a", content(2000)), ("b", content(2000))]


def test_a_probe_finds_a_full_account_and_leaves_nothing(server, proxy, client):
    proxy.meddle = lambda request: Answer(507) if request.body else request.forward()
    with client.transport() as transport, pytest.raises(AccountFull):
        transport.probe()
    proxy.meddle = lambda request: request.forward()
    with client.transport() as transport:
        assert transport.examine().resumes

    assert server.stored() == server.unfinished() == []
    assert client.meter.wire_bytes < 16_000
