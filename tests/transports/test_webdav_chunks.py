"""WebDAV in chunks: finding out what a server allows, and never believing it too readily."""

import time

import pytest

from opecd.model.failures import PermanentFailure, TemporaryFailure
from tests.support.attempts import Client, hashes, watched_requests
from tests.support.basics import content
from tests.support.every_server import FOLDERS, on
from tests.support.proxies import Answer, HttpProxy

MIB = 2**20
CLIP = content(3 * MIB)
on_apache = on("webdav-apache", quick=["webdav-apache"])


def bodies(proxy):
    return [len(request.body) for request in proxy.requests if len(request.body) > 1000]


def limited_to(size_bytes):
    return lambda request: Answer(413) if len(request.body) > size_bytes else request.forward()


@on(*(name for name in FOLDERS if "webdav" in name), quick=["webdav", "webdav-apache"])
def test_the_scheduler_is_told_what_this_server_can_do_and_it_is_asked_once(opecd, server):
    client = Client(opecd, server.settings())
    assert client.chunk_bytes(20 * MIB) <= MIB, "or it might never be tried"
    client.send("first", CLIP)
    with watched_requests() as requests:
        client.send("second", CLIP)

    assert client.chunk_bytes(20 * MIB) == (server.chunk_bytes if server.resumes else 20 * MIB)
    assert "OPTIONS" not in requests
    assert hashes(server.stored()) == hashes([("first", CLIP), ("second", CLIP)])
    assert server.unfinished() == []


@on_apache
@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_server_that_ignores_offsets_yields_no_wrong_file(opecd, server, from_the_start):
    def ignore_ranges(request):
        request.headers.pop("content-range", None)
        return request.forward()

    with HttpProxy(server.port) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        upload = client.upload("clip", CLIP)
        if not from_the_start:
            upload.stop_after(MIB)
        proxy.meddle = ignore_ranges
        if not from_the_start:
            with pytest.raises(TemporaryFailure, match="did not add a chunk"):
                upload.attempt()
            assert server.stored() == []
        upload.attempt()

    assert hashes(server.stored()) == hashes([("clip", CLIP)])
    assert client.chunk_bytes(10 * MIB) == 10 * MIB


@on("webdav-apache", "webdav-sabre-patch", quick=["webdav-apache"])
@pytest.mark.parametrize("size", [600_000, len(CLIP)])
def test_chunks_shrink_to_fit_a_proxy_and_stay_so(opecd, server, size):
    with HttpProxy(server.port, limited_to(200_000)) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        client.send("first", CLIP[:size])
        proxy.requests.clear()
        client.send("second", CLIP[:size])

    assert max(bodies(proxy)) <= 200_000
    assert hashes(server.stored()) == hashes([("first", CLIP[:size]), ("second", CLIP[:size])])


@on("webdav", "put")
def test_a_limit_with_no_way_round_gets_advice_and_is_paid_for_once(opecd, server):
    with HttpProxy(server.port, limited_to(MIB)) as proxy:
        client = Client(opecd, server.settings(port=proxy.port), metered=True)
        for name in ("first", "second"):
            with pytest.raises(PermanentFailure, match=r"413.*client_max_body_size"):
                client.send(name, CLIP)
        assert bodies(proxy) == [len(CLIP)]

        proxy.meddle = lambda request: request.forward()
        on_wifi = Client(opecd, server.settings(port=proxy.port))
        on_wifi.notes = client.notes
        assert on_wifi.send("first", CLIP) == "first"


@on_apache
def test_chunk_size_is_kept_to(opecd, server):
    with HttpProxy(server.port) as proxy:
        Client(opecd, server.settings(port=proxy.port) | {"chunk_size": "2MiB"}).send("clip", CLIP)

    assert bodies(proxy) == [2 * MIB, MIB]


@on_apache
def test_chunks_fit_into_short_contacts(opecd, server):
    bytes_a_second, contact_s = 2 * MIB, 0.2

    def slowly(request):
        time.sleep(len(request.body) / bytes_a_second)
        return request.forward()

    with HttpProxy(server.port, slowly) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        client.contact_s = contact_s
        client.send("clip", CLIP[: MIB + MIB // 2])

    assert max(bodies(proxy)[1:]) < bytes_a_second * contact_s / 2


@on("webdav-sabre-chunks")
@pytest.mark.parametrize("harm", ["expired", "first chunk lost"])
def test_chunks_that_the_server_has_dropped_are_sent_again(opecd, server, harm):
    data = content(11 * MIB)
    upload = Client(opecd, server.settings()).upload("clip", data)
    upload.stop_after(10 * MIB)
    chunks = sorted(server.uploads.glob("*/*"))
    for chunk in chunks if harm == "expired" else chunks[:1]:
        chunk.unlink()
    if harm == "expired":
        chunks[0].parent.rmdir()

    assert upload.attempt() == "clip"
    assert hashes(server.stored()) == hashes([("clip", data)])
    assert server.unfinished() == []
