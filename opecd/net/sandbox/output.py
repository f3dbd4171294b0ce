"""What a program prints: kept within a bound, and shown without its secrets."""

import re
from collections.abc import Iterable
from urllib.parse import quote

from opecd.config.secrets import SECRET_BYTES_MAX
from opecd.text import printable

KEPT_BYTES = 2 * SECRET_BYTES_MAX
LINES_SHOWN = 3
CHARACTERS_SHOWN = 400
# A value this short is a setting such as "1" or "yes". Hiding it would only garble the message.
SECRET_CHARACTERS_MIN = 4
_WEB_PAGE = re.compile(r"(<!doctype html>\s*)?<html[\s>].*?(</html>|$)", re.IGNORECASE | re.DOTALL)
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# A URL that a server has issued carries its signature in the query.
_URL_SECRETS = re.compile(r"(?<=://)[^\s/@]{1,500}@|(?<=\S\?)[\w.%-]+=[^\s\"']+")


class Output:
    """The last KEPT_BYTES of a program's stdout or stderr."""

    def __init__(self) -> None:
        self._kept = bytearray()
        self.is_whole = True

    def add(self, block: bytes) -> None:
        self._kept += block
        if len(self._kept) > KEPT_BYTES:
            del self._kept[:-KEPT_BYTES]
            self.is_whole = False

    @property
    def text(self) -> str:
        return self._kept.decode(errors="surrogateescape")

    def redacted(self, secrets: Iterable[str]) -> str:
        # Truncated output may begin in the middle of a secret, so skip the longest secret's length.
        return redact(self.text, secrets, start=0 if self.is_whole else SECRET_BYTES_MAX)


def redact(text: str, secrets: Iterable[str], start: int = 0) -> str:
    """Hide the secrets in `text[start:]`. Each word counts, such as the token of "Bearer TOKEN"."""
    forms = {form for secret in secrets for form in (secret.strip(), *secret.split())}
    forms |= {quote(form, safe="", errors="surrogateescape") for form in forms}
    text = _COLOURS.sub("", text).replace("\0", " ")
    for form in sorted(forms, key=len, reverse=True):
        if len(form) >= SECRET_CHARACTERS_MIN:
            text = text.replace(form, "\0" * len(form))
    return re.sub("\0+", "[secret]", text[start:])


def last_lines(text: str, most: int) -> list[str]:
    return [line for line in map(str.strip, re.split("[\r\n]", text)) if line][-most:]


def as_reason(redacted: str) -> str:
    """The last lines as one short, printable line. An error's cause usually stands at its end."""
    # Programs quote a server's whole error page, which would push the cause out of those lines.
    lines = last_lines(_WEB_PAGE.sub(_title_of, redacted), LINES_SHOWN)
    joined = "; ".join(lines)[-8 * CHARACTERS_SHOWN :]
    line = printable(" ".join(_URL_SECRETS.sub("[secret]", joined).split()))
    return line if len(line) <= CHARACTERS_SHOWN else "…" + line[1 - CHARACTERS_SHOWN :]


def _title_of(page: re.Match[str]) -> str:
    title = re.search("<title>([^<]+)", page[0], re.IGNORECASE)
    return f"[a web page: {' '.join(title[1].split())}]" if title else "[a web page]"
