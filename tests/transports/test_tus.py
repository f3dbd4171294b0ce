"""The quirks of tus servers, each imitated by a proxy in front of a real server."""

import base64
from dataclasses import replace

import pytest

from opecd.model.failures import AccountFull, Untrusted
from opecd.transports import tus
from opecd.transports.tus import TusTransport
from tests.support.basics import content
from tests.support.proxies import Answer, HttpProxy
from tests.support.retrying import RetryingClient
from tests.support.servers import SECRET, make_certificate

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


@pytest.fixture
def other_host(folder, server, proxy):
    """As at Cloudflare Stream: an upload is made on one host, and its bytes go to another."""

    def hand_over(request):
        answer = request.forward()
        if path := answer.headers.get("location", "").partition("/files")[2]:
            answer.headers["location"] = f"https://localhost:{other.port}/files{path}"
        return answer

    def let_in(request):
        return replace(request, headers=request.headers | login).forward()

    login = {"authorization": f"Bearer {SECRET}"}
    with HttpProxy(server.port, let_in, identity := make_certificate(folder, "localhost")) as other:
        proxy.meddle = hand_over
        other.settings = server.settings(port=proxy.port) | {"ca_file": identity[0]}
        yield other


def test_an_upload_on_another_host_resumes_there_without_credentials(opecd, server, other_host):
    other_host.settings["headers"]["X-Api-Key"] = SECRET
    upload = RetryingClient(opecd, other_host.settings).upload("clip", content(3 * MB))
    upload.stop_after(MB)
    tus._named_origins.clear()  # as a restart does

    assert upload.attempt().startswith(f"https://localhost:{other_host.port}/files/")
    assert (server.stored(), server.unfinished()) == ([("clip", content(3 * MB))], [])
    assert sum(len(request.body) for request in other_host.requests) == 3 * MB
    assert SECRET not in str([request.headers for request in other_host.requests])


def test_another_host_must_prove_who_it_is(opecd, server, other_host):
    del other_host.settings["ca_file"]
    with pytest.raises(Untrusted):
        RetryingClient(opecd, other_host.settings).upload("clip", b"data").attempt()

    assert other_host.requests == []


def test_an_address_that_has_expired_on_another_host_is_replaced(opecd, server, other_host):
    upload = RetryingClient(opecd, other_host.settings).upload("clip", content(2 * MB))
    upload.stop_after(MB)
    expired, let_in = upload.latest["path"], other_host.meddle
    other_host.meddle = lambda r: Answer(401) if expired.endswith(r.path) else let_in(r)
    upload.attempt()

    assert server.stored() == [("clip", content(2 * MB))]


def test_a_saved_host_that_the_server_does_not_name_gets_nothing(opecd, server, other_host):
    settings = other_host.settings | server.settings()
    upload = RetryingClient(opecd, settings).upload("clip", b"data")
    upload.latest = {"path": f"https://localhost:{other_host.port}/files/forged"}
    upload.attempt()

    assert (server.stored(), other_host.requests) == ([("clip", b"data")], [])
