"""An HTTP reply, and what kind of failure it is when it is not the one we wanted."""

import json
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from urllib.parse import unquote, urljoin, urlsplit
from xml.etree import ElementTree

from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    Captive,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
)

# Besides most of 5xx: timeout, conflict, locked, too early, too many, and tus's bad checksum.
_TEMPORARY = (408, 409, 423, 425, 429, 460)
_PERMANENT_5XX = (501, 505)
_NETWORK_LOGIN_REQUIRED = 511
_INSUFFICIENT_STORAGE = 507
RETRY_AFTER_S_MAX = 86400.0
QUOTED_BYTES_MAX = 8192
# The last two are for an encoding that is unknown or not supported.
XML_ERRORS = (ElementTree.ParseError, LookupError, ValueError)
# Servers report a full disk with many different statuses, but their wording varies little.
_FULL = re.compile(
    r"quota.{0,20}(exceeded|reached|full)|(over|exceed\w*)\W.{0,30}quota|cap.exceeded|space limit"
    r"|insufficient.?(storage|space)|(no|not enough) (free )?space|(storage|disk)( is)?.?full|ENOSPC",
    re.IGNORECASE,
)
_ABOUT_RATES = re.compile(r"\b(rate|requests|queries)\b", re.IGNORECASE)
# nginx's pages for a client certificate that is missing or not trusted.
_CERTIFICATE_PAGE = re.compile(
    rb"(?P<missing>No required SSL certificate)|The SSL certificate error"
)


@dataclass(slots=True)
class Reply:
    method: str
    origin: str
    status: int
    headers: Mapping[str, str]  # lower-case names
    cut_short: bool  # it came before the request was complete, so it can confirm nothing
    redact: Callable[[str], str]
    content: bytes = b""
    target: str = "/"  # what was asked for

    @property
    def sentence(self) -> str:
        """The server's own explanation, without the XML or JSON around it."""
        text = self.content[:QUOTED_BYTES_MAX].decode(errors="replace").strip()
        is_page = re.match(r"<(!doctype html|html)", text, re.IGNORECASE)
        if is_page or ("html" in self.headers.get("content-type", "") and "<" in text):
            return ""
        if (root := self.xml()) is not None:
            return _words_of_xml(root)
        return _words_of_json(text) if text.startswith("{") else text

    @property
    def is_web_page(self) -> bool:
        return self.status == 200 and "html" in self.headers.get("content-type", "")

    def xml(self, root_name: str = "*") -> ElementTree.Element | None:
        """The root element, if the content is XML and the root has that name in any namespace."""
        try:
            root = ElementTree.fromstring(self.content.lstrip())  # S3 sends spaces while it works
        except XML_ERRORS:
            return None
        return root if root_name in ("*", _name_of(root)) else None

    def expect(self, *statuses: int) -> "Reply":
        if self.status not in statuses or self.cut_short:
            raise self.failure()
        return self

    def number(self, header: str) -> int | None:
        return whole_number(self.headers.get(header))

    def date_s(self, header: str = "date") -> float | None:
        from email.utils import mktime_tz, parsedate_tz  # slow to load, and rarely needed

        try:
            parsed = parsedate_tz(self.headers.get(header, ""))
            return float(mktime_tz(parsed)) if parsed else None
        except (ValueError, OverflowError, IndexError):
            return None

    def failure(self, explanation: str | None = None) -> TransferError:
        """Classify an unwanted reply. Over plain HTTP, a captive portal may have written it."""
        explanation = self.sentence if explanation is None else explanation
        message = self._describe(explanation)
        plain = self.origin.startswith("http:")
        if self.status == _NETWORK_LOGIN_REQUIRED or (plain and self.status == 200):
            return Captive(f"a login page or a web site answered for {self.origin}")
        if 300 <= self.status < 400:
            return self._redirection(plain)
        if self.status in (401, 407):
            return AccessRefused(f"{message}; {self._login_advice()}")
        if self.status in (400, 495, 496) and (page := _CERTIFICATE_PAGE.search(self.content)):
            advice = "set client_cert" if page["missing"] else "it refused the one in client_cert"
            return AccessRefused(f"{self.origin} wants a certificate that it trusts: {advice}")
        if self.status == _INSUFFICIENT_STORAGE or (self.status != 429 and says_full(explanation)):
            return AccountFull(message, self._retry_after_s())
        if self.status in _TEMPORARY or (self.status >= 500 and self.status not in _PERMANENT_5XX):
            return TemporaryFailure(message, self._retry_after_s())
        if self.status < 300:
            return PermanentFailure(f"{message}, which this protocol does not; check the URL")
        return PermanentFailure(message)

    def _login_advice(self) -> str:
        asked = self.headers.get("www-authenticate", "").lower()
        if re.match("ntlm|negotiate", asked) and not re.search("basic|digest|bearer", asked):
            return "it wants a Windows login, which opecd lacks: allow basic or digest credentials"
        return "check the credentials"

    def _describe(self, explanation: str) -> str:
        from http import HTTPStatus  # slow to load, and only a failure needs it

        try:
            phrase = f" {HTTPStatus(self.status).phrase}"
        except ValueError:
            phrase = ""
        detail = self.redact(explanation).rstrip(".")
        said = f": {detail}" if detail not in f"{self.status}{phrase}" else ""
        return f"{self.origin} answered {self.method} with {self.status}{phrase}{said}"

    def _redirection(self, plain: bool) -> TransferError:
        try:
            target = urlsplit(urljoin(self.origin + self.target, self.headers.get("location", "")))
        except ValueError:
            return PermanentFailure(self._describe("a malformed redirect"))
        shown = self.redact(f"{target.scheme}://{target.netloc.rpartition('@')[2]}{target.path}")
        asked_path = self.target.partition("?")[0]
        # A real server redirects to the same path, by https or with a slash added. A captive portal
        # redirects to its own page.
        same_path = unquote(target.path).rstrip("/") == unquote(asked_path).rstrip("/")
        if plain and not (same_path and target.hostname == urlsplit(self.origin).hostname):
            return Captive(f"{self.origin} was redirected to {shown}, probably a login page")
        return PermanentFailure(
            f"{self.origin} redirects to {shown}; opecd follows no redirect, so correct the URL"
        )

    def _retry_after_s(self) -> float:
        if "retry-after" not in self.headers:
            return 0.0
        wait_s: float | None = self.number("retry-after")
        if wait_s is None:
            # Measured against the server's own clock, since ours may be wrong.
            wait_s = (self.date_s("retry-after") or 0) - (self.date_s() or time.time())
        return min(max(wait_s, 0.0), RETRY_AFTER_S_MAX)


def whole_number(text: str | None) -> int | None:
    digits = (text or "").strip()
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) <= 18 else None


def says_full(explanation: str) -> bool:
    return bool(_FULL.search(explanation)) and not _ABOUT_RATES.search(explanation)


def _words_of_xml(root: ElementTree.Element) -> str:
    texts = {_name_of(element).lower(): element.text for element in root.iter()}
    said = texts.get("message") or texts.get("human-readable") or texts.get("responsedescription")
    # WebDAV may give no words at all, but an empty element named after the cause.
    return said or " ".join(root.itertext()).strip() or " ".join(map(_name_of, root))


def _name_of(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _words_of_json(text: str) -> str:
    try:
        said = json.loads(text)
    except (ValueError, RecursionError):
        return text
    while isinstance(said, dict):
        keys = ("message", "detail", "error_description", "error")
        said = next((said[key] for key in keys if key in said), None)
    return said if isinstance(said, str) else text
