"""The proofs for an only copy, against real servers."""

from contextlib import ExitStack

import pytest

from opecd.model.failures import TemporaryFailure
from opecd.transports.proof import (
    Discovery,
    Proof,
    prove,
    read_back,
    remove_damaged_copy,
    replacing,
)
from opecd.transports.sftp import sessions
from tests.support.attempts import Client, hashes, watched_requests
from tests.support.basics import content
from tests.support.every_server import on
from tests.support.proxies import HttpProxy
from tests.support.servers import Sshd

MIB = 2**20
CLIP = content(5 * MIB)


def result_of(steps):
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value


def deliver(client, name, data, meanwhile=lambda: None):
    job = client.upload(name, data).job()
    with client.transport() as transport:
        stored_as = result_of(transport.send(job))
        meanwhile()
        return result_of(prove(transport, job, stored_as))


def discovery(client, data, offset=0):
    with client.transport() as transport:
        return result_of(read_back(transport, client.upload("clip", data).job(), "clip", offset))


def with_wrong_byte(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1 :]


@pytest.fixture(params=["openssh", "paramiko"])
def sshd(request, folder, monkeypatch):
    if request.param == "paramiko":
        monkeypatch.setattr(sessions, "find_openssh", lambda: None)
    with ExitStack() as stack:

        def start(options=""):
            server = Sshd(folder / "sshd")
            server.options = options
            return stack.enter_context(server)

        yield start


def test_an_ssh_account_with_a_shell_hashes_the_file_whatever_its_name(opecd, sshd):
    server, name = sshd(), "-a 'b' \"c\" $HOME `d` \\e; é "
    client = Client(opecd, server.settings())
    assert deliver(client, name, CLIP[:MIB]) is Proof.CHECKSUM
    spoiled = with_wrong_byte(CLIP[:MIB], 300_000)
    with pytest.raises(TemporaryFailure, match="other bytes"):
        deliver(client, "clip", CLIP[:MIB], lambda: server.plant("clip", spoiled))


@pytest.mark.parametrize("program", ["internal-sftp", "/usr/lib/openssh/sftp-server"])
def test_an_account_for_sftp_only_is_asked_once(opecd, sshd, program):
    server = sshd(f"ForceCommand {program}")
    client = Client(opecd, server.settings())
    assert [deliver(client, name, CLIP[:MIB]) for name in ("clip", "next")] == [Proof.SAMPLES] * 2
    assert (server.folder / "server.log").read_text().count("Accepted publickey") == 3


@on("s3-rclone")
def test_a_store_that_checks_what_it_takes_needs_no_reading(opecd, server):
    assert deliver(Client(opecd, server.settings()), "clip", CLIP[:MIB]) is Proof.CHECKSUM


@on("put")
def test_a_write_only_server_is_never_read(opecd, server):
    client = Client(opecd, server.settings() | {"write_only": True})
    with watched_requests() as requests:
        assert deliver(client, "clip", CLIP[:MIB]) is Proof.ACKNOWLEDGED
    assert requests == ["PUT"]


@pytest.mark.parametrize(
    ("size", "metered", "proof", "reads"),
    [
        (2000, False, Proof.READ_WHOLE, 1),
        (2000, True, Proof.ACKNOWLEDGED, 0),
        (len(CLIP), True, Proof.SAMPLES, 12),
    ],
)
def test_what_the_proof_costs_on_arrival(opecd, server, size, metered, proof, reads):
    client = Client(opecd, server.settings(), metered)
    with watched_requests() as requests:
        assert deliver(client, "clip", CLIP[:size], requests.clear) is proof
    assert requests == ["GET"] * reads


@on("webdav", "put", "sftp")
def test_what_reading_back_finds(opecd, server):
    client = Client(opecd, server.settings())
    assert discovery(client, CLIP) is Discovery.GONE
    for stored, expected in (
        (CLIP, Discovery.INTACT),
        (with_wrong_byte(CLIP, 4_500_000), Discovery.DAMAGED),
        (CLIP[:MIB], Discovery.DAMAGED),
        (content(MIB, "other"), Discovery.REPLACED),
    ):
        server.plant("clip", stored)
        assert discovery(client, CLIP, offset=MIB) is expected


def test_a_server_that_ignores_ranges_is_read_from_the_start(opecd, server):
    def meddle(request):
        request.headers.pop("range", None)
        return request.forward()

    with HttpProxy(server.port, meddle) as proxy:
        client = Client(opecd, server.settings(port=proxy.port))
        assert deliver(client, "clip", CLIP) is Proof.SAMPLES
        server.plant("clip", with_wrong_byte(CLIP, 4_500_000))
        assert discovery(client, CLIP, offset=MIB) is Discovery.DAMAGED


@on("webdav", "put", "sftp")
def test_only_our_own_damaged_copy_is_removed(opecd, server):
    client, ours = Client(opecd, server.settings()), CLIP[:MIB]
    theirs = ours[:4096] + content(MIB - 4096, "other")
    server.plant("holed", ours[:1000] + bytes(MIB // 2) + ours[1000 + MIB // 2 :])
    server.plant("theirs", theirs)
    for name in ("holed", "theirs"):
        job = client.upload(name, ours).job()
        job.resume = replacing(name)
        with client.transport() as transport:
            steps = remove_damaged_copy(transport, job)
            assert next(steps).durable
            assert (server.root / name).exists()
            result_of(steps)
    assert hashes(server.stored()) == hashes([("theirs", theirs)])
