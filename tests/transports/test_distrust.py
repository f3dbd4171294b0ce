"""Servers that forget, fill up, guard nothing or fail any one request. None may cost a file."""

import random
import shutil
import threading
import time
from contextlib import suppress

import pytest

from opecd.model.failures import TransferError
from tests.support.attempts import Client, hashes
from tests.support.basics import beneath, content
from tests.support.every_server import EVERY_SERVER, on
from tests.support.proxies import Answer, HttpProxy, TcpProxy
from tests.support.servers import Nginx

MIB = 2**20
NAMED = [name for name in EVERY_SERVER if not name.startswith("tus")]


def persist(upload, tries=8):
    """Retry as the engine would, but without its waits."""
    for _ in range(tries - 1):
        with suppress(TransferError):
            return upload.attempt()
    return upload.attempt()


def expire_partials(server):
    if hasattr(server, "expire_partials"):
        server.expire_partials()
    elif hasattr(server, "client"):
        for upload in server.client.list_multipart_uploads(Bucket="bucket").get("Uploads", []):
            server.client.abort_multipart_upload(
                Bucket="bucket", Key=upload["Key"], UploadId=upload["UploadId"]
            )
    elif server.has_names:
        for path in list(beneath(server.root)):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    else:
        for _, data, whole in list(server._uploads()):
            for path in () if whole else data.parent.glob(f"{data.name}*"):
                path.unlink()


@on(*EVERY_SERVER, quick=("tus",))
def test_an_upload_whose_parts_have_expired_starts_again(opecd, server):
    data = content(17 * MIB)
    with TcpProxy(server.port) as proxy:
        proxy.trip_at = 12 * MIB
        upload = Client(opecd, server.settings(port=proxy.port)).upload("clip", data)
        with pytest.raises(TransferError):
            upload.attempt()
        time.sleep(1)  # for the server to finish with the cut request
        expire_partials(server)
        persist(upload)

    assert hashes(server.stored()) == hashes([("clip", data)])


@on(*NAMED, quick=("put",))
def test_two_devices_that_use_one_name_at_once_both_keep_their_file(opecd, server):
    client, files = Client(opecd, server.settings()), [content(8 * MIB, 1), content(3 * MIB, 2)]
    slow, quick = (client.upload("clip.mp4", data) for data in files)
    job, overtaken = slow.job, threading.Event()

    def overtaken_half_way():
        made, read = job(), job().source.read

        def reading(offset, length):
            if made.streamed_bytes >= 4 * MIB or offset > 7 * MIB:
                overtaken.is_set() or (overtaken.set(), persist(quick))
            return read(offset, length)

        made.source.read = reading
        return made

    slow.job = overtaken_half_way
    persist(slow)

    assert sorted(data for _, data in server.stored()) == sorted(files)


@on("s3-minio", "s3-garage", quick=())
def test_a_login_that_may_only_write_stores_files_of_every_size(opecd, server):
    opecd.configure(server.write_only_settings()).start()
    sizes = {"small": 1000, "large": 11 * MIB}
    for name, size in sizes.items():
        opecd.add(name, size)
    opecd.drains()

    stored = {data for name, data in server.stored() if ".opecd-" not in name}
    assert stored == {content(size, name) for name, size in sizes.items()}


@on("s3-garage", quick=())
@pytest.mark.parametrize("kind", ["cellular", "ethernet"])
def test_a_quota_that_drops_whole_files_costs_a_fifth_of_the_cap_and_is_named(opecd, server, kind):
    server.set_quota("1MB")
    try:
        with TcpProxy(server.port) as proxy:
            opecd.configure(server.settings(port=proxy.port), link=[{"match": "lo", "kind": kind}])
            opecd.configure(cellular={"cap": "100MB", "burst": "100MB"}).start()
            uploads = [opecd.add(name, 12_000_000, "--deadline", "1s") for name in "ab"]
            assert "quota" in opecd.until(lambda: opecd.problems().get("account-full"))
            time.sleep(20)
            # Unmetered, each file's third try may have come. Its fourth is a minute away.
            assert proxy.sent_bytes < (20 if kind == "cellular" else 75) * 10**6
            server.set_quota(None)
            opecd("retry")
            for upload in uploads:
                opecd.reaches(upload, "done")
    finally:
        server.set_quota(None)


@on("webdav-wsgidav", quick=())
@pytest.mark.parametrize("if_exists", ["rename", "overwrite"])
def test_names_that_a_server_cuts_short_replace_nothing(opecd, server, if_exists):
    server.plant("cam", b"theirs")
    client = Client(opecd, server.settings() | {"if_exists": if_exists})
    names = ["cam;0.jpg", "cam;1.jpg", "cam?2.jpg", "cam;x/3.jpg"]
    places = [persist(client.upload(name, name.encode())) for name in names]

    assert server.stored() == sorted(
        [("cam", b"theirs"), *zip(places, map(str.encode, names), strict=True)]
    )
    assert server.unfinished() == []


@on("webdav", "webdav-copyparty")
def test_many_files_arrive_and_nothing_is_left(opecd, server):
    client = Client(opecd, server.settings())
    with client.transport() as transport:
        for number in range(40):
            list(transport.send(client.upload(f"{number:02}", b"%d" % number).job()))

    assert (len(server.stored()), server.unfinished()) == (40, [])


def refusing(is_refused, answer):
    return lambda request: answer if is_refused(request) else request.forward()


NOT_IMPLEMENTED = Answer(
    400, {}, b"<Error><Code>NotImplemented</Code><Message>No</Message></Error>"
)


@on("s3-moto", "put")
@pytest.mark.parametrize("answer", [NOT_IMPLEMENTED, Answer(400), Answer(500), None], ids=str)
def test_a_server_that_fails_every_guarded_write_still_gets_the_files(opecd, server, answer):
    with HttpProxy(server.port, refusing(lambda r: "if-none-match" in r.headers, answer)) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        files = [("large", content(6 * MIB)), ("small", b"small")]
        for name, data in files:
            persist(client.upload(name, data), tries=3)
        with Client(opecd, server.settings(port=proxy.port)).transport() as transport:
            if hasattr(server, "client"):
                found = transport.examine()
                assert (found.wrote, found.guards_names) == (True, False)

    assert hashes(server.stored()) == hashes(files)


@on("put")
def test_doctor_warns_only_of_a_server_where_names_cannot_be_claimed(opecd, server):
    def always_made(request):
        answer = request.forward()
        return Answer(201) if request.method == "PUT" else answer

    assert "{host}" not in opecd.configure(server.settings())("doctor").output
    with HttpProxy(server.port, always_made) as proxy:
        assert "{host}" in opecd.configure(server.settings(port=proxy.port))("doctor").output


@on("tus")
def test_a_tus_server_that_refuses_a_taken_name_gets_another(opecd, server):
    taken = "objectName Y2xpcC5qcGc="  # clip.jpg
    with HttpProxy(
        server.port, refusing(lambda r: taken in r.headers.get("upload-metadata", ""), Answer(409))
    ) as proxy:
        settings = server.settings(port=proxy.port) | {"metadata": {"objectName": "{name}"}}
        Client(opecd, settings).send("clip.jpg", content(7 * MIB))

    ((name, _),) = server.stored()
    assert name.startswith("clip-")
    assert "contentType " in proxy.requests[0].headers["upload-metadata"]
    assert [len(r.body) for r in proxy.requests if r.method == "PATCH"] == [6 * MIB, MIB]


@on("webdav")
def test_a_gateway_that_answers_405_while_it_is_full_is_tried_again_soon(opecd, server):
    full = refusing(lambda r: r.method == "PUT" and len(r.body) > 1000, Answer(405))
    with HttpProxy(server.port, full) as proxy:
        opecd.configure(server.settings(port=proxy.port)).start()
        upload = opecd.add("clip", 10_000)
        opecd.until(lambda: sum(len(r.body) > 1000 for r in proxy.requests) > 4)
        proxy.meddle = lambda request: request.forward()
        opecd.reaches(upload, "done")


@on("s3-rclone")
def test_amazons_own_encryption_leaves_the_etag_usable(opecd, server):
    def encrypting(request):
        answer = request.forward()
        answer.headers["x-amz-server-side-encryption"] = "AES256"
        return answer

    from opecd.model.jobs import Earlier

    with HttpProxy(server.port, encrypting) as proxy:
        client, log = (
            Client(opecd, server.settings(port=proxy.port), metered=True),
            content(900_000),
        )
        earlier = Earlier(client.send("log", log), len(log))
        client.send("log", log + b"more", extends=earlier)

    assert server.stored() == [("log", log + b"more")]
    assert "GET" not in {request.method for request in proxy.requests}


@on("s3-rclone")
def test_an_endpoint_may_end_in_the_buckets_name(opecd, server):
    settings = server.settings()
    Client(opecd, settings | {"endpoint": f"{settings['endpoint']}/bucket/"}).send("clip", b"clip")

    assert server.stored() == [("clip", b"clip")]


@on("s3-garage", quick=())
def test_a_wrong_region_is_named_as_the_fix(opecd, server):
    said = opecd.configure(server.settings() | {"region": "mars"})("doctor", status=1).output

    assert "set region" in " ".join(said.split())
    assert "correct the credentials" not in said


def test_a_pinned_certificate_is_trusted_and_no_other(opecd):
    with Nginx(opecd.folder / "nas", tls=True) as server:
        settings = {key: value for key, value in server.settings().items() if key != "ca_file"}
        said = "".join(opecd.configure(settings)("doctor", status=1).output.split())
        fingerprint = said.partition('server_cert="')[2].partition('"')[0]
        with pytest.raises(TransferError, match="not the one in server_cert"):
            Client(opecd, settings | {"server_cert": "SHA256:" + "00" * 32}).send("clip", b"clip")
        Client(opecd, settings | {"server_cert": fingerprint}).send("clip", b"clip")

        assert server.stored() == [("clip", b"clip")]


@on("webdav", "sftp", "tus", "put")
def test_a_wrong_password_is_tried_four_times_across_restarts_and_a_new_one_at_once(opecd, server):
    with TcpProxy(server.port) as proxy:
        opecd.configure(server.settings(port=proxy.port, secret="wrong-secret"))
        for number in range(8):
            opecd.add(f"clip{number}", 1000)
        for _ in range(3):
            opecd.start().waits_for(1, "credentials")
            opecd("retry")
            opecd.stop()
        assert 1 <= proxy.connections <= 4
        opecd.configure(server.settings(port=proxy.port)).start().drains(15)


FAULTS = (400, 405, 409, 500, 501, "hang-up", "lost reply")


def failing_at(number, fault):
    seen = []

    def meddle(request):
        seen.append(request)
        if len(seen) != number:
            return request.forward()
        if fault == "lost reply":
            request.forward()
        return Answer(fault) if isinstance(fault, int) else None

    return meddle


@pytest.mark.slow
@on("tus", "webdav", "put", "s3-minio", "webdav-apache")
@pytest.mark.parametrize("size", [1000, 5 * MIB + 70_000])
def test_whichever_request_fails_the_file_arrives_once_and_little_is_wasted(opecd, server, size):
    data, luck = content(size), random.Random(size)
    with HttpProxy(server.port) as proxy:

        def send(meddle, faulty=True):
            server.new_place()
            proxy.meddle, proxy.requests = meddle, []
            client = Client(opecd, server.settings(port=proxy.port))
            # So that every optional request is made.
            client.notes["whole_in_a_row"] = 8
            persist(client.upload("a b.bin", data))
            requests = list(proxy.requests)
            client.send("next", b"next")  # which also clears away what could not be removed
            return requests

        for number in range(1, len(send(lambda request: request.forward())) + 1):
            for fault in FAULTS if size < MIB else luck.sample(FAULTS, 3):
                requests = send(failing_at(number, fault))
                failed = requests[min(number, len(requests)) - 1]
                case = f"{fault} at {failed.method} {failed.path}, request {number}"
                assert sorted(copy for _, copy in server.stored()) == sorted([data, b"next"]), case
                assert sum(len(request.body) for request in requests) < 2 * size + 10_000, case
                # If the reply to a creation was lost, we never learned the upload's URL.
                assert not server.unfinished() or (failed.method, fault) == (
                    "POST",
                    "lost reply",
                ), case
