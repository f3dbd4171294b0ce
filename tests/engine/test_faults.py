"""Servers and networks that misbehave, on each transport where that can happen."""

import base64
import hashlib
import random
import time

import pytest

from opecd.policy.rates import FULL_SAMPLE_S
from opecd.scheduler.retry.health import STREAK_TO_BACK_OFF
from tests.support.basics import content, free_port
from tests.support.proxies import LOGIN_PAGE, Answer, HttpProxy, TcpProxy
from tests.support.servers import ONE_OF_EACH, OVER_HTTP, SECRET, Nginx, make_certificate

each_transport = pytest.mark.parametrize("server", ONE_OF_EACH, indirect=True)
each_http_transport = pytest.mark.parametrize("server", OVER_HTTP, indirect=True)
MIB = 2**20
WRITES = ("PATCH", "PUT", "MOVE", "POST")


def through(proxy, opecd, server, **settings):
    return opecd.configure(server.settings(port=proxy.port) | settings).start()


@each_http_transport
@pytest.mark.parametrize("same_size", [False, True])
def test_a_portal_completes_and_deletes_nothing(opecd, server, same_size):
    size = len(LOGIN_PAGE.body) if same_size else 1000
    with HttpProxy(server.port, lambda request: LOGIN_PAGE) as proxy:
        watched = opecd.file("watched/clip", size)
        opecd.configure(watch=[{"path": watched.parent, "after": "delete", "settle": "0s"}])
        through(proxy, opecd, server).until(lambda: opecd.link("lo")["reason_code"] == "captive")
        assert watched.exists()
        assert opecd.queue()[0]["state"] != "done"

        proxy.meddle = lambda request: request.forward()
        opecd("retry")
        opecd.until(lambda: not watched.exists())
    assert server.stored() == [("clip", content(size, "watched/clip"))]


@pytest.mark.slow
@each_transport
def test_a_stalled_server_times_out_and_status_answers_meanwhile(opecd, server):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = MIB, True
        upload = through(proxy, opecd, server, timeout="2s").add("clip", 12 * MIB)
        assert proxy.tripped.wait(60)
        while opecd.upload(upload)["state"] != "done":
            assert opecd.status()["running"]
            time.sleep(0.2)

    assert "stalled for 2s" in opecd.output
    assert server.stored() == [("clip", content(12 * MIB, "clip"))]


@pytest.mark.slow
@each_http_transport
def test_when_three_requests_in_ten_fail_every_file_arrives_once(opecd, server):
    luck = random.Random(1)

    def flaky(request):
        roll = luck.random()
        if roll < 0.1:
            return Answer(503)
        if roll < 0.2:
            return None
        answer = request.forward()
        return None if roll < 0.3 else answer

    for number in range(200):
        opecd.file(f"many/{number}", 2000)
    with HttpProxy(server.port, flaky) as proxy:
        through(proxy, opecd, server)("add", opecd.folder / "in/many")
        opecd.drains(280)

    assert server.stored() == sorted((f"many/{n}", content(2000, f"many/{n}")) for n in range(200))


@pytest.mark.slow
@pytest.mark.parametrize("server", ["sftp"], indirect=True)
def test_sftp_files_arrive_once_through_connections_cut_at_random(opecd, server):
    luck = random.Random(1)
    for number in range(200):
        opecd.file(f"many/{number}", 2000)
    with TcpProxy(server.port) as proxy:
        through(proxy, opecd, server)("add", opecd.folder / "in/many")

        def cut_again_until_drained():
            proxy.trip_at = proxy.trip_at or proxy.sent_bytes + luck.randrange(20_000)
            return opecd.status()["queue"]["files"] == 0

        opecd.until(cut_again_until_drained, 200)

    assert len(opecd.events("--kind", "failed")) > 5
    assert server.stored() == sorted((f"many/{n}", content(2000, f"many/{n}")) for n in range(200))


@each_http_transport
@pytest.mark.parametrize("size", [0, 1000, pytest.param(11 * MIB, marks=pytest.mark.slow)])
def test_every_lost_reply_to_a_write_is_asked_about_and_makes_no_duplicate(opecd, server, size):
    lost = set()

    def lose_each_once(request):
        answer, key = (
            request.forward(),
            (request.method, request.path, request.headers.get("upload-offset")),
        )
        if request.method not in WRITES or key in lost:
            return answer
        lost.add(key)
        return None

    with HttpProxy(server.port, lose_each_once) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", size), "done")

    assert lost
    assert server.stored() == [("clip", content(size, "clip"))]


@each_http_transport
def test_a_refused_file_costs_three_tries_and_holds_up_no_other(opecd, server):
    def refuse(request):
        return (
            Answer(403, body=b"no\x1b[31m cats\n") if b"cat" in request.body else request.forward()
        )

    with HttpProxy(server.port, refuse) as proxy:
        opecd.configure(link=[{"match": "lo", "kind": "cellular"}], policy={"deadline": "1s"})
        cat = through(proxy, opecd, server).add("cat", b"cat" * 30_000, "--priority", 9)
        opecd.reaches(opecd.add("dog", b"dog"), "done")

        assert "403 Forbidden: no\\x1b[31m cats" in opecd.reaches(cat, "blocked")["reason"]
        assert sum(b"cat" in request.body for request in proxy.requests) == 3
        assert opecd.status()["cellular"]["used_bytes"] > 3 * 90_000
        proxy.meddle = lambda request: request.forward()
        opecd("retry", cat)
        opecd.reaches(cat, "done")


@pytest.mark.parametrize("server", ["sftp"], indirect=True)
def test_a_file_that_sftp_cannot_place_is_blocked_alone(opecd, server):
    server.plant("taken", b"a file where a folder is wanted")
    refused = opecd.configure(server.settings()).start().add("x", b"x", "--name", "taken/x")
    opecd.reaches(opecd.add("fine", b"fine"), "done")

    assert "the server could not" in opecd.reaches(refused, "blocked")["reason"]


@each_http_transport
@pytest.mark.parametrize("fault", ["error", "wrong size"])
def test_a_failed_commit_keeps_the_source_and_is_retried(opecd, server, fault):
    size = 6 * MIB

    def spoil(request):
        finishing = request.method == "MOVE" or (
            request.method == "POST" and "uploadId" in request.path
        )
        last_bytes = request.body.endswith(content(size, "clip")[-50:])
        if fault == "error" and (
            finishing
            or (last_bytes and "partNumber" not in request.path and ".opecd" not in request.path)
        ):
            return (
                Answer(200, body=b"  <Error><Code>InternalError</Code></Error>")
                if request.method == "POST"
                else Answer(500)
            )
        answer = request.forward()
        if fault == "wrong size" and size in (
            _number(answer, "upload-offset"),
            _number(answer, "content-length"),
        ):
            key = "upload-offset" if "upload-offset" in answer.headers else "content-length"
            answer.headers[key] = size + 1
        return answer

    with HttpProxy(server.port, spoil) as proxy:
        upload = through(proxy, opecd, server).add("clip", size)
        opecd.until(lambda: opecd.events("--kind", "failed"))
        assert opecd.upload(upload)["state"] != "done"
        assert opecd.spool()
        proxy.meddle = lambda request: request.forward()
        opecd("retry")
        opecd.reaches(upload, "done")

    assert ("clip", content(size, "clip")) in server.stored()


def _number(answer, header):
    return int(answer.headers.get(header, -1))


@pytest.mark.slow
@each_http_transport
def test_a_file_whose_reply_outlasts_the_timeout_is_sent_once(opecd, server):
    data = content(300_000)

    def think(request):
        answer = request.forward()
        time.sleep(3 if request.body.endswith(data[-50:]) else 0)
        return answer

    with HttpProxy(server.port, think) as proxy:
        opecd.reaches(through(proxy, opecd, server, timeout="2s").add("clip", data), "done")

    assert opecd.events("--kind", "failed") == []
    assert server.stored() == [("clip", data)]


@pytest.mark.slow
@each_http_transport
def test_a_full_account_is_named_costs_little_and_heals(opecd, server):
    def full(request):
        stores = request.method in ("PUT", "PATCH") and request.body
        return Answer(507) if stores else request.forward()

    for number in range(20):
        opecd.file(f"clips/{number}", 2_000_000)
    opecd.configure(
        link=[{"match": "lo", "kind": "cellular"}],
        policy={"deadline": "1s"},
        cellular={"cap": "50MB", "burst": "50MB"},
    )
    with HttpProxy(server.port, full) as proxy:
        through(proxy, opecd, server)("add", opecd.folder / "in/clips")
        opecd.until(lambda: "account-full" in opecd.problems())
        opecd.until(lambda: sum(0 < len(r.body) < 10_000 for r in proxy.requests) >= 2)
        assert opecd.status()["cellular"]["used_bytes"] <= 10_000_000
        proxy.meddle = lambda request: request.forward()
        opecd.until(lambda: opecd.events("--kind", "done"), 120)

    assert "account-full" not in opecd.problems()


@pytest.mark.slow
@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_every_file_goes_once_a_stale_token_is_rewritten(opecd, server):
    token = opecd.file("token", b"Bearer stale")
    opecd.configure(server.settings() | {"headers": {"Authorization": {"file": token}}}).start()
    for number in range(4):
        opecd.add(str(number), 1000)
    opecd.until(lambda: len(opecd.events("--kind", "failed")) >= 4)
    token.write_text(f"Bearer {SECRET}")
    opecd.drains()

    assert server.stored() == [(str(number), content(1000, str(number))) for number in range(4)]


@each_http_transport
def test_a_portal_that_redirects_to_its_own_page_only_delays(opecd, server):
    with HttpProxy(server.port, lambda request: Answer(302, {"location": "/login"})) as proxy:
        upload = through(proxy, opecd, server).add("clip", 1000)
        opecd.until(lambda: opecd.link("lo")["reason_code"] == "captive")
        proxy.meddle = lambda request: request.forward()
        opecd.reaches(upload, "done")

    assert server.stored() == [("clip", content(1000, "clip"))]


def test_retry_after_is_obeyed(opecd, server):
    with HttpProxy(server.port, lambda request: Answer(429, {"retry-after": "3600"})) as proxy:
        first = through(proxy, opecd, server).add("first", 10)
        opecd.waits_for(first, "429")
        opecd.waits_for(opecd.add("second", 10), "429")
        time.sleep(2)

    assert len(proxy.requests) == 1
    assert "next try in 1h" in opecd.output


@each_http_transport
def test_nothing_goes_to_a_host_that_was_not_configured(opecd, server):
    with HttpProxy(meddle=lambda request: Answer(200)) as stranger:
        elsewhere = {
            "location": f"http://localhost:{stranger.port}/files/1",
            "tus-resumable": "1.0.0",
        }

        def send_away(request):
            return Answer(201 if request.method == "POST" else 307, elsewhere)

        with HttpProxy(server.port, send_away) as proxy:
            opecd.waits_for(through(proxy, opecd, server).add("clip", 1000), "localhost")

    assert stranger.requests == []


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_a_secret_that_the_server_repeats_is_not_shown(opecd, server):
    def echo(request):
        return Answer(400, body=f"bad {request.headers['authorization']} ({SECRET})".encode())

    with HttpProxy(server.port, echo) as proxy:
        opecd.waits_for(through(proxy, opecd, server).add("clip", 10), "bad [secret] ([secret])")

    assert SECRET not in opecd.output


@pytest.mark.parametrize("stall_at", [1, 1000], ids=["before a reply", "within the body"])
def test_a_destination_that_is_down_holds_up_no_other(opecd, server, stall_at):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = stall_at, True
        destinations = {
            "stalled": server.settings(port=proxy.port) | {"timeout": "1h"},
            "closed": server.settings(port=free_port()),
            "good": server.settings(),
        }
        opecd.configure(destination=destinations).start()
        for name in ("stalled", "closed"):
            opecd.add(name, 8 * MIB, "--to", name, "--priority", 5)
        assert proxy.tripped.wait(60)
        time.sleep(2 * FULL_SAMPLE_S)  # long enough to be taken for the link's rate
        opecd.reaches(opecd.add("good", 1000, "--to", "good"), "done")

    assert "--to" in opecd("add", opecd.file("x", 1), status=2).stderr


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_tus_shrinks_its_requests_to_fit_a_proxy(opecd, server):
    def limited(request):
        return Answer(413) if len(request.body) > 300_000 else request.forward()

    with HttpProxy(server.port, limited) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", 2 * MIB), "done")

    assert server.stored() == [("clip", content(2 * MIB, "clip"))]


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_tus_sends_checksums_where_they_are_offered(opecd, server):
    def checking(request):
        claimed = request.headers.pop("upload-checksum", None)
        if request.method == "PATCH":
            digest = base64.b64encode(hashlib.sha1(request.body).digest()).decode()
            if claimed != f"sha1 {digest}":
                return Answer(400)
        answer = request.forward()
        answer.headers |= {"tus-extension": "creation,checksum", "tus-checksum-algorithm": "sha1"}
        return answer

    with HttpProxy(server.port, checking) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", 3 * MIB), "done")


@pytest.mark.parametrize("server", ["tus", "s3-moto", "sftp"], indirect=True)
def test_an_upload_that_the_server_has_dropped_starts_again(opecd, server):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = 7 * MIB, True
        upload = through(proxy, opecd, server).add("clip", 12 * MIB)
        assert proxy.tripped.wait(60)
        opecd.stop()
        if "endpoint" in server.settings():
            for found in server.client.list_multipart_uploads(Bucket="bucket")["Uploads"]:
                server.client.abort_multipart_upload(
                    Bucket="bucket", Key=found["Key"], UploadId=found["UploadId"]
                )
        for path in [path for path in server.data.rglob("*") if path.is_file()]:
            path.unlink()
        opecd.start().reaches(upload, "done")

    assert server.stored() == [("clip", content(12 * MIB, "clip"))]


@pytest.mark.parametrize("server", ["s3-moto"], indirect=True)
def test_s3_takes_the_time_from_a_server_that_refuses_ours(opecd, server):
    def a_day_ahead(request):
        server_s = time.time() + 86400
        if request.headers["x-amz-date"][:8] == time.strftime("%Y%m%d", time.gmtime(server_s)):
            return request.forward()
        date = {"date": time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(server_s))}
        return Answer(403, date, b"<Error><Code>RequestTimeTooSkewed</Code></Error>")

    with HttpProxy(server.port, a_day_ahead) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", 1000), "done")

    assert opecd.events("--kind", "failed") == []


@pytest.mark.parametrize("server", ["s3-moto"], indirect=True)
def test_s3_notices_a_part_that_was_altered_on_the_way(opecd, server):
    def corrupt_once(request):
        if "partNumber=2" in request.path and not opecd.events("--kind", "failed"):
            request.body = b"X" + request.body[1:]
            del request.headers["content-md5"]  # as a store that checks nothing
        return request.forward()

    with HttpProxy(server.port, corrupt_once) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", 11 * MIB), "done")

    assert "checksum differs" in opecd.output
    assert server.stored() == [("clip", content(11 * MIB, "clip"))]


def test_an_endless_reply_is_cut_short(opecd):
    with HttpProxy(meddle=lambda request: Answer(400, body=b"x" * 50_000_000)) as proxy:
        opecd.configure({"url": f"tus+http://127.0.0.1:{proxy.port}/files"}).start()
        opecd.waits_for(upload := opecd.add("clip", 10), "400 Bad Request: xxx")
        assert len(opecd.upload(upload)["reason"]) < 400


def test_certificate_errors_name_the_cause(opecd, folder):
    with Nginx(folder / "server", tls=True) as server:
        untrusting = {key: value for key, value in server.settings().items() if key != "ca_file"}
        upload = opecd.configure(untrusting).start().add("clip", 10)
        opecd.waits_for(upload, "ca_file")

        server.stop()
        make_certificate(server.folder, "127.0.0.1", expired=True)
        server.start()
        opecd.configure(server.settings()).reload()
        opecd.waits_for(upload, "check this device's clock")
        assert server.stored() == []


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_tus_bytes_that_were_stored_but_not_finished_are_not_called_done(opecd, server):
    def fail_to_finish(request):
        answer = request.forward()
        return Answer(500, body=b"the hook failed") if request.method == "PATCH" else answer

    with HttpProxy(server.port, fail_to_finish) as proxy:
        upload = through(proxy, opecd, server).add("clip", 1000)
        opecd.until(lambda: len(opecd.events("--kind", "failed")) >= 2)
        proxy.meddle = lambda request: request.forward()
        opecd.reaches(upload, "done")

    assert server.stored() == [("clip", content(1000, "clip"))]


@pytest.mark.parametrize("server", ["put"], indirect=True)
@pytest.mark.parametrize("size", [0, 2 * MIB, 12 * MIB])
def test_put_neither_claims_nor_replaces_a_lookalike_that_came_after_a_cut(opecd, server, size):
    ours = content(12 * MIB, "clip")
    theirs = ours[:size][:-1] + b"!" * bool(size)
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = MIB, True
        upload = through(proxy, opecd, server).add("clip", ours)
        assert proxy.tripped.wait(60)
        opecd.stop()
        server.plant("clip", theirs)
        opecd.start().reaches(upload, "done")

    assert [data for _, data in server.stored()] == [theirs, ours]


@pytest.mark.parametrize("server", ["s3-moto"], indirect=True)
def test_s3_sends_an_object_again_after_finding_it_altered(opecd, server):
    def corrupt_once(request):
        if request.method == "PUT" and not opecd.events("--kind", "failed"):
            request.body = b"X" + request.body[1:]
            del request.headers["content-md5"]
        return request.forward()

    with HttpProxy(server.port, corrupt_once) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", 1000), "done")

    assert server.stored() == [("clip", content(1000, "clip"))]


@pytest.mark.parametrize("server", ["s3-moto"], indirect=True)
def test_s3_replaces_nothing_when_it_can_neither_look_nor_set_a_condition(opecd, server):
    def limited(request):
        if request.method == "HEAD":
            return Answer(403)
        return Answer(501) if "if-none-match" in request.headers else request.forward()

    server.plant("first", b"theirs")
    with HttpProxy(server.port, limited) as proxy:
        through(proxy, opecd, server)
        for name in ("first", "second"):
            opecd.reaches(opecd.add(name, b"ours"), "done")

    assert [data for _, data in server.stored()] == [b"theirs", b"ours", b"ours"]
    assert sum("if-none-match" in request.headers for request in proxy.requests) == 1


@pytest.mark.parametrize("server", ["webdav-rclone"], indirect=True)
@pytest.mark.parametrize("status", [403, 405])
def test_webdav_overwrites_nothing_that_might_be_a_folder(opecd, server, status):
    def no_properties(request):
        return Answer(status) if request.method == "PROPFIND" else request.forward()

    server.plant("trip/precious", b"keep")
    with HttpProxy(server.port, no_properties) as proxy:
        upload = through(proxy, opecd, server, if_exists="overwrite").add("trip", b"x")
        opecd.until(lambda: opecd.upload(upload)["state"] in ("done", "blocked"))

    assert ("trip/precious", b"keep") in server.stored()


def test_a_file_that_is_consumed_as_it_lands_is_sent_once(opecd, server):
    def inbox(request):
        answer = request.forward()
        if request.method == "MOVE":
            (server.root / "clip").unlink()
        return answer

    with HttpProxy(server.port, inbox) as proxy:
        opecd.reaches(through(proxy, opecd, server).add("clip", 1000), "done")

    assert sum(request.method == "PUT" for request in proxy.requests) == 1


@pytest.mark.parametrize("server", ["webdav"], indirect=True)
@pytest.mark.slow
def test_tidying_outwaits_a_lock_and_does_not_blame_the_destination(opecd, server):
    tries, refused = [], set()

    def locked_at_first(request):
        if request.method == "MOVE" and "/clip" in request.headers["destination"]:
            refused.add(request.path)
            return Answer(403)
        if request.method == "DELETE" and request.path in refused:
            tries.append(time.monotonic())
            if len(tries) <= STREAK_TO_BACK_OFF:
                return Answer(423)
            troubles.update(opecd.problems())
        return request.forward()

    troubles = {}
    with HttpProxy(server.port, locked_at_first) as proxy:
        upload = through(proxy, opecd, server).add("clip", 1000)
        opecd.reaches(upload, "blocked")
        assert len(server.unfinished()) == 1
        opecd("cancel", upload)
        opecd.until(lambda: server.unfinished() == [])

    assert tries[-1] - tries[0] > 2
    assert not any("423" in message for message in troubles.values())
