"""When a program's exit code 0 is believed, and the manual's recipes against a login page."""

import re

import pytest

from opecd.model.failures import TemporaryFailure, TransferError
from tests.support.attempts import Client
from tests.support.basics import content
from tests.support.program_servers import Api, recipe, recipe_settings, script
from tests.support.proxies import LOGIN_PAGE, Answer, HttpProxy, scripted

RECIPES = [("An issued URL", "python"), ("A form with a sidecar", "sh")]
PUT = 'curl -fsS -H Expect: -T "$OPECD_FILE" "$URL/clip"'
ASK = 'curl -fsSI "$URL/clip" > /dev/null'
REDIRECT = Answer(302, {"location": "/login"})


def client_of(opecd, text, port):
    env = {"URL": f"http://127.0.0.1:{port}"}
    return Client(opecd, {"command": script(opecd.folder, text), "env": env})


@pytest.mark.parametrize(("title", "language"), RECIPES)
@pytest.mark.parametrize("answer", [REDIRECT, LOGIN_PAGE], ids=["redirect", "page"])
def test_a_recipe_succeeds_only_on_the_apis_confirmation(opecd, title, language, answer):
    def log_out_at_the_last_step(request):
        if request.path == "/login":
            return LOGIN_PAGE
        return answer if re.match("/recordings|/uploads/", request.path) else request.forward()

    command, data = script(opecd.folder, recipe(title)[language]), content(100_000)
    with Api(opecd.folder / "api") as api, HttpProxy(api.port, log_out_at_the_last_step) as proxy:
        client = Client(opecd, api.settings(port=proxy.port) | {"command": command})
        with pytest.raises(TemporaryFailure, match="status 1"):
            client.send("clip", data)
        proxy.meddle = lambda request: request.forward()

        assert client.send("clip", data) == "files/clip"
    assert api.stored() == [("clip", data)]


def test_the_token_recipe_takes_no_redirect_for_a_token(opecd):
    (opecd.folder / "login.token").write_text("Authorization: Bearer old\n")
    moved = Answer(302, {"location": "/login"}, b"Found")
    with HttpProxy(meddle=lambda request: moved) as server:
        here = f"http://127.0.0.1:{server.port}"
        words = recipe_settings("A token that expires")["headers"]["Authorization"]["command"]
        words = [word.replace("https://example.org", here) for word in words]
        token = {"command": [word.replace("/etc/opecd", str(opecd.folder)) for word in words]}
        client = Client(opecd, {"url": f"webdav+{here}", "headers": {"Authorization": token}})
        with pytest.raises(TemporaryFailure, match="redirects"):
            client.send("clip", b"data")

    assert [request.path for request in server.requests] == ["/token"]


@pytest.mark.parametrize("data", [content(5_000_000), bytes(5_000_000)], ids=["video", "zeros"])
def test_a_program_that_was_turned_away_early_is_never_believed(opecd, data):
    def redirect_at_once(peer):
        peer.recv(65536)
        peer.sendall(b"HTTP/1.1 302 Found\r\nLocation: /login\r\nContent-Length: 0\r\n\r\n")
        while peer.recv(65536):
            pass

    with scripted(redirect_at_once) as port:
        text = f"{PUT.replace('Expect:', 'Expect:100-continue')}; exit 0"
        upload = client_of(opecd, text, port).upload("clip", data)
        for _ in range(3):
            with pytest.raises(TemporaryFailure, match=r"sent only .* of 5"):
                upload.attempt()


@pytest.mark.parametrize("packer", ["gzip", "xz -1"])
def test_a_program_may_compress(opecd, packer):
    rows = b"".join(b"2026-01-15,%d,%d\n" % (n, n * n % 977) for n in range(50_000))
    text = f'{packer} < "$OPECD_FILE" > packed; OPECD_FILE=packed; {PUT}'
    with HttpProxy(meddle=lambda request: Answer(201)) as server:
        assert client_of(opecd, text, server.port).send("rows", rows) == "rows"

    assert len(server.requests[0].body) < len(rows) / 3


def test_a_program_can_say_that_the_server_had_the_file(opecd):
    with HttpProxy(meddle=lambda request: Answer(200)) as server:
        text = f'{ASK} && echo there && echo "verified $OPECD_SHA256"'
        assert client_of(opecd, text, server.port).send("clip", content(100_000)) == "there"


@pytest.mark.parametrize(("reply", "believed"), [(None, True), (Answer(500), False)])
def test_a_short_retry_is_believed_after_a_lost_reply_but_not_after_a_refusal(
    opecd, reply, believed
):
    answers = [Answer(404), reply, Answer(200)]
    with HttpProxy(meddle=lambda request: answers.pop(0)) as server:
        upload = client_of(opecd, f"{ASK} || {PUT}", server.port).upload("clip", content(100_000))
        with pytest.raises(TransferError):
            upload.attempt()

        if believed:
            assert upload.attempt() == "clip"
        else:
            with pytest.raises(TemporaryFailure, match="sent only"):
                upload.attempt()
