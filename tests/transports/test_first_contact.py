"""`init` on a terminal, and what `doctor` finds out about a destination."""

import os
import pty
import re
import subprocess

import pytest

from opecd.config.model import Config
from opecd.model.failures import PathFailure
from opecd.setup.destination_checks import ask
from opecd.setup.visits import Visits
from tests.cli.terminal import converse_on
from tests.support.attempts import Client
from tests.support.proxies import Answer, HttpProxy
from tests.support.servers import SECRET, USER


def converse(opecd, url, *turns, status=0):
    """Run `init` on a terminal, giving each answer once its question is shown."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", "--wait", *opecd.command("init", url)]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = converse_on(ours, turns)
    assert process.returncode == status, shown
    assert SECRET not in shown + opecd.config.read_text()
    return " ".join(shown.split())  # lines are wrapped to fit the terminal


def secret_files(opecd):
    paths = set(opecd.folder.glob("opecd.*")) - {opecd.config}
    assert {path.stat().st_mode & 0o777 for path in paths} == {0o600}
    return sorted(path.suffix for path in paths)


def test_init_asks_for_a_login_and_tries_it(opecd, server):
    shown = converse(opecd, server.settings()["url"], ("User name", USER), ("Password", SECRET))

    assert "accepts us" in shown
    assert secret_files(opecd) == [".password"]
    assert server.stored() == []


@pytest.mark.slow
@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_init_asks_for_a_token_and_says_what_it_could_not_test(opecd, server):
    shown = converse(opecd, server.settings()["url"], ("User name", ""), ("Token", SECRET))

    assert "resumes cut uploads; does not keep dates" in shown
    assert "could not test finishing a file" in shown
    assert secret_files(opecd) == [".token"]


@pytest.mark.slow
@pytest.mark.parametrize("server", ["s3-rclone"], indirect=True)
def test_init_asks_for_s3_keys_and_again_after_a_slip(opecd, server):
    settings = server.settings()
    turns = [("Endpoint", "ftp://x"), ("Endpoint", settings["endpoint"]), ("Region", "")]
    shown = converse(opecd, settings["url"], *turns, ("key ID", USER), ("Secret", SECRET))

    assert "took a test file; resumes cut uploads; keeps dates" in shown
    assert secret_files(opecd) == [".key", ".key-id"]
    assert server.stored() == server.unfinished() == []


@pytest.mark.slow
@pytest.mark.parametrize("server", ["sftp"], indirect=True)
@pytest.mark.parametrize(("answer", "status"), [("y", 0), ("n", 1)])
def test_init_trusts_a_host_key_only_once_it_is_confirmed(opecd, server, answer, status):
    listed = subprocess.check_output(["ssh-keygen", "-lf", server.folder / "host.pub"], text=True)
    turns = [
        ("Private key", server.folder / "right"),
        ("passphrase", ""),
        (listed.split()[1], answer),
    ]
    converse(opecd, server.settings()["url"], *turns, status=status)

    assert (server.host_key in opecd.config.read_text()) == (answer == "y")
    assert secret_files(opecd) == [".key"]


@pytest.mark.parametrize("server", ["sftp"], indirect=True)
def test_the_fingerprint_that_is_shown_serves_as_the_host_key(opecd, server):
    said = opecd.configure(server.settings() | {"host_key": "SHA256:other"})("doctor", status=1)
    fingerprint = re.search(r"it is now (SHA256:[\w+/]+)", said.output)[1]

    opecd.configure(server.settings() | {"host_key": fingerprint})("doctor")


@pytest.mark.parametrize("server", ["tus", "s3-rclone"], indirect=True)
def test_doctor_fails_a_destination_that_takes_no_bytes(opecd, server):
    with HttpProxy(server.port, lambda r: Answer(507) if r.body else r.forward()) as proxy:
        output = opecd.configure(server.settings(port=proxy.port))("doctor", status=1).output

    assert "fix: make room there" in output
    assert server.unfinished() == []


def test_doctor_tries_again_after_a_failure_that_taught_it_something(opecd):
    def examine(transport):
        if not transport.line.notes:
            transport.line.notes["learned"] = True
            raise PathFailure("trying smaller packets")
        tries.append(transport)
        raise PathFailure("it is down")

    client, tries = Client(opecd, {"url": "http://127.0.0.1/"}), []
    with pytest.raises(PathFailure, match="it is down"):
        ask(Visits(Config(opecd.state)), client.destination, client.link, examine)

    assert len(tries) == 1


def test_doctor_offers_nothing_on_another_network(opecd, server):
    with HttpProxy(server.port) as proxy:
        output = opecd.configure(server.settings(port=proxy.port) | {"networks": ["Home*"]})(
            "doctor"
        ).output

    assert "not on its networks (Home*)" in output
    assert proxy.requests == []
