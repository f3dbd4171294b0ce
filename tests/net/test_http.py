"""What lies under every HTTP transport: framing, logins, patience and the sorting of refusals."""

import ssl
import time
from contextlib import closing, contextmanager, suppress
from unittest.mock import patch

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    Captive,
    PermanentFailure,
    TemporaryFailure,
)
from opecd.net.http.client import Body, HttpClient
from opecd.net.http.digest import Challenge
from opecd.net.http.framing import Ended, Malformed, ReplyReader, format_request
from opecd.net.http.replies import Reply
from opecd.net.line import Line
from opecd.transports.tus import TusTransport
from tests.support.attempts import Client
from tests.support.basics import content
from tests.support.more_servers import ApacheDigest, NginxWantingCertificates, TusPyServer
from tests.support.proxies import Answer, HttpProxy, TcpProxy, scripted
from tests.support.servers import make_certificate

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


def read_reply(data, step=65536):
    chunks = (data[start : start + step] for start in range(0, len(data), step))
    reader = ReplyReader()
    head = reader.head("GET", lambda: next(chunks, b""))
    body = b"".join(reader.body(head, lambda: next(chunks, b"")))
    return head, body, reader.unread + b"".join(chunks)


@given(
    status=st.sampled_from([200, 207, 404]),
    note=st.text("ab :;\t", max_size=9).map(str.strip),
    blocks=st.lists(st.binary(min_size=1, max_size=40), max_size=4),
    chunked=st.booleans(),
    step=st.integers(1, 60),
)
def test_replies_written_by_h11_are_read_however_they_arrive(status, note, blocks, chunked, step):
    server = h11.Connection(h11.SERVER)
    server.receive_data(format_request("GET", "/a%20b", {"host": "h", "x-note": note}))
    request = server.next_event()
    length = [] if chunked else [("Content-Length", str(sum(map(len, blocks))))]
    events = [
        h11.InformationalResponse(status_code=102, headers=[]),
        h11.Response(status_code=status, headers=[("X-Note", note), *length]),
        *map(h11.Data, blocks),
        h11.EndOfMessage(headers=[("Trailer", "t")] if chunked else []),
    ]
    head, body, rest = read_reply(b"".join(map(server.send, events)) + b"next", step)

    assert (request.target, request.headers[1]) == (b"/a%20b", (b"x-note", note.encode()))
    assert (head.status, head.headers["x-note"], head.keeps_alive) == (status, note, True)
    assert (body, rest) == (b"".join(blocks), b"next")


def test_an_old_reply_ends_with_its_connection():
    head, body, _ = read_reply(b"HTTP/1.0 200\nA: one\n two\nA: three\n\nrest")

    assert (head.headers, head.keeps_alive, body) == ({"a": "one two, three"}, False, b"rest")


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (b"SSH-2.0-OpenSSH", Malformed),
        (b"HTTP/1.1 2000 OK\r\n\r\n", Malformed),
        (b"HTTP/1.1 200 OK\r\nno colon\r\n\r\n", Malformed),
        (b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n", Malformed),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", Malformed),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n", Malformed),
        (b"HTTP/1.1 200 OK\r\nA: " + b"a" * 200_000, Malformed),
        (b"HTTP/1.1 100 Continue\r\n\r\n" * 200, Malformed),
        (OK[:-1], Ended),
        (OK[:20], Ended),
    ],
    ids=range(10),
)
def test_a_broken_reply_is_never_taken_for_a_whole_one(reply, error):
    with pytest.raises(error):
        read_reply(reply)


@pytest.mark.parametrize("text", ["a\r\nb: c", "a\0", "é"])
def test_no_value_can_end_its_line(text):
    for target, value in (("/", text), (f"/{text}", "")):
        with pytest.raises(ValueError, match=r"forbidden|ascii"):
            format_request("GET", target, {"a": value})


def refusal(status, body=b"", scheme="https", **headers):
    return Reply("PUT", f"{scheme}://nas", status, headers, False, str, body, "/dav/a").failure()


@pytest.mark.parametrize(
    ("status", "body", "kind", "ends"),
    [
        (507, b"<html><p>No.</p></html>", AccountFull, "507 Insufficient Storage"),
        (403, b'{"error": {"message": "Quota exceeded."}}', AccountFull, ": Quota exceeded"),
        (500, b"ENOSPC: no space left on device", AccountFull, "left on device"),
        (429, b"Quota exceeded", TemporaryFailure, ": Quota exceeded"),
        (503, b"Quota exceeded for requests a minute", TemporaryFailure, "a minute"),
        (
403, b"<D:error xmlns:D='DAV:'><D:need-privileges/></D:error>",
PermanentFailure,
": need-privileges",
),
        (
            400,
            b'<?xml version="1.0"?>\n<d:error xmlns:d="DAV:" xmlns:s="ns">'
 b'<s:exception>Sabre\\Bad</s:exception>'
            b"<s:message>&quot;:&quot; is not allowed</s:message></d:error>",
            PermanentFailure,
            '400 Bad Request: ":" is not allowed',
        ),
    ],
    ids=range(7),
)  # fmt: skip
def test_a_refusal_is_sorted_and_quoted_as_a_sentence(status, body, kind, ends):
    failure = refusal(status, body)

    assert type(failure) is kind
    assert str(failure).endswith(ends)


@pytest.mark.parametrize(
    ("scheme", "location", "kind"),
    [
        ("http", "/login", Captive),
        ("http", "login?next=/dav/a", Captive),
        ("http", "http://portal/dav/a", Captive),
        ("http", "https://nas/dav/a", PermanentFailure),
        ("http", "/dav/a/", PermanentFailure),
        ("https", "/login", PermanentFailure),
    ],
)
def test_a_portals_redirect_is_told_from_a_wrong_url(scheme, location, kind):
    assert type(refusal(302, scheme=scheme, location=location)) is kind


@contextmanager
def client_of(opecd, port, **settings):
    place = Client(opecd, {"url": f"http://127.0.0.1:{port}/", **settings})
    with closing(Line(place.link, place.meter, {})) as line:
        client = HttpClient(place.destination, line, place.destination.url)
        with closing(client):
            yield client


@pytest.mark.parametrize("late", [False, True])
def test_stray_bytes_after_head_cost_only_a_new_connection(opecd, late):
    def serve(peer):
        owed = b""
        while request := peer.recv(4096):
            stray = b"0\r\n\r\n" if request.startswith(b"HEAD") else b""
            peer.sendall(owed + (OK[:-2] if stray else OK) + (b"" if late else stray))
            owed = stray if late else b""

    with scripted(serve) as port, client_of(opecd, port) as client:
        for method in ("HEAD", "HEAD", "PUT", "HEAD", "GET"):
            assert client.request(method, "/").status == 200


def test_a_write_that_was_taken_whole_gets_longer_for_its_reply(opecd):
    def slow(request):
        time.sleep(1.6)
        return Answer(201)

    with HttpProxy(meddle=slow) as proxy, client_of(opecd, proxy.port, timeout="1s") as client:
        assert client.request("PUT", "/a", body=Body([b"a"], 1)).status == 201
        proxy.meddle = lambda request: proxy.closing.wait() and None
        with pytest.raises(TemporaryFailure, match=r"stalled for 1s$"):
            client.request("HEAD", "/a")


def test_a_large_body_is_not_sent_to_a_server_that_refuses_it_beforehand(opecd):
    def serve(peer):
        assert b"expect: 100-continue" in peer.recv(4096)
        peer.sendall(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")

    blocks = iter([bytes(9_000_000)])
    with scripted(serve) as port, client_of(opecd, port) as client:
        assert client.request("PUT", "/a", body=Body(blocks, 9_000_000)).status == 413

    assert next(blocks, None)


def test_the_first_digest_challenge_that_we_know_is_answered():
    header = (
        'Basic realm="b", Digest nonce="1", algorithm=NEW, Digest realm="a, \\"b\\"", nonce="2"'
    )
    answer = Challenge.find(header).answer("me", "hunter2", "GET", "/")

    assert 'realm="a, \\"b\\"", nonce="2"' in answer
    assert "hunter2" not in answer


@pytest.mark.servers
def test_apache_takes_a_digest_login_and_refuses_a_wrong_one(opecd, folder):
    with ApacheDigest(folder / "server") as server:
        Client(opecd, server.settings()).send("a b/clip", content(600_000))
        Client(opecd, server.settings()).send("large", content(9_000_000))
        with pytest.raises(AccessRefused, match="credentials"):
            Client(opecd, server.settings(secret="wrong")).send("other", b"x")

        assert server.stored() == [("a b/clip", content(600_000)), ("large", content(9_000_000))]


@pytest.mark.servers
def test_tuspyserver_gets_a_file_that_was_begun_without_the_type_it_needs(opecd, folder):
    with TusPyServer(folder / "server") as server:
        upload = Client(opecd, server.settings()).upload("clip", content(2_000_000))
        with patch.object(TusTransport, "_metadata", lambda *_: "filename Y2xpcA=="):  # as 0.1 did
            upload.stop_after(1_000_000)
        upload.attempt()

        assert server.stored() == [("clip", content(2_000_000))]


@pytest.mark.servers
def test_tuspyserver_keeps_no_data_when_a_cancel_overtakes_the_cut_request(opecd, folder):
    with TusPyServer(folder / "server") as server:
        with TcpProxy(server.port) as proxy:
            proxy.trip_at, proxy.stalls, proxy.hides_stall = 3_000_000, True, True
            opecd.configure(server.settings(port=proxy.port)).start()
            upload = opecd.add("clip", 6_000_000)
            assert proxy.tripped.wait(60)
            assert server.unfinished() == ["clip"]
            opecd("cancel", upload)
            opecd.until(lambda: not server.unfinished())
        # Only now does the request end, and the server lets go of its lock.
        opecd.until(lambda: not any(server.data.glob(".locks/*")))

        assert server.stored() == server.unfinished() == []


def test_a_client_certificate_is_offered_and_each_mistake_with_it_is_named(opecd, folder):
    other_certificate, other_key = make_certificate(folder, "other.test")
    with NginxWantingCertificates(folder / "server", tls=True) as server:
        certificate, key = str(server.certificate), {"file": str(server.key)}
        both = folder / "both.pem"
        both.write_text(server.certificate.read_text() + server.key.read_text())
        for settings, says in [
            ({}, "set client_cert"),
            (
                {"client_cert": str(other_certificate), "client_key": other_key.read_text()},
                "refused the one in client_cert",
            ),
            ({"client_cert": certificate}, "its key inside or in client_key"),
            ({"client_cert": str(other_certificate), "client_key": key}, "another certificate"),
            ({"client_cert": str(folder / "missing")}, "No such file"),
        ]:
            with pytest.raises(AccessRefused, match=says):
                Client(opecd, server.settings() | settings).send("refused", b"x")
        Client(opecd, server.settings() | {"client_cert": certificate, "client_key": key}).send(
            "a", b"a"
        )
        Client(opecd, server.settings() | {"client_cert": str(both)}).send("b", b"b")

        assert server.stored() == [("a", b"a"), ("b", b"b")]


def test_a_handshake_that_wants_a_certificate_says_so(opecd, folder):
    certificate, key = make_certificate(folder, "127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    context.verify_mode = ssl.CERT_REQUIRED

    def serve(peer):
        with suppress(ssl.SSLError):
            context.wrap_socket(peer.dup(), server_side=True)
        while peer.recv(4096):
            pass

    with (
        scripted(serve) as port,
        client_of(
            opecd, port, url=f"https://127.0.0.1:{port}/", ca_file=str(certificate)
        ) as client,
        pytest.raises(AccessRefused, match="set client_cert"),
    ):
        client.request("GET", "/")
