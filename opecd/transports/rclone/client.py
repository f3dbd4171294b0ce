"""One `rclone rcd` in a sandbox, and the calls that opecd makes to it.

A file takes several steps, and one rclone for all of them logs in and shakes hands only once.
Its control port is in the sandbox's network, where nothing but opecd can reach it.
"""

import json
import re
import socket
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from opecd.config.model import Destination
from opecd.config.rclone import place_on_this_device
from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
    Untrusted,
    UnusableSetting,
)
from opecd.net.http.replies import says_full
from opecd.net.line import Line
from opecd.net.sandbox.output import as_reason, redact
from opecd.net.sandbox.program import (
    FORWARD_PORT,
    LOOPBACK,
    PROXY_URL,
    Program,
    find_program,
    own_environment,
)
from opecd.net.sandbox.proxy import BLOCK_BYTES
from opecd.transports.rclone.config import RcloneConfig
from opecd.transports.rclone.vsftpd import ListFilter
from opecd.transports.refusals import maybe_the_name

# An alias for the destination's remote and path, which a URL can name without any escaping.
TARGET = "opecd_target:"
CONTROL_PORT = 5572
START_TICK_S = 0.02
REPLY_BYTES_MAX = 2 * 1024 * 1024
OLDEST = (1, 60)
# Before these versions, these back ends could not use a proxy.
OLDEST_FOR = {"ftp": (1, 70), "sftp": (1, 70)}

# As variables and not as flags, since an older rclone ignores a variable that it does not know.
_SETTINGS = {
    "RCLONE_CONFIG_OPECD_TARGET_TYPE": "alias",
    "RCLONE_ASK_PASSWORD": "false",
    "RCLONE_INPLACE": "true",  # opecd chooses the temporary name, so that it can tidy up
    "RCLONE_LOW_LEVEL_RETRIES": "2",  # enough to renew a token; the scheduler does the rest
    "RCLONE_BUFFER_SIZE": "0",
    "RCLONE_MULTI_THREAD_STREAMS": "0",
    "RCLONE_HTTP_PROXY": PROXY_URL,
    "RCLONE_FTP_HTTP_PROXY": PROXY_URL,
    "RCLONE_SFTP_HTTP_PROXY": PROXY_URL,
    "RCLONE_GPHOTOS_BATCH_MODE": "sync",  # or rclone would answer before Google has
    "RCLONE_SMB_HOST": LOOPBACK,  # SMB knows no proxy
    "RCLONE_SMB_PORT": str(FORWARD_PORT),
}
_HIDDEN_TOO = {"RCLONE_FTP_FORCE_LIST_HIDDEN": "true"}
_SECRET_OPTION = re.compile("pass|token|key|secret|sas_url|headers")
# rclone gives its errors only as text. The first row that fits decides.
_KINDS: tuple[tuple[type[TransferError], str], ...] = (
    (UnusableSetting, r"didn't find (section|backend)|is a file not a directory"),
    (Untrusted, r"x509:|knownhosts:"),
    (
        AccessRefused,
        r"\b(401|530)\b|unauthori[sz]ed|invalid_(grant|client)|(empty|fetch|access).token|"
        r"unable to authenticate|logon is invalid|auth\w+fail|InvalidAccessKey|SignatureDoesNot",
    ),
    (TemporaryFailure, r"\b429\b|rate.?limit|too.many"),
    (AccountFull, r"\b(507|552)\b|storageQuotaExceeded|insufficient.space|quotaLimitReached"),
    (PermanentFailure, r"\b(400|403|405|413|550|553)\b|(permission|access)( is)? ?denied|invalid"),
)
# An address or a size can hold the same digits as a status, and a URL any word.
_NOT_A_CAUSE = re.compile(r"\w+://\S+|\d+([.:]\d+)+")


class RcloneClient:
    def __init__(self, destination: Destination, line: Line, asks_for_hidden: bool) -> None:
        """`asks_for_hidden` makes FTP list with `-a`. rclone then looks up every file by listing."""
        self.back_ends: set[str] = set()  # of the remote, and of those that it wraps
        self._settings = _SETTINGS | (_HIDDEN_TOO if asks_for_hidden else {})
        self._destination = destination
        self._remote = destination.url.removeprefix("rclone:")
        self._version = ""
        self._config = RcloneConfig(destination)
        command = ["rclone", "rcd", f"--rc-addr={LOOPBACK}:{CONTROL_PORT}"]
        self.program = Program(
            [*command, "--rc-no-auth", "--rc-serve"], line, destination.timeout_s
        )
        self._list_filter = ListFilter()
        self.program.proxy.edit = self._list_filter.edit

    def start(self) -> None:
        own = own_environment(self._destination)
        if not find_program("rclone", own):
            raise UnusableSetting("rclone is not installed, or not in opecd's PATH; install it")
        place = {
            "RCLONE_CONFIG": str(self._config.path),
            "RCLONE_CONFIG_OPECD_TARGET_REMOTE": self._remote,
        }
        self.program.hide(*own.values())
        self.program.start(self._settings | own | place)
        self.program.wait_until(self._listens, START_TICK_S)
        self._version = self.call("core/version")["version"]
        self._require(OLDEST, "opecd")
        remotes = self.call("config/dump")
        if local := place_on_this_device(self._remote, remotes, own):
            raise UnusableSetting(
                f"the rclone remote keeps files on this device ({local}), where a disk that is not "
                "mounted would lose them; use a remote that is on a server"
            )
        self._adapt_to(remotes)

    def close(self) -> None:
        self.program.close()
        self._config.close()

    def call(self, method: str, **arguments: object) -> dict[str, Any]:
        return self._outcome(method, arguments, *self._post(method, arguments))

    def has_folder(self, name: str) -> bool:
        """Lists that folder itself. `operations/stat` would list the one that holds it."""
        method, options = "operations/list", {"dirsOnly": True, "noModTime": True}
        arguments: dict[str, object] = {"fs": TARGET, "remote": name, "opt": options}
        status, content = self._post(method, arguments)
        if status not in (200, 404):
            self._outcome(method, arguments, status, content)
        return status == 200

    def _post(self, method: str, arguments: dict[str, object]) -> tuple[int, bytes]:
        self._turn_to(_names_in(arguments))
        body = json.dumps(arguments).encode()
        fields = f"Content-Type: application/json\r\nContent-Length: {len(body)}"
        try:
            return self._exchange(f"POST /{method}", fields, body)
        finally:
            self._config.keep_changes()

    def _outcome(
        self, method: str, arguments: dict[str, object], status: int, content: bytes
    ) -> dict[str, Any]:
        try:
            reply = dict(json.loads(content) or {})
        except ValueError:
            raise self.program.failure(f"gave no answer to {method}") from None
        if status != 200:
            raise self._failure(str(reply.get("error")), _names_in(arguments))
        return reply

    def read(self, name: str, offset: int, length: int) -> list[bytes] | None:
        """None if the remote does not show these bytes."""
        self._turn_to([name])
        wanted = f"Range: bytes={offset}-{offset + length - 1}"
        status, content = self._exchange(f"GET /{quote(f'[{TARGET}]/{name}')}", wanted)
        broken = self.program.proxy.failure and status != 206
        if broken or (status == 206 and len(content) < length):
            raise self.program.with_cause(TemporaryFailure("rclone could not read the file back"))
        return [content] if status == 206 else None

    def _turn_to(self, names: list[str]) -> None:
        # Other back ends, such as crypt, give files names on the server that we do not know.
        if self.back_ends - {"alias"} == {"ftp"}:
            self._list_filter.narrow_to(self._remote.partition(":")[2], *names)

    def _listens(self) -> bool:
        if self.program.has_ended:
            raise self.program.failure("did not start", UnusableSetting)
        with suppress(OSError), self._connect():
            return True
        return False

    def _connect(self) -> socket.socket:
        with self.program.sandbox.open_socket() as sock:
            sock.connect((LOOPBACK, CONTROL_PORT))
            return sock.dup()

    def _exchange(self, request: str, fields: str, body: bytes = b"") -> tuple[int, bytes]:
        """In HTTP/1.0, where a reply is all that comes until the connection closes."""
        self.program.proxy.forget_failures()  # earlier ones concern connections that were idle
        reply = bytearray()
        with suppress(OSError), self._connect() as sock:
            head = f"{request} HTTP/1.0\r\nHost: {LOOPBACK}:{CONTROL_PORT}\r\n{fields}\r\n\r\n"
            sock.sendall(head.encode() + body, socket.MSG_NOSIGNAL)
            while len(reply) < REPLY_BYTES_MAX:
                self.program.wait_for(sock)
                if not (block := sock.recv(BLOCK_BYTES)):
                    break
                reply += block
        if not (status := re.match(rb"HTTP/1\.[01] (\d{3})", reply)):
            raise self.program.failure("stopped answering")
        return int(status[1]), bytes(reply.partition(b"\r\n\r\n")[2])

    def _adapt_to(self, remotes: dict[str, dict[str, str]]) -> None:
        """Follow remotes such as crypt and alias down to the one that has a server."""
        name = self._remote.partition(":")[0]
        while options := remotes.pop(name, None):
            for option, value in options.items():
                if _SECRET_OPTION.search(option):
                    self.program.hide(value, *re.findall(r'_token": ?"([^"]+)', value))
            self.back_ends.add(kind := options.get("type", ""))
            self._require(OLDEST_FOR.get(kind, OLDEST), f"its {kind} back end")
            if kind == "smb":
                port = options.get("port", "")
                self.program.forward_to(
                    (options.get("host", ""), int(port) if port.isdecimal() else 445)
                )
            name = options.get("remote", "").partition(":")[0]

    def _require(self, oldest: tuple[int, int], purpose: str) -> None:
        if tuple(map(int, re.findall(r"\d+", self._version)[:2])) < oldest:
            raise UnusableSetting(
                f"rclone {self._version} is too old for {purpose}; "
                f"install {oldest[0]}.{oldest[1]} or later"
            )

    def _failure(self, error: str, names: list[str]) -> TransferError:
        message = f"rclone: {as_reason(redact(error, self.program.secrets))}"
        error = _NOT_A_CAUSE.sub("", error)
        for name in filter(None, names):  # a file may well be called 401.jpg
            error = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "", error)
        fitting = (kind for kind, pattern in _KINDS if re.search(pattern, error, re.IGNORECASE))
        kind = next(fitting, AccountFull if says_full(error) else TemporaryFailure)
        if "didn't find backend" in error:
            message = f"rclone {self._version} is too old for this back end, or lacks it: {message}"
        elif kind is AccessRefused:
            message += "; check the credentials with `rclone config`"
        if self.program.proxy.failure:
            return self.program.with_cause(kind(message))
        return maybe_the_name(kind(message))


def _names_in(arguments: dict[str, object]) -> list[str]:
    return [str(value) for key, value in arguments.items() if key.endswith("emote")]
