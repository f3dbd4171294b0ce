"""Starting OpenSSH's client so that it has no network, no configuration and no secret on a disk.

ssh is given one end of a socket pair in place of a TCP connection. All that it knows comes from
files in memory, which it opens by their names under /proc.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from opecd.files import memory_file
from opecd.transports.sftp.host_keys import CERTIFICATE_SUFFIX
from opecd.transports.sftp.login import Login

# The first version in which a quoted setting can hold any character.
VERSION_MIN = (8, 7)
_ASKPASS = Path(__file__).with_name("askpass.sh")
# ssh closes all that it inherits but its standard streams. So its socket waits in a message on
# its standard error, and this ProxyCommand passes the message on.
_PASS_SOCKET = """from _socket import socket
byte, rights, _, _ = socket(fileno=2).recvmsg(1, 64)
socket(fileno=1).sendmsg([byte], rights)"""
_FIXED_SETTINGS = """
ProxyCommand "$OPECD_PYTHON" -I -S -c "$OPECD_PASS_SOCKET"
ProxyUseFdpass yes
LogLevel DEBUG1
StrictHostKeyChecking yes
GlobalKnownHostsFile /dev/null
CheckHostIP no
UpdateHostKeys no
IdentitiesOnly yes
IdentityAgent none
NumberOfPasswordPrompts 1
EscapeChar none
"""


class OpenSsh(NamedTuple):
    path: str
    version: tuple[int, int]


@cache
def find_openssh() -> OpenSsh | None:
    """None if there is no `ssh`, or if it is too old or another program, such as Dropbear's."""
    if not (path := shutil.which("ssh")):
        return None
    try:
        said = subprocess.run([path, "-V"], stdin=subprocess.DEVNULL, capture_output=True).stderr
    except OSError:
        return None
    found = re.search(rb"OpenSSH_(\d+)\.(\d+)", said)
    version = (int(found[1]), int(found[2])) if found else (0, 0)
    return OpenSsh(path, version) if version >= VERSION_MIN else None


class SshProcess:
    """`plain` carries SFTP, `cipher` what is for the network, and `log` ssh's messages."""

    def __init__(
        self,
        host: str,
        port: int,
        known_hosts: str,
        algorithms: Sequence[str],
        login: Login,
        command: str = "",
    ) -> None:
        """With a `command`, `plain` carries its input and output instead."""
        request = ["--", host, command] if command else ["-s", "--", host, "sftp"]
        program = find_openssh()
        assert program
        with ExitStack() as ours, ExitStack() as theirs:
            pairs = [socket.socketpair() for _ in range(3)]
            for near, far in pairs:
                ours.enter_context(near).setblocking(False)
                theirs.enter_context(far)
            (self.plain, streams), (self.cipher, network), (self.log, errors) = pairs
            socket.send_fds(self.log, [b"\0"], [network.fileno()])

            self._files = files = _SharedFiles()
            ours.callback(files.close)
            files.write("known_hosts", known_hosts)
            self._late_key = login.key
            if login.certificate:  # ssh pairs it with the key as it starts
                self.hand_over_key()
            # A key in PEM has no public half by which ssh could pair it with its certificate.
            # ssh then looks for the private key in the certificate's own file.
            files.write("certificate", f"{login.certificate}\n{login.key}\n")
            files.write("password", f"{login.password}\n")
            files.write("config", _settings(program, files, known_hosts, algorithms, login))
            self._process = subprocess.Popen(
                [program.path, "-F", files.path("config"), f"-p{port}", *request],
                stdin=streams.fileno(),
                stdout=streams.fileno(),
                stderr=errors.fileno(),
                env={
                    "PATH": os.environ.get("PATH", os.defpath),
                    "SSH_ASKPASS": str(_ASKPASS),
                    "SSH_ASKPASS_REQUIRE": "force",
                    "OPECD_PASSWORD_FILE": files.path("password"),
                    "OPECD_PYTHON": sys.executable,
                    "OPECD_PASS_SOCKET": _PASS_SOCKET,
                },
                start_new_session=True,
            )
            self._resources = ours.pop_all()

    def hand_over_key(self) -> None:
        """Call once ssh has greeted the server.

        With a key that ssh could read as it started, it would first ask whether the server takes
        that key. With a later one it signs at once, which saves a round trip.
        """
        if key := self._late_key:
            self._files.write("key", f"{key}\n")
            self._late_key = ""

    def trust(self, host_key: str) -> None:
        """Add a key to known_hosts. ssh reads that file only when it checks the server's key."""
        self._files.write("known_hosts", f"* {host_key}\n")

    def new_messages(self) -> str:
        data = b""
        with suppress(OSError):
            while more := self.log.recv(4096):
                data += more
        return data.decode(errors="replace")

    def forget_secrets(self) -> None:
        """Close the files that hold the credentials. Call this once ssh has logged in."""
        self._files.close()

    def close(self) -> None:
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        self._resources.close()


class _SharedFiles:
    """Files in memory, held open by a small process that ends when we close them or die.

    ssh could not open our own descriptors: the service has a capability that its children lack,
    and so the kernel keeps them out of its folder in /proc.
    """

    _NAMES = ("config", "known_hosts", "key", "certificate", "password")

    def __init__(self) -> None:
        self._descriptors: dict[str, int] = {}
        with ExitStack() as stack:
            for name in self._NAMES:
                self._descriptors[name] = descriptor = memory_file(f"ssh-{name}")
                stack.callback(os.close, descriptor)
                os.fchmod(descriptor, 0o600)
            self._holder = subprocess.Popen(
                ["/bin/sh", "-c", "read line"],
                stdin=subprocess.PIPE,
                pass_fds=list(self._descriptors.values()),
                env={},
                start_new_session=True,
            )
            stack.enter_context(self._holder)
            self.close = stack.pop_all().close

    def path(self, name: str) -> str:
        return f"/proc/{self._holder.pid}/fd/{self._descriptors[name]}"

    def write(self, name: str, text: str) -> None:
        """Append text to the named file."""
        with open(self._descriptors[name], "wb", closefd=False) as file:
            file.write(text.encode(errors="surrogateescape"))


@cache
def _has_aes_instructions() -> bool:
    """Whether the processor speeds up AES. Raspberry Pis before the 5 do not."""
    with suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        features = (line for line in lines if line.startswith(("flags", "Features")))
        return "aes" in next(features, "").split()
    return True


def _settings(
    program: OpenSsh, files: _SharedFiles, known_hosts: str, algorithms: Sequence[str], login: Login
) -> str:
    """The text of ssh's configuration. With `-F`, ssh reads no other."""
    user = re.sub(r'["\\]', r"\\\g<0>", login.user)
    if program.version >= (10, 0):  # which began to expand tokens here
        user = user.replace("%", "%%")
    # The default from 9.0 to 9.8, sntrup761, costs more than all the rest of a login.
    exchanges = "curve25519-sha256,curve25519-sha256@libssh.org"
    if program.version >= (9, 9):
        exchanges = f"mlkem768x25519-sha256,{exchanges}"
    lines = [
        f'User "{user}"',
        f"PreferredAuthentications {','.join(login.methods)}",
        f"UserKnownHostsFile {files.path('known_hosts')}",
        f"IdentityFile {files.path('key') if login.key else 'none'}",
        f"KexAlgorithms ^{exchanges}",
    ]
    if login.certificate:
        lines.append(f"CertificateFile {files.path('certificate')}")
    if algorithms:
        lines.append(f"HostKeyAlgorithms {','.join(algorithms)}")
    elif "@cert-authority" not in known_hosts:
        lines.append(f"HostKeyAlgorithms -*{CERTIFICATE_SUFFIX}")
    if _has_aes_instructions():  # otherwise the default, ChaCha20, is the cheapest
        lines.append("Ciphers ^aes128-gcm@openssh.com,aes256-gcm@openssh.com,aes128-ctr")
    return _FIXED_SETTINGS + "".join(f"{line}\n" for line in lines)
