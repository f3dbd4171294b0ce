"""A `command` destination, secrets that a program prints, and rclone's own troubles."""

import hashlib
import os
import socket
import sys
import threading
from pathlib import Path

import psutil
import pytest

from opecd.config.load import load_config
from opecd.errors import InputError
from opecd.model.failures import (
    AccessRefused,
    Interrupted,
    PathFailure,
    PermanentFailure,
    Stalled,
    TemporaryFailure,
    TransferError,
    UnusableSetting,
)
from opecd.setup.unit_files import drop_in_text, user_unit_text
from tests.support.attempts import Client, hashes
from tests.support.basics import content, eventually, free_port
from tests.support.every_server import on
from tests.support.program_servers import WebdavRemote, obscured, rclone_settings, script
from tests.support.proxies import Answer, HttpProxy
from tests.support.servers import SECRET
from tests.vm.cache import unpacked

# A forward to this device makes loopback the daemon's link.
LOCAL = {"forward": "127.0.0.1:9"}


VERIFIED = 'echo "verified $OPECD_SHA256"'


def client_of(opecd, text, **keys):
    opecd.state.mkdir(exist_ok=True)
    return Client(opecd, {"command": script(opecd.folder, text), **keys})


def failure_of(client, name="clip", data=b"data"):
    with pytest.raises(TransferError) as caught:
        client.send(name, data)
    return caught.value


def python(text):
    return f"#!{sys.executable} -I\nimport os, socket, sys\n{text}\n"


def test_a_program_gets_the_file_its_facts_and_nothing_of_the_daemons(opecd, monkeypatch):
    monkeypatch.setenv("DAEMONS_OWN", "private")
    report = f"cp /proc/self/environ $OPECD_FILE {opecd.folder}; rm $OPECD_FILE"
    text = f"{report}; cat /proc/{os.getpid()}/environ >> {opecd.folder}/environ; echo a; echo b"
    text += f"; {VERIFIED}"
    name, data = "trip/$(touch x) 'é'\n.mp4", content(300_000)

    assert client_of(opecd, text, env={"KEY": "sesame"}).send(name, data) == "b"
    pairs = (opecd.folder / "environ").read_text().strip("\0").split("\0")
    seen = {k: v for k, _, v in (pair.partition("=") for pair in pairs) if "proxy" not in k.lower()}
    assert seen.keys() - {"PWD", "SHLVL", "_"} == {
        "PATH", "KEY", "OPECD_FILE", "OPECD_NAME", "OPECD_SIZE_BYTES", "OPECD_SHA256", "OPECD_ID",
    }  # fmt: skip
    assert (seen["OPECD_NAME"], seen["OPECD_SIZE_BYTES"]) == (name, "300000")
    assert seen["OPECD_SHA256"] == hashlib.sha256(data).hexdigest()
    assert (opecd.folder / "file.mp4").read_bytes() == data
    assert list(opecd.state.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("exit 65", PermanentFailure, "this file is refused"),
        ("exit 73", PermanentFailure, "the name is taken"),
        ("exit 77", AccessRefused, "credentials are refused"),
        ("seq 9 >&2; exit 3", TemporaryFailure, "ended with status 3: 7; 8; 9"),
        ("kill -9 $$", TemporaryFailure, "died of signal 9"),
        ("#!/no/such/shell\n", TemporaryFailure, "check its #! line"),
        ("curl -sS http://127.0.0.1:{port}/", PathFailure, "Connection refused"),
        ("curl -sS ftp://127.0.0.1:{port}/", TemporaryFailure, "as curl -p does"),
    ],
)
def test_each_ending_is_sorted_and_explained(opecd, text, kind, words):
    failure = failure_of(client_of(opecd, text.format(port=free_port())))

    assert isinstance(failure, kind)
    assert isinstance(failure, AccessRefused) == (kind is AccessRefused)
    assert words in str(failure)


def test_a_reason_is_short_plain_text_without_secrets(opecd):
    text = r"""{ yes "$KEY" | head -n 400000; printf '\n\033[31mbad\007\377 %s\n' "${KEY#* }"
        echo 'at https://me:word@example.org/a?signature=abc'; } >&2; exit 1"""
    reason = str(failure_of(client_of(opecd, text, env={"KEY": "Bearer s3same"})))

    assert reason == (
        r"send-one ended with status 1: [secret]; bad\x07\udcff [secret]; "
        "at https://[secret]example.org/a?[secret]"
    )


def test_a_quoted_web_page_does_not_hide_the_cause(opecd):
    page = r"<html>\n<head><title>405 Not Allowed</title></head>\n<body>\n<hr>\n</body>\n</html>"
    reason = str(failure_of(client_of(opecd, f"printf 'cannot list: {page}' >&2; exit 1")))

    assert reason == "send-one ended with status 1: cannot list: [a web page: 405 Not Allowed]"


def test_a_missing_program_is_named(opecd):
    failure = failure_of(Client(opecd, {"command": ["./absent"]}))

    assert isinstance(failure, UnusableSetting)
    assert f"{opecd.folder}/absent" in str(failure)


def test_requests_on_one_connection_each_reach_their_own_host(opecd):
    def echo(request):
        return Answer(200, body=request.path.encode())

    with HttpProxy(meddle=echo) as one, HttpProxy(meddle=echo) as other:
        urls = [f"http://127.0.0.1:{server.port}/{n}" for n, server in enumerate([one, other, one])]
        client = client_of(opecd, f"curl -fsS --data-binary @$OPECD_FILE {' '.join(urls)}")
        assert client.send("clip", data := content(200_000)) == "/0/1/2"

    assert [(r.path, r.body) for r in one.requests] == [("/0", data), ("/2", data)]
    assert [(r.path, r.body) for r in other.requests] == [("/1", data)]


def test_a_body_in_chunks_arrives_whole(opecd, server):
    server.root.mkdir()
    url, login = server.settings()["url"].removeprefix("webdav+"), f"camera:{SECRET}"
    sending = f"-fsS -u {login} -H Transfer-Encoding:chunked -T $OPECD_FILE {url}"
    client_of(opecd, f"curl {sending}/a --next {sending}/b").send("clip", data := content(300_000))

    assert hashes(server.stored()) == hashes([("a", data), ("b", data)])


WRITE_AND_GO = python("""with socket.create_connection(("127.0.0.1", os.environ["OPECD_FORWARD_PORT"])) as s:
    s.sendall(open(os.environ["OPECD_FILE"], "rb").read())""")


def test_what_a_program_wrote_before_it_ended_is_delivered_before_it_counts(opecd):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client = client_of(opecd, WRITE_AND_GO, forward=f"127.0.0.1:{listener.getsockname()[1]}")
        assert client.send("clip", data := content(30_000)) == "clip"
        with listener.accept()[0] as peer:
            assert peer.recv(len(data), socket.MSG_WAITALL) == data

    assert "Connection refused" in str(failure_of(client))


def test_all_that_a_failed_program_sent_counts_as_waste(opecd):
    with HttpProxy(meddle=lambda request: Answer(200)) as sink:
        once = f"curl -H Expect: -T $OPECD_FILE http://127.0.0.1:{sink.port}/"
        client = client_of(opecd, f"{once}; {once}; {once}; exit 1")
        job = client.upload("clip", content(100_000)).job()
        with client.transport() as transport, pytest.raises(TemporaryFailure):
            list(transport.send(job))

    assert 300_000 < job.total_streamed_bytes < 302_000
    assert job.streamed_bytes == 100_000


class Family:
    """A program with a child that has left its session and ignores SIGTERM."""

    def __init__(self):
        self._mark = f"600.{int.from_bytes(os.urandom(4))}"
        self.text = f"trap '' TERM; setsid sleep {self._mark} & sleep {self._mark}"

    def alive(self):
        commands = (process.info["cmdline"] for process in psutil.process_iter(["cmdline"]))
        return sum(command == ["sleep", self._mark] for command in commands)


def test_a_stall_ends_the_program_and_its_children(opecd):
    family = Family()
    failure = failure_of(client_of(opecd, f"echo waiting >&2; {family.text}", timeout="1s"))

    assert isinstance(failure, Stalled)
    assert "waiting" in str(failure)
    assert not family.alive()


def test_a_cut_ends_the_program_and_its_children(opecd):
    family = Family()
    client = client_of(opecd, family.text)
    with client.transport() as transport:

        def cut():
            eventually(lambda: family.alive() == 2)
            transport.line.cut()

        threading.Thread(target=cut).start()
        with pytest.raises(Interrupted):
            list(transport.send(client.upload("clip", b"data").job()))

    assert not family.alive()


@pytest.mark.slow
def test_a_stop_or_a_kill_ends_them_too_and_no_copy_is_left(opecd):
    family = Family()
    text = f"echo $OPECD_FILE > {opecd.folder}/given; {family.text}"
    opecd.configure({"command": script(opecd.folder, text), **LOCAL})
    upload = opecd.add("clip", 10)
    for end in (opecd.stop, opecd.kill):
        opecd.start().until(lambda: family.alive() == 2)
        end()
        eventually(lambda: not family.alive())

    left = Path((opecd.folder / "given").read_text().strip())
    assert left.exists()
    script(opecd.folder, VERIFIED)
    opecd.start().reaches(upload, "done")
    assert not left.parent.exists()


@pytest.mark.slow
def test_refused_credentials_blame_no_file_and_a_refused_file_is_blocked_alone(opecd):
    runs = opecd.folder / "runs"
    command = script(opecd.folder, f"echo >> {runs}; exit 77")
    opecd.configure({"command": command, **LOCAL})
    bad = opecd.add("bad", 10)
    opecd.start().until(lambda: "takes no files" in opecd("log").output)
    assert opecd.upload(bad)["state"] != "blocked"
    assert len(runs.read_text()) == 3

    script(opecd.folder, f'[ "$OPECD_NAME" != bad ] || exit 65; {VERIFIED}')
    good = opecd.add("good", 10)
    opecd("retry")
    opecd.reaches(good, "done")
    assert "this file is refused" in opecd.reaches(bad, "blocked")["reason"]


@on("tus", "s3-rclone", "webdav", "sftp-rclone", quick=["tus", "s3-rclone", "webdav"])
def test_a_printed_secret_is_kept_until_it_is_refused(opecd, server):
    def secret_in(settings):
        table = settings.get("headers", settings)
        return table, next(key for key, value in table.items() if "-sesame" in value)

    runs, values = opecd.folder / "runs", opecd.folder / "values"
    table, key = secret_in(settings := server.settings())
    values.write_text(f"{table[key]}-expired\n{table[key]}\n")
    table[key] = {
        "command": script(opecd.folder, f"echo >> {runs}; sed -n $(wc -l < {runs})p {values}")
    }
    client = Client(opecd, settings)
    for name in ("one", "two"):
        client.send(name, name.encode())

    assert server.stored() == [("one", b"one"), ("two", b"two")]
    assert len(runs.read_text()) == 2


@on("tus")
def test_an_upload_goes_on_from_where_its_token_expired(opecd, server):
    valid = opecd.folder / "valid"
    valid.write_text("token0")

    def expire_after_each_chunk(request):
        if request.headers["authorization"] != valid.read_text():
            return Answer(401)
        request.headers["authorization"] = f"Bearer {SECRET}"
        if request.method == "PATCH":
            valid.write_text(os.urandom(8).hex())
        return request.forward()

    with HttpProxy(server.port, expire_after_each_chunk) as proxy:
        keys = {"headers": {"Authorization": {"command": ["cat", valid]}}, "chunk_size": "10kB"}
        Client(opecd, server.settings(port=proxy.port) | keys).send("clip", data := content(30_000))

    assert server.stored() == [("clip", data)]
    assert server.unfinished() == []


def test_values_that_are_always_refused_cost_one_login_for_each_attempt(opecd):
    with HttpProxy(meddle=lambda request: Answer(401)) as server:
        token = {"command": ["cat", "/proc/sys/kernel/random/uuid"]}
        url = f"tus+http://127.0.0.1:{server.port}/"
        client = Client(opecd, {"url": url, "headers": {"Authorization": token}})
        assert all(isinstance(failure_of(client), AccessRefused) for _ in range(3))

    assert len({request.headers["authorization"] for request in server.requests}) == 1 + 3


@pytest.mark.parametrize(
    ("text", "words"),
    [("echo t0ken; echo lost t0ken >&2; exit 65", "status 65: lost [secret]"), ("", "no secret")],
)
def test_a_secrets_program_that_fails_blames_no_file(opecd, text, words):
    keys = {"env": {"KEY": {"command": script(opecd.folder, text, "token")}}}
    failure = failure_of(client_of(opecd, "true", **keys))

    assert isinstance(failure, TemporaryFailure)
    assert words in str(failure)


def test_an_rclone_that_is_missing_or_lacks_the_remote_is_named(opecd):
    settings = rclone_settings(opecd.folder / "rclone.conf", "nas:clips", "[nas]\ntype = newer\n")

    assert "too old for this back end" in str(failure_of(Client(opecd, settings)))
    assert "section" in str(failure_of(Client(opecd, settings | {"url": "rclone:other:"})))
    absent = settings | {"env": {"PATH": opecd.folder}}
    assert "rclone is not installed" in str(failure_of(Client(opecd, absent)))


@pytest.mark.servers
def test_debians_rclone_sends_files_and_is_too_old_for_sftp(opecd):
    path = {"env": {"PATH": unpacked("rclone") / "usr/bin"}}
    text = "[nas]\ntype = sftp\nhost = 127.0.0.1\n"
    settings = rclone_settings(opecd.folder / "rclone.conf", "nas:clips", text)
    refusal = str(failure_of(Client(opecd, settings | path)))

    def in_small_letters(request):
        if target := request.headers.get("destination"):
            request.headers["destination"] = target.replace("LOCALHOST", "localhost")
        return request.forward()

    with (
        WebdavRemote(opecd.folder / "server") as server,
        HttpProxy(server.port, in_small_letters) as way,
    ):
        # This rclone uses no proxy for a loopback address, or for "localhost" in small letters.
        Client(opecd, server.settings("LOCALHOST", way.port) | path).send("401.jpg", b"data")

    assert "is too old for its sftp back end; install 1.70" in refusal
    assert server.stored() == [("401.jpg", b"data")]


@pytest.mark.parametrize(
    "options",
    [
        "type = local",
        "type = alias\nremote = STICK",
        "type = chunker\nremote = secret:clips",
        'type = union\nupstreams = nas:clips "disk:STICK"',
        "type = combine\nupstreams = a=nas:clips b=:local:STICK",
        "type = alias\nremote = nas,type=local:STICK",
    ],
)
def test_an_rclone_remote_on_this_device_is_refused(opecd, options):
    (stick := opecd.folder / "stick").mkdir()
    text = f"[usb]\n{options}\n[disk]\ntype = local\n[nas]\ntype = sftp\nhost = 127.0.0.1\n"
    text += f"[secret]\ntype = crypt\nremote = disk:STICK\npassword = {obscured(SECRET)}\n"
    text = text.replace("STICK", str(stick))
    settings = rclone_settings(opecd.folder / "rclone.conf", f"usb:{stick}", text)
    failure = failure_of(Client(opecd, settings))

    assert isinstance(failure, UnusableSetting)
    assert "keeps files on this device" in str(failure)
    assert list(stick.iterdir()) == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"command": "send --all"}, "a program and its arguments"),
        ({"command": ["send"], "url": "https://example.org/"}, "takes the place of url"),
        ({"command": ["send"], "forward": "nas.local"}, "a host and a port"),
        ({"command": ["send"], "env": {"A=B": "c"}}, "a variable's name"),
        ({"command": ["send"], "env": {"OPECD_FILE": "c"}}, "opecd sets"),
        ({"command": ["send"], "password": "c"}, "does not apply to command"),
        ({"url": "https://example.org/", "env": {"A": "c"}}, "does not apply to put"),
        ({"url": "https://example.org/", "password": {"command": []}}, "a program and its"),
        ({"url": "rclone:drive"}, "rclone:REMOTE:path"),
        ({"url": "rclone::ftp,pass=s3same:clips"}, "rclone:REMOTE:path"),
    ],
)
def test_a_mistake_in_the_settings_is_named(opecd, keys, words):
    with pytest.raises(InputError, match=words) as caught:
        load_config(opecd.configure(keys).config)

    assert "s3same" not in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "opens"),
    [
        ({"command": ["send"]}, True),
        ({"url": "rclone:drive:", "rclone_config": "rclone.conf"}, True),
        ({"url": "s3://bucket", "session_token": {"command": ["token"]}}, True),
        ({"url": "s3://bucket", "session_token": {"file": "token"}}, False),
    ],
)
def test_the_units_allow_namespaces_only_for_programs(opecd, keys, opens):
    config = load_config(opecd.configure(keys).config)

    for text in (drop_in_text(config), user_unit_text(opecd.config, config)):
        assert ("RestrictNamespaces=user" in text) == opens


@pytest.mark.slow
def test_a_daemon_without_programs_loads_none_of_this(opecd, server):
    opecd.configure(server.settings()).start(PYTHONPROFILEIMPORTTIME="1")
    opecd.reaches(opecd.add("clip", 10), "done")
    loaded = {line.rpartition("|")[2].strip() for line in opecd.output.splitlines()}

    assert "opecd.net.http.client" in loaded
    assert not [n for n in loaded if n.endswith(("._program", "._proxy", "._sandbox", "._rclone"))]
