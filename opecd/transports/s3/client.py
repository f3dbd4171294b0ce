"""Signed requests to one S3 bucket, and the classification of its errors."""

import hashlib
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from opecd.config.model import Destination
from opecd.config.secrets import Secret
from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
    WrongSetting,
)
from opecd.model.jobs import Notes
from opecd.net.credentials import reveal
from opecd.net.http.client import Body, HttpClient, Pair
from opecd.net.http.replies import Reply, says_full
from opecd.net.line import Line
from opecd.transports.optional import PAIR, is_absent, note_absent, pipelining
from opecd.transports.s3.sigv4 import Signer, query_string

DEFAULT_REGION = "us-east-1"
# S3 refuses at 15 minutes. HEAD has no body to say so in, so the Date header has to tell.
SKEW_S_MAX = 300.0
_TEMPORARY_CODES = (
    "BadDigest",
    "IncompleteBody",
    "InternalError",
    "RequestTimeTooSkewed",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
    "XAmzContentSHA256Mismatch",
)
_ACCESS_CODES = (
    "AuthorizationHeaderMalformed",
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "NoSuchBucket",
    "PermanentRedirect",
    "SignatureDoesNotMatch",
)
_REGION_CODES = ("AuthorizationHeaderMalformed", "PermanentRedirect")
# Garage has no codes of its own for these.
_BAD_LOGIN = re.compile("AccessDenied.*(invalid signature|no such key)", re.IGNORECASE)
_KEY_CODES = ("InvalidKey", "InvalidObjectName", "InvalidURI", "KeyTooLong")
# How Alibaba and Tencent ask for the bucket's name in the host.
_HOST_CODES = ("SecondLevelDomainForbidden", "PathStyleDomainForbidden")
# The notes on whether If-None-Match has been seen to work, by whether the upload is in parts.
HONOURS = {False: "conditional puts", True: "conditional completes"}
_BY_HOST = "bucket in host"
# Configured headers that belong on every request. Other x-amz ones describe a new object, and
# are refused elsewhere.
_ALWAYS = (
    "x-amz-expected-bucket-owner",
    "x-amz-request-payer",
    "x-amz-security-token",
    "x-amz-server-side-encryption-customer-",
)
_OF_AN_OBJECT = ("x-amz-", "content-", "cache-control", "expires")


class KeyRefused(PermanentFailure):
    """The store takes no object of this name."""


class Payload(NamedTuple):
    blocks: Callable[[], Iterable[bytes]]
    size_bytes: int
    sha256: str
    md5: bytes = b""

    @classmethod
    def of(cls, content: bytes) -> "Payload":
        md5 = hashlib.md5(content, usedforsecurity=False).digest()
        return cls(lambda: [content], len(content), hashlib.sha256(content).hexdigest(), md5)

    def body(self) -> Body | None:
        return Body(self.blocks(), self.size_bytes) if self.size_bytes else None


_NOTHING = Payload.of(b"")


def element(reply: Reply, name: str) -> str | None:
    """The text of the first element of that name."""
    root = reply.xml()
    return None if root is None else root.findtext(f".//{{*}}{name}")


def error_code(reply: Reply) -> str | None:
    """S3's error code, which even a reply with status 200 can carry."""
    return element(reply, "Code")


def failure(reply: Reply) -> TransferError:
    code = error_code(reply)
    if code is None:
        return reply.failure()
    explanation = f"{code}: {element(reply, 'Message') or 'no reason given'}".rstrip(".")
    message = f"{reply.origin} answered {reply.method} with {reply.redact(explanation)}"
    if code in _ACCESS_CODES or _BAD_LOGIN.search(explanation):
        region = reply.headers.get("x-amz-bucket-region") or element(reply, "Region")
        if code in _REGION_CODES:
            wanted = f'"{reply.redact(region)}"' if region else "the bucket's own"
            return WrongSetting(f"{message}; set region = {wanted}")
        return AccessRefused(f"{message}; check the bucket and the credentials")
    if code in _HOST_CODES:
        return WrongSetting(f'{message}; set addressing = "host"')
    if any(known in code for known in _KEY_CODES):
        return KeyRefused(message)
    if reply.status != 429 and says_full(explanation):
        return AccountFull(message)
    if reply.status < 300 or (code in _TEMPORARY_CODES and reply.status < 500):
        return TemporaryFailure(message)
    return reply.failure(explanation)


def _describes_an_object(header: str) -> bool:
    return header.startswith(_OF_AN_OBJECT) and not header.startswith(_ALWAYS)


class S3Client:
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        parts = urlsplit(destination.url)
        self.bucket = parts.netloc
        self._prefix = unquote(parts.path).strip("/")
        region = (
            destination.region
            or os.environ.get("AWS_REGION")
            or os.environ.get("AWS_DEFAULT_REGION")
            or DEFAULT_REGION
        )
        self._notes = notes
        self._addressing = destination.addressing
        if self._addressing == "auto" and self._notes.get(_BY_HOST):
            self._addressing = "host"
        self._http = HttpClient(destination, line, self._bucket_url(destination.endpoint, region))
        self._object_headers = self._http.take_headers(_describes_an_object)
        # A token in the environment belongs to the keys in the environment.
        uses_token = destination.session_token or (
            not destination.access_key_id and os.environ.get("AWS_SESSION_TOKEN")
        )
        self._signer = Signer(
            self._credential(destination.access_key_id, "AWS_ACCESS_KEY_ID"),
            self._credential(destination.secret_access_key, "AWS_SECRET_ACCESS_KEY"),
            self._credential(destination.session_token, "AWS_SESSION_TOKEN")
            if uses_token
            else None,
            region,
        )
        self._skew_s = 0.0

    def key(self, name: str) -> str:
        return f"{self._prefix}/{name}" if self._prefix else name

    def object_headers(self, ours: Mapping[str, str]) -> dict[str, str]:
        """The headers for a request that creates an object. Configured ones override ours."""
        return {**ours, **self._object_headers}

    def request(
        self,
        method: str,
        key: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        payload: Payload = _NOTHING,
        work_bytes: int = 0,
    ) -> Reply:
        def send() -> Reply:
            target, signed = self._signed(method, key, query or {}, headers or {}, payload)
            return self._http.request(method, target, signed, payload.body(), work_bytes)

        return self._adapted(send(), send)

    def put_with_head(self, key: str, headers: Mapping[str, str], payload: Payload) -> Pair:
        """Send a PUT, and pipeline a HEAD for its key if the store allows that."""
        alone = partial(self.request, "PUT", key, {}, headers, payload)
        if is_absent(self._notes, PAIR) or not self._http.may_pair:
            return Pair(alone())
        put = self._signed("PUT", key, {}, headers, payload)
        head = self._signed("HEAD", key, {}, {}, _NOTHING)
        with pipelining(self._notes):
            pair = self._http.request_pair("PUT", *put, *head, payload.body())
        if pair.dropped:
            note_absent(self._notes, PAIR)
        return pair._replace(reply=self._adapted(pair.reply, alone))

    def open(
        self, method: str, key: str, headers: Mapping[str, str]
    ) -> tuple[Reply, Iterator[bytes]]:
        """Send a request, and stream its reply's body."""
        return self._http.open(method, *self._signed(method, key, {}, headers, _NOTHING))

    def close(self) -> None:
        self._http.close()

    def _adapted(self, reply: Reply, send_again: Callable[[], Reply]) -> Reply:
        """If a request was refused for a wrong clock, sign it again by the server's time."""
        server_s = reply.date_s() if reply.status in (400, 403) else None
        if server_s and abs(server_s - time.time() - self._skew_s) > SKEW_S_MAX:
            self._skew_s = server_s - time.time()
            reply = send_again()
        if self._addressing == "auto" and error_code(reply) in _HOST_CODES:
            self._notes[_BY_HOST] = True
            raise TemporaryFailure(
                "the store wants the bucket's name in the host; changing to that"
            )
        return reply

    def _signed(
        self,
        method: str,
        key: str,
        query: Mapping[str, str],
        headers: Mapping[str, str],
        payload: Payload,
    ) -> tuple[str, dict[str, str]]:
        """The request's target and its signed headers."""
        path = f"{self._http.path.rstrip('/')}/{quote(key)}"
        fixed = self._http.fixed_headers
        amazon = {name: value for name, value in fixed.items() if name.startswith("x-amz-")}
        fields = {"host": fixed["host"], **amazon, **headers}
        signed = self._signer.sign(
            method, path, query, fields, payload.sha256, time.time() + self._skew_s
        )
        return f"{path}?{query_string(query)}" if query else path, signed

    def _bucket_url(self, endpoint: str | None, region: str) -> str:
        # Amazon's certificate covers only one level of names.
        usual = "path" if endpoint or "." in self.bucket else "host"
        endpoint = (endpoint or f"https://s3.{region}.amazonaws.com").rstrip("/")
        if urlsplit(endpoint).path.endswith(f"/{self.bucket}"):
            endpoint = endpoint.removesuffix(f"/{self.bucket}")  # some providers show it so
        if (usual if self._addressing == "auto" else self._addressing) == "path":
            return f"{endpoint}/{self.bucket}"
        if self._addressing != "auto" and urlsplit(endpoint).netloc.startswith(f"{self.bucket}."):
            return endpoint  # providers often show the address with the bucket in it
        return endpoint.replace("://", f"://{self.bucket}.", 1)

    def _credential(self, configured: Secret | None, variable: str) -> str:
        return self._http.hide(reveal(configured or Secret("env", variable)).strip())
