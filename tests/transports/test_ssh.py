"""SFTP over the system's ssh: each kind of login, what a refusal costs, and where secrets go."""

import os
import re
import socket
import struct
import subprocess
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    PermanentFailure,
    TemporaryFailure,
    Untrusted,
)
from opecd.net.http.replies import says_full
from opecd.transports.sftp import sessions
from opecd.transports.sftp.protocol import Answer, Packet, StatusCode, string
from tests.support.attempts import Client
from tests.support.basics import content, eventually, need_root, program
from tests.support.proxies import TcpProxy, scripted
from tests.support.servers import SECRET, USER, Sshd

slow = pytest.mark.slow
BOTH = "AuthenticationMethods=publickey,password"
PASSWORD_FIRST = "AuthenticationMethods=password,publickey"
KEY_AND_PAM = "AuthenticationMethods=publickey,keyboard-interactive"
PASSWORDS = "PasswordAuthentication=yes"
PAM = ("UsePAM=yes", "KbdInteractiveAuthentication=yes")


class Host(Sshd):
    """sshd with accounts of its own, so that it can check a password."""

    def __init__(self, folder, *options, user=USER):
        need_root()
        super().__init__(folder / "server")
        self.user, self._options = user, ("LogLevel=VERBOSE", *options)
        self._make_keys()
        hashing = [program("openssl", "openssl"), "passwd", "-1", SECRET]
        hashed = subprocess.check_output(hashing, text=True).strip()
        accounts = f"{user}:x:0:0::/:/bin/sh\n{Path('/etc/passwd').read_text()}"
        (self.folder / "passwd").write_text(accounts)
        (self.folder / "shadow").write_text(f"{user}:{hashed}:19000:0:99999:7:::\n")
        script = 'for f in passwd shadow; do mount --bind "$0/$f" /etc/$f; done; exec "$@"'
        self.prefix = ["unshare", "--mount", "sh", "-ec", script, str(self.folder)]

    def command(self):
        options = ("PermitRootLogin=yes", *self._options)
        return [*super().command(), *(f"-o{option}" for option in options)]

    def client(self, opecd, key=None, **keys):
        settings = {"url": f"sftp://{self.authority()}{self.root}", "user": self.user}
        settings |= {} if "known_hosts" in keys else {"host_key": self.host_key}
        settings |= {"private_key": {"file": str(self.folder / key)}} if key else {}
        return Client(opecd, settings | keys)

    def keygen(self, *words):
        subprocess.run(["ssh-keygen", "-q", *words], cwd=self.folder, check=True)

    def lock(self, key, passphrase, *options):
        (self.folder / key).chmod(0o600)
        self.keygen("-p", "-a", "1", "-N", passphrase, "-f", key, *options)

    def failures(self):
        """The methods of the attempts that failed, once every connection has ended."""
        eventually(lambda: not psutil.Process(self.process.pid).children(), every_s=0.01)
        log = (self.folder / "server.log").read_text()
        return [method for method in re.findall(r"^Failed (\S+)", log, re.M) if method != "none"]


@pytest.fixture
def without_ssh(monkeypatch):
    monkeypatch.setattr(sessions, "find_openssh", lambda: None)


@pytest.mark.parametrize(
    ("options", "key", "password", "passphrase"),
    [
        ([BOTH, PASSWORDS], "right", SECRET, None),
        pytest.param([BOTH, PASSWORDS], "right", SECRET, SECRET, marks=slow),
        pytest.param([PASSWORD_FIRST, PASSWORDS], "right", SECRET, None, marks=slow),
        pytest.param([KEY_AND_PAM, *PAM], "right", SECRET, None, marks=slow),
        pytest.param(PAM, None, SECRET, None, marks=slow),
        ([], "right", "it's $(a) \"phrase\" é", "it's $(a) \"phrase\" é"),
    ],
)  # fmt: skip
def test_a_login_succeeds_with_no_failed_attempt(opecd, folder, options, key, password, passphrase):
    with Host(folder, *options) as host:
        if passphrase:
            host.lock(key, passphrase)
        host.client(opecd, key, password=password).send("clip", b"x")

        assert host.stored() == [("clip", b"x")]
        assert host.failures() == []


@pytest.mark.parametrize(
    ("options", "key", "password", "failures", "says"),
    [
        ([PASSWORDS], "wrong", SECRET, ["publickey"], "refused camera"),
        ([PASSWORDS], None, "wrong", ["password"], "refused camera"),
        pytest.param([PASSWORDS, *PAM], None, "wrong", ["password"], "refused camera", marks=slow),
        pytest.param([BOTH, PASSWORDS], "right", "wrong", ["password"], "both private_key and", marks=slow),
        ([BOTH, PASSWORDS], "right", None, [], "both private_key and"),
        pytest.param(["MaxAuthTries=1"], "wrong", None, ["publickey"], "refused camera", marks=slow),
    ],
)  # fmt: skip
def test_a_refusal_costs_at_most_one_failed_attempt(
    opecd, folder, options, key, password, failures, says
):
    with Host(folder, *options) as host:
        with pytest.raises(AccessRefused, match=says):
            host.client(opecd, key, **({"password": password} if password else {})).send("a", b"x")

        assert host.failures() == failures


def test_a_key_signs_without_first_asking_whether_it_is_taken(opecd, folder):
    with Host(folder) as host:
        host.client(opecd, "right").send("clip", b"x")

        assert host.failures() == []
        log = (host.folder / "server.log").read_text()
    assert "Accepted publickey" in log
    assert "Postponed publickey" not in log


@slow
@pytest.mark.parametrize("locked", [False, True])
def test_a_refused_rsa_key_gets_advice(opecd, folder, locked):
    with Host(folder) as host:
        host.keygen("-t", "rsa", "-b", "2048", "-a", "1", "-N", SECRET * locked, "-f", "rsa")
        with pytest.raises(AccessRefused, match="use an Ed25519 key"):
            host.client(opecd, "rsa", password=SECRET).send("clip", b"x")


@pytest.mark.parametrize("form", ["RFC4716", pytest.param("PEM", marks=slow)])
@pytest.mark.parametrize("password", [{"password": "wrong"}, pytest.param({}, marks=slow)])
def test_a_key_that_cannot_be_unlocked_is_named(opecd, folder, form, password):
    with Host(folder, PASSWORDS) as host:
        host.keygen("-t", "ecdsa", "-a", "1", "-m", form, "-N", "passphrase", "-f", "locked")
        (host.folder / "locked.pub").replace(host.folder / "right.pub")
        with pytest.raises(AccessRefused, match="no usable key"):
            host.client(opecd, "locked", **password).send("clip", b"x")

        assert host.failures() == []


@slow
def test_a_file_that_is_no_key_is_named(opecd, folder):
    with Host(folder) as host, pytest.raises(AccessRefused, match="no usable key"):
        host.client(opecd, "right.pub").send("clip", b"x")


def test_a_passphrase_is_not_sent_to_a_server_that_takes_only_passwords(opecd, folder):
    with Host(folder, PASSWORDS, "PubkeyAuthentication=no") as host:
        host.lock("right", "passphrase")
        with pytest.raises(AccessRefused):
            host.client(opecd, "right", password="passphrase").send("clip", b"x")

        assert host.failures() == []


def test_a_certificate_beside_the_key_is_used_until_it_expires(opecd, folder):
    with Host(folder, f"TrustedUserCAKeys={folder}/server/authority.pub") as host:
        host.keygen("-t", "ed25519", "-N", "", "-f", "authority")
        host.keygen("-s", "authority", "-I", "device", "-n", USER, "wrong.pub")
        host.client(opecd, "wrong").send("clip", b"x")
        assert (host.stored(), host.failures()) == ([("clip", b"x")], [])

        for key in ("wrong.pub", "right.pub"):
            host.keygen("-s", "authority", "-I", "device", "-n", USER, "-V", "-2d:-1d", key)
        with pytest.raises(AccessRefused, match="whether the certificate has expired"):
            host.client(opecd, "wrong").send("other", b"x")
        assert host.client(opecd, "right").send("other", b"x")  # the key alone is still good


@pytest.mark.parametrize("name", ["127.0.0.1", pytest.param("another.example", marks=slow)])
def test_a_host_certificate_is_checked_against_its_authority(opecd, folder, name):
    host = Host(folder, f"HostCertificate={folder}/server/host-cert.pub")
    host.keygen("-s", "wrong", "-h", "-I", "nas", "-n", name, "host.pub")
    (folder / "known").write_text(f"@cert-authority * {(host.folder / 'wrong.pub').read_text()}")
    with host:
        client = host.client(opecd, "right", known_hosts=folder / "known")
        if name == host.host:
            assert client.send("clip", b"x")
        else:
            with pytest.raises(Untrusted, match="names another host"):
                client.send("clip", b"x")
        with client.transport() as transport:
            offered = transport.host_key()

        assert offered.text == host.host_key
        assert host.client(opecd, "right", host_key=offered.fingerprint).send("pinned", b"x")


@slow
@pytest.mark.parametrize(
    "options",
    [
        ["KexAlgorithms=diffie-hellman-group-exchange-sha256", "Ciphers=aes256-ctr"],
        ["KexAlgorithms=ecdh-sha2-nistp256", "RekeyLimit=100K", "Banner=/etc/passwd"],
    ],
)
def test_a_fingerprint_serves_whatever_the_key_exchange(opecd, folder, options):
    with Host(folder, *options) as host:
        listed = subprocess.check_output(["ssh-keygen", "-lf", host.folder / "host.pub"], text=True)
        host.client(opecd, "right", host_key=listed.split()[1]).send("clip", content(3_000_000))

        assert host.stored() == [("clip", content(3_000_000))]


@pytest.fixture(params=["ssh", pytest.param("paramiko", marks=slow)])
def either_client(request):
    if request.param == "paramiko":
        request.getfixturevalue("without_ssh")


@pytest.mark.parametrize("pinned", ["rsa", pytest.param("ecdsa", marks=slow)])
def test_the_fingerprint_of_any_of_the_servers_keys_serves(opecd, folder, either_client, pinned):
    host = Host(folder, *(f"HostKey={folder}/server/{kind}" for kind in ("rsa", "ecdsa")))
    host.keygen(*Host.RSA, "-N", "", "-f", "rsa")
    host.keygen("-t", "ecdsa", "-b", "384", "-N", "", "-f", "ecdsa")
    listed = subprocess.check_output(["ssh-keygen", "-lf", host.folder / pinned], text=True)
    with host, TcpProxy(host.port) as proxy:
        url = f"sftp://127.0.0.1:{proxy.port}{host.root}"
        client = host.client(opecd, "right", url=url, host_key=listed.split()[1])
        client.send("first", b"x")
        proxy.connections = 0
        client.send("second", b"x")
        with client.transport() as transport:
            assert transport.host_key().known
            assert transport.sha256("first", 1)
        assert proxy.connections == 3  # one each, now that the key's kind is known

        with pytest.raises(Untrusted, match="has changed"):
            host.client(opecd, "right", host_key="SHA256:other").send("third", b"x")
        assert (host.stored(), host.failures()) == ([("first", b"x"), ("second", b"x")], [])


@pytest.mark.parametrize(
    ("kind", "passphrase"),
    [
        (Sshd.RSA, ""),
        pytest.param(Sshd.RSA, "passphrase", marks=slow),
        pytest.param(("-t", "ecdsa", "-m", "PEM"), "", marks=slow),
        pytest.param(("-t", "ed25519"), "", marks=slow),
    ],
)
def test_a_certificate_serves_with_any_form_of_key(opecd, folder, either_client, kind, passphrase):
    with Host(folder, f"TrustedUserCAKeys={folder}/server/wrong.pub") as host:
        host.keygen(*kind, "-N", passphrase, "-f", "device")
        host.keygen("-s", "wrong", "-I", "device", "-n", USER, "device.pub")
        client = host.client(opecd, "device", **({"password": passphrase} if passphrase else {}))
        client.send("clip", b"x")
        assert (host.stored(), host.failures()) == ([("clip", b"x")], [])

        host.keygen("-s", "wrong", "-I", "device", "-n", USER, "-V", "-2d:-1d", "device.pub")
        (host.folder / "device.pub").replace(host.folder / "right.pub")
        assert client.send("other", b"x")  # the key alone is still good


@pytest.mark.parametrize(
    ("said", "kind"),
    [
        ("failure: denying write due to space limit", AccountFull),  # SFTPGo's words
        ("/clips/space limit: input/output error", TemporaryFailure),
    ],
)
def test_a_full_account_is_told_by_the_servers_words(said, kind):
    status = struct.pack(">BII", Packet.STATUS, 1, StatusCode.FAILURE) + string(said)

    assert type(Answer(status).failure("write the file")) is kind


def test_the_words_of_sftpgo_mean_the_same_by_webdav_and_rclone():
    assert says_full("denying write due to space limit")


def test_a_user_name_stays_text(opecd, folder):
    with Host(folder, user='o\'b -v "%h" $(x) a\\b') as host:
        assert host.client(opecd, "right").send("clip", b"x")


def test_ssh_has_no_network_and_no_secret_and_ends_with_the_transport(opecd, folder):
    with Host(folder, BOTH, PASSWORDS) as host:
        before = set(psutil.Process().children())
        with host.client(opecd, "right", password=SECRET).transport() as transport:
            transport.check_access()
            (ssh,) = set(psutil.Process().children()) - before

            assert ssh.net_connections("inet") == []
            assert SECRET not in str([ssh.cmdline(), ssh.environ()])
            assert not [name for name in _open_files() if "memfd:ssh" in name]
        assert not ssh.is_running()


def _open_files():
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            yield os.readlink(f"/proc/self/fd/{descriptor}")


@slow
def test_the_configuration_of_ssh_is_not_read(opecd, folder):
    (folder / "ssh_config").write_text("Host *\n  RemoteCommand false\n  NoSuchSetting yes\n")
    with Host(folder) as host:
        host.client(opecd, "right")
        script = 'mount --bind "$0" /etc/ssh/ssh_config; exec "$@"'
        opecd.prefix = ["unshare", "--mount", "sh", "-ec", script, folder / "ssh_config"]

        assert "accepts us" in opecd.spawn("doctor")


@slow
def test_a_connection_that_was_dropped_while_idle_is_made_anew(opecd, folder):
    with Host(folder, "ClientAliveInterval=1", "ClientAliveCountMax=1") as host:
        client = host.client(opecd, "right")
        with client.transport() as transport:
            transport.check_access()
            host.failures()  # which waits for the server to give up
            time.sleep(0.1)
            list(transport.send(client.upload("clip", b"x").job()))

        assert host.stored() == [("clip", b"x")]


@slow
def test_a_server_that_sends_only_keepalives_has_stalled(opecd, folder):
    with Host(folder, "ClientAliveInterval=1", "ForceCommand=cat >/dev/null") as host:
        client = host.client(opecd, "right", timeout="3s")
        with pytest.raises(TemporaryFailure, match="stalled for 3"):
            client.send("clip", b"x")


def test_progress_does_not_run_ahead_of_the_wire(opecd, folder):
    with Host(folder) as host:
        client = host.client(opecd, "right")
        client.link = replace(client.link, metered=True, max_rate=2_000_000)
        job = client.upload("clip", content(1_500_000)).job()
        with client.transport() as transport:
            leads = [job.streamed_bytes - client.meter.wire_bytes for _ in transport.send(job)]

        assert max(leads) < 150_000


@slow
def test_a_server_without_sftp_is_named(opecd, folder):
    class Bare(Host):
        def command(self):
            command, config = super().command(), self.folder / "sshd_config"
            config.write_text(config.read_text().replace("Subsystem", "#"))
            return command

    with Bare(folder) as host, pytest.raises(PermanentFailure, match="offers no SFTP"):
        host.client(opecd, "right").send("clip", b"x")


@slow
@pytest.mark.parametrize("sent_bytes", [1, 1500, 2200, 2700])
def test_a_cut_during_the_login_is_not_taken_for_a_refusal(opecd, folder, sent_bytes):
    with Host(folder) as host, TcpProxy(host.port) as proxy:
        proxy.trip_at = sent_bytes
        client = host.client(opecd, "right", url=f"sftp://127.0.0.1:{proxy.port}{host.root}")
        with pytest.raises(TemporaryFailure):
            client.send("clip", content(10_000))


def test_a_server_that_hangs_up_during_the_login_is_named_by_its_own_port(opecd, folder):
    def greet_and_hang_up(peer):
        peer.sendall(b"SSH-2.0-test\r\n")
        peer.shutdown(socket.SHUT_WR)
        while peer.recv(4096):
            pass

    with scripted(greet_and_hang_up) as port:
        client = Host(folder).client(opecd, "right", url=f"sftp://127.0.0.1:{port}/clips")
        with pytest.raises(TemporaryFailure, match=f":{port} broke: it was closed$"):
            client.send("clip", b"x")


@pytest.mark.parametrize("key", ["right", pytest.param(None, marks=slow)])
def test_without_ssh_paramiko_checks_the_host_and_resumes(opecd, folder, without_ssh, key):
    data = content(1_000_000)
    with Host(folder, PASSWORDS) as host:
        with pytest.raises(Untrusted, match="has changed"):
            host.client(opecd, key, password=SECRET, host_key="SHA256:other").send("clip", data)
        with pytest.raises(AccessRefused, match="refused camera"):
            host.client(opecd, key and "wrong", password="wrong").send("clip", data)
        upload = host.client(opecd, key, password=SECRET).upload("clip", data)
        upload.stop_after(500_000)
        upload.attempt()

        assert host.stored() == [("clip", data)]
        assert len(host.failures()) == 1
