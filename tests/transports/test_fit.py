"""Working with existing servers: dates, content types, names, proxies and `examine`."""

import ssl
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opecd.model.failures import AccessRefused, AccountFull, PermanentFailure
from opecd.names import PART_BYTES_MAX, remote_name, spellings
from opecd.transports.base import Examination
from tests.support.attempts import Client, hashes
from tests.support.basics import content
from tests.support.every_server import FOLDERS, on
from tests.support.proxies import Answer, HttpProxy
from tests.support.servers import Sshd, make_certificate

CLIP = content(200_000)
LAST_MONTH_S = 1_700_000_000


def sshd_with(folder, options):
    server = Sshd(folder / "server")
    server.options = options
    return server


@on(*FOLDERS, quick=["webdav", "put", "sftp"])
def test_examining_tells_the_truth_and_leaves_no_trace(opecd, server):
    with Client(opecd, server.settings()).transport() as transport:
        findings = transport.examine()
        transport.probe()

    assert findings._replace(guards_names=None) == Examination(
        True, server.resumes, server.keeps_dates
    )
    assert server.stored() == server.unfinished() == []


@on("webdav", "put", "sftp", "webdav-rclone", "sftp-proftpd-hiding", "webdav-sabre-chunks")
def test_a_file_keeps_its_date(opecd, server):
    client = Client(opecd, server.settings())
    for name, size in (("small", 10), ("large", server.chunk_bytes + 1_100_000)):
        client.send(name, content(size), modified_wall_s=LAST_MONTH_S + 0.5)
        assert (server.root / name).stat().st_mtime == LAST_MONTH_S
    for wall_s in (-1, 0, 2**40):
        assert client.send(f"at{wall_s}", b"x", modified_wall_s=wall_s)


@on("webdav", "put")
def test_a_file_gets_its_content_type_unless_one_is_configured(opecd, server):
    with HttpProxy(server.port) as proxy:
        settings = server.settings(port=proxy.port)
        Client(opecd, settings).send("a.MP4", b"x")
        Client(opecd, settings).send("a.unheard-of", b"x")
        Client(opecd, settings | {"headers": {"Content-Type": "text/ours"}}).send("b.mp4", b"x")

    sent = [request.headers["content-type"] for request in proxy.requests if request.body == b"x"]
    assert sent == ["video/mp4", "application/octet-stream", "text/ours"]


@on("webdav", "put")
@pytest.mark.parametrize("status", [400, 403, 500])
@pytest.mark.parametrize(
    ("name", "forbidden", "stored_as"),
    [
        ("12:00:00.mp4", ":", "12%3A00%3A00.mp4"),
        ("12:00/a b.mp4", ":", "12%3A00/a b.mp4"),
        ("café.mp4", "é", "caf_-93e2ecf5.mp4"),
    ],
)
def test_a_refused_name_gives_way_to_a_safe_one(opecd, server, status, name, forbidden, stored_as):
    def fussy(request):
        named = unquote(request.path + request.headers.get("destination", "").rpartition("/")[2])
        if forbidden not in named:
            return request.forward()
        return Answer(404 if request.method in ("HEAD", "PROPFIND") else status)

    with HttpProxy(server.port, fussy) as proxy:
        assert Client(opecd, server.settings(port=proxy.port)).send(name, CLIP) == stored_as

    assert hashes(server.stored()) == hashes([(stored_as, CLIP)])
    assert server.unfinished() == []
    assert sum(request.body == CLIP for request in proxy.requests) == 1


@on("webdav", "put")
def test_one_stray_server_error_does_not_cost_a_file_its_name(opecd, server):
    failed = set()

    def fail_each_once(request):
        named = request.path + request.headers.get("destination", "")
        if request.method in failed or "%20" not in named or request.method != failing:
            return request.forward()
        failed.add(request.method)
        return Answer(500)

    for failing in ("MKCOL", "MOVE") if "webdav" in server.settings()["url"] else ("HEAD", "PUT"):
        name = f"a {failing}/my clip"
        with HttpProxy(server.port, fail_each_once) as proxy:
            assert Client(opecd, server.settings(port=proxy.port)).send(name, b"x") == name
    assert len(failed) == 2


@on(*FOLDERS, quick=["webdav", "put", "sftp"])
@pytest.mark.parametrize("name", ["x" * 300 + ".mp4", "x" * 300 + "/a.mp4"], ids=["file", "folder"])
def test_a_name_too_long_for_the_disk_is_shortened(opecd, server, name):
    client = Client(opecd, server.settings())
    stored_as = client.send(name, CLIP)

    assert stored_as.endswith(".mp4")
    assert hashes(server.stored()) == hashes([(stored_as, CLIP)])
    assert server.unfinished() == []
    assert client.meter.acked_bytes < 1.2 * len(CLIP)


@given(st.lists(st.text("a.: é\n", min_size=1) | st.just("long" * 70), min_size=1, max_size=3))
def test_safe_names_are_portable_and_stay_in_their_folder(parts):
    name = "/".join(f"{part}_" if part in (".", "..") else part for part in parts)
    safest = spellings(name)[-1]

    assert all(remote_name(other).count("/") == name.count("/") for other in spellings(name))
    assert spellings(safest) == [safest]
    assert all(len(part.encode()) <= PART_BYTES_MAX for part in safest.split("/"))


@on("webdav-apache", "webdav-lighttpd", "webdav-sabre", "webdav", quick=["webdav-apache"])
def test_a_move_works_behind_a_proxy_that_ends_tls(opecd, server, folder):
    certificate, key = make_certificate(folder, "127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    proxy = HttpProxy(server.port)
    proxy.socket = context.wrap_socket(proxy.socket, server_side=True)
    with proxy:
        settings = server.settings(port=proxy.port) | {"ca_file": certificate}
        client = Client(opecd, settings | {"url": settings["url"].replace("http:", "https:")})
        client.send("first", b"1")
        client.send("second", b"2")  # by now the server has been probed
        proxy.requests.clear()
        client.send("third", b"3")

    assert server.stored() == [("first", b"1"), ("second", b"2"), ("third", b"3")]
    assert sum(request.method == "MOVE" for request in proxy.requests) == 1


@on("webdav", "put")
@pytest.mark.parametrize(("status", "failure"), [(403, PermanentFailure), (507, AccountFull)])
def test_a_probe_finds_out_that_nothing_can_be_written(opecd, server, status, failure):
    def unwritable(request):
        return Answer(status) if request.method == "PUT" else request.forward()

    with (
        HttpProxy(server.port, unwritable) as proxy,
        Client(opecd, server.settings(port=proxy.port)).transport() as transport,
        pytest.raises(failure, match=str(status)),
    ):
        transport.probe()
    assert sum(len(request.body) for request in proxy.requests) < 1000


@on("put")
def test_where_nothing_can_be_removed_a_put_server_gets_no_test_file(opecd, server):
    def no_delete(request):
        return Answer(405) if request.method == "DELETE" else request.forward()

    with (
        HttpProxy(server.port, no_delete) as proxy,
        Client(opecd, server.settings(port=proxy.port)).transport() as transport,
    ):
        findings = transport.examine()
        transport.probe()

    assert not findings.wrote
    assert findings.untested
    assert server.stored() == server.unfinished() == []


def test_where_sftp_renames_nothing_that_is_said_and_the_body_goes_once(opecd, folder):
    with sshd_with(folder, "ForceCommand internal-sftp -P rename,posix-rename") as server:
        client = Client(opecd, server.settings())
        with client.transport() as transport, pytest.raises(PermanentFailure, match="rename"):
            transport.examine()
        assert server.unfinished() == []

        upload = client.upload("clip", CLIP)
        for _ in range(2):
            with pytest.raises(PermanentFailure, match="could not rename"):
                upload.attempt()
        assert client.meter.acked_bytes < 1.2 * len(CLIP)


@pytest.mark.slow
def test_sftp_resumes_where_nothing_may_be_read(opecd, folder):
    data = content(3_000_000)
    with sshd_with(folder, "ForceCommand internal-sftp -P read") as server:
        upload = Client(opecd, server.settings()).upload("clip", data)
        upload.stop_after(2_000_000)
        sent_bytes = upload.client.meter.acked_bytes

        assert upload.attempt() == "clip"
        assert hashes(server.stored()) == hashes([("clip", data)])
        assert upload.client.meter.acked_bytes - sent_bytes < 1_100_000


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["HostKeyAlgorithms", "PubkeyAcceptedAlgorithms"])
def test_a_server_with_only_ssh_rsa_works_or_is_named_as_the_cause(opecd, folder, setting):
    server = sshd_with(folder, f"{setting} ssh-rsa")
    server.key_kinds = dict.fromkeys(("host", "right"), Sshd.RSA)
    with server:
        try:
            Client(opecd, server.settings()).send("clip", b"x")
            outcome = "sent"
        except AccessRefused as refusal:  # paramiko 5 has dropped it
            outcome = str(refusal)

    assert "ssh-rsa" in outcome or server.stored() == [("clip", b"x")]


@on("sftp")
def test_the_host_key_is_fetched_without_logging_in(opecd, server):
    settings = server.settings(secret="wrong")
    for known in (True, False):
        (opecd.folder / "known").touch()
        with Client(opecd, settings).transport() as transport:
            key = transport.host_key()
        assert (key.text, key.known) == (server.host_key, known)
        assert key.fingerprint.startswith("SHA256:")
        settings.pop("host_key", None)
        settings["known_hosts"] = opecd.folder / "known"
