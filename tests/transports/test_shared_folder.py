"""Files that others have put in our folder: another camera's, or our own from before a reset."""

from contextlib import suppress
from itertools import count

import pytest

from opecd.model.failures import TransferError
from opecd.transports.numbering import highest_part
from tests.support.attempts import Client, Killed, watched_requests
from tests.support.every_server import on
from tests.support.proxies import LOGIN_PAGE, Answer, HttpProxy, Request


def unguarded(request):
    if request.method == "MOVE":
        request.headers["overwrite"] = "T"
    return request.forward()


def without_delete(request):
    return Answer(405) if request.method == "DELETE" else request.forward()


@pytest.mark.parametrize(
    ("server", "manner"),
    [
        ("put", Request.forward),
        ("put", without_delete),
        ("webdav", unguarded),
        pytest.param("webdav-copyparty", Request.forward, marks=pytest.mark.servers),
    ],
    indirect=["server"],
)
def test_a_near_camera_may_send_one_name_before_any_request_of_a_far_one(opecd, server, manner):
    def let_the_other_in(request):
        if len(far_way.requests) == turn:
            places.append(near.send(name, b"near"))
        return manner(request)

    with (
        HttpProxy(server.port, manner) as near_way,
        HttpProxy(server.port, manner) as far_way,
    ):
        near, far = (Client(opecd, server.settings(port=way.port)) for way in (near_way, far_way))
        assert [near.send("alone", b"near"), far.send("too", b"far")] == ["alone", "too"]
        far_way.meddle = let_the_other_in
        for turn in count(1):
            name, places = f"{turn}.jpg", []
            far_way.requests.clear()
            places.append(far.send(name, b"far"))
            if len(places) == 1:
                break
            assert [(server.root / place).read_bytes() for place in places] == [b"near", b"far"]
            assert name in places

    assert turn > 3
    assert manner is without_delete or server.unfinished() == []


@on("put", "webdav")
def test_a_lone_camera_keeps_its_plain_names_whenever_it_is_killed(opecd, server):
    with HttpProxy(server.port, unguarded) as way:
        client = Client(opecd, server.settings(port=way.port))
        client.send("first", b"picture")
        for turn in count(1):
            upload, notes = client.upload(f"{turn}.jpg", b"picture"), dict(client.notes)
            try:
                with watched_requests(lambda requests, turn=turn: len(requests) == turn):
                    upload.attempt()
                break
            except Killed:
                upload.latest, client.notes = upload.durable, notes
            assert upload.attempt() == f"{turn}.jpg"

    assert len(server.stored()) == turn + 1
    assert server.unfinished() == []


@on("put", "webdav", quick=["put", "webdav"])
@pytest.mark.parametrize("mishap", ["lost reply", "busy", "portal"])
def test_a_lone_camera_keeps_its_plain_names_whichever_request_fails(opecd, server, mishap):
    def fail_one(request):
        if mishap == "portal" and len(way.requests) >= turn and not over:
            return LOGIN_PAGE
        if len(way.requests) != turn or over:
            return unguarded(request)
        if mishap == "busy":
            return Answer(503)
        unguarded(request)
        return None

    with HttpProxy(server.port, fail_one) as way:
        client = Client(opecd, server.settings(port=way.port))
        for turn in count(1):
            client.notes, over, name = {"stores": ""}, False, None
            way.requests.clear()
            upload = client.upload(f"{turn}.jpg", b"picture")
            with suppress(TransferError):
                name = upload.attempt()
            if over := len(way.requests) >= turn:
                assert (name or upload.attempt()) == f"{turn}.jpg"
                client.send(f"next-{turn}.jpg", b"picture")
                assert server.unfinished() == []
                assert client.notes["second_put"] == "tells"
            else:
                break

    assert turn > 8


@on("webdav", quick=["webdav"])
@pytest.mark.parametrize("stray_error", [False, True])
def test_a_server_that_guards_names_is_not_paid_for_claims(opecd, server, stray_error):
    def fail_the_probe_once(request):
        is_probe = request.method == "MOVE" and request.path.endswith(".tmp.tmp")
        return errors.pop() if is_probe and errors else request.forward()

    errors = [Answer(503)] * stray_error
    with HttpProxy(server.port, fail_the_probe_once) as way:
        client = Client(opecd, server.settings(port=way.port))
        for number in range(20):
            client.send(f"{number}.jpg", b"picture")
            if number == 1 and stray_error:
                way.requests.clear()

    assert not errors
    assert not any("claim" in request.path for request in way.requests)


@on("webdav", quick=["webdav"])
def test_a_new_server_at_the_same_address_is_not_trusted_to_guard_names(opecd, server):
    def as_another_server(request):
        answer = unguarded(request)
        answer.headers["server"] = "Careless/1.0"
        return answer

    with HttpProxy(server.port, Request.forward) as way:
        client = Client(opecd, server.settings(port=way.port))
        for number in range(4):
            client.send(f"{number}.jpg", b"picture")
        way.meddle = as_another_server
        for name in ("next.jpg", "later.jpg"):
            server.plant(name, b"theirs")
            place = client.send(name, b"ours")
            assert {(name, b"theirs"), (place, b"ours")} <= set(server.stored())


@on("put")
def test_a_newer_version_takes_over_the_claim_of_an_interrupted_one(opecd, server):
    client = Client(opecd, server.settings())
    client.upload("cam.jpg", b"old").attempt(until=lambda checkpoint: "name" in checkpoint.resume)
    assert server.unfinished()

    assert client.send("cam.jpg", b"new") == "cam.jpg"
    assert server.unfinished() == []


@pytest.mark.parametrize(("highest", "requests_max"), [(0, 3), (1, 4), (7, 10), (1000, 25)])
def test_the_highest_part_is_found_in_few_requests_despite_gaps(highest, requests_max):
    stored = {f"app.log.{n:06}" for n in range(1, highest + 1) if n not in (5, 6, 700)}
    asked = []

    assert highest_part("app.log.000001", lambda n: asked.append(n) or n in stored) == highest
    assert len(asked) <= requests_max


@pytest.mark.slow
@on("put", "sftp", "s3-rclone")
@pytest.mark.parametrize("if_exists", ["rename", "overwrite"])
def test_parts_go_on_after_the_servers_highest_when_the_state_is_lost(opecd, server, if_exists):
    def log_line(number):
        with log.open("a") as file:
            file.write(f"line {number}\n")
        opecd.until(lambda: len(opecd.events("--kind", "done")) == number - 3)

    for number in (1, 2, 3):
        server.plant(f"app.log.{number:06}", b"line %d\n" % number)
    log = opecd.folder / "in/app.log"
    watch = {"path": log.parent, "growing": "parts", "settle": "0.1s", "deadline": "1s"}
    opecd.configure(server.settings() | {"if_exists": if_exists}, watch=[watch]).start()
    log_line(4)
    opecd.stop()
    opecd.start()
    log_line(5)

    assert server.stored() == [(f"app.log.{n:06}", b"line %d\n" % n) for n in range(1, 6)]
