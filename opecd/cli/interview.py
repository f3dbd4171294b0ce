"""What `opecd init` asks on a terminal: the credentials that its URL needs, and what data costs."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click

from opecd import units
from opecd.cli.common import Parsed
from opecd.cli.render import columns, wrap
from opecd.config.destinations import Address, parse_endpoint
from opecd.config.secrets import SECRET_BYTES_MAX
from opecd.device.links.evidence import selector
from opecd.errors import InputError
from opecd.model.links import Link, LinkKind
from opecd.model.reasons import Reason
from opecd.setup.addresses import parse_pasted
from opecd.text import printable, read_text

ANSWER_WIDTH = 12


@dataclass
class Credentials:
    """Values for a [destination] section, by key. Secrets are written to separate files."""

    plain: dict[str, str] = field(default_factory=dict)
    secret: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def within(cls, url: Address) -> "Credentials":
        return cls(_given(user=url.user), _given(password=url.password))


@dataclass
class Bill:
    """What the owner has said about the cost of data. None stands for no answer."""

    cap: str | None
    reset_day: int | None
    metered: dict[tuple[str, str], bool]  # by the key and the pattern that choose a link


def parse_cap(answer: str) -> str:
    """Check a size, and keep it as it was typed."""
    if answer.strip().replace(".", "").isdecimal():
        raise ValueError(f'expected a size with its unit, such as "2GB", got "{answer}"')
    units.parse_size_limit(answer)
    return answer.strip()


def parse_day(answer: str) -> int:
    if not (found := re.fullmatch(r"0?([1-9]|[12][0-9]|3[01])(st|nd|rd|th|\.)?", answer.strip())):
        raise ValueError(f'expected a day of the month from 1 to 31, got "{answer}"')
    return int(found[1])


def ask_for_bill(bill: Bill, links: Iterable[Link]) -> None:
    """Ask for what the flags left open, and what no device can find out for itself."""
    if bill.cap is None:
        question = "Size of the data plan, such as 2GB or unlimited (empty for 1GB a month)"
        bill.cap = _ask_optional(question, parse_cap)
    if bill.reset_day is None and math.isfinite(units.parse_size_limit(bill.cap or "1GB")):
        question = "Day of the month on which it renews (empty for the 1st)"
        bill.reset_day = _ask_optional(question, parse_day)
    for link in filter(_is_uplink_of_unknown_cost, links):
        name = f'{link.name} on "{link.ssid}"' if link.ssid else link.name
        question = f"Is data over {name} paid for, as with a 4G router? (y, n, or empty if unsure)"
        if (answer := _ask_optional(printable(question), click.BOOL)) is not None:
            bill.metered[selector(link.name, link.ssid)] = answer


def _is_uplink_of_unknown_cost(link: Link) -> bool:
    is_uplink = link.kind in (LinkKind.WIFI, LinkKind.ETHERNET) and link.name != "lo"
    is_connected = bool(link.families) and link.held not in (Reason.NO_CARRIER, Reason.ACCESS_POINT)
    return is_uplink and is_connected and link.cost is not None and link.cost.presumed


def _ask_optional(question: str, parse: Callable[[str], object]) -> Any:
    optional = Parsed("answer", lambda answer: parse(answer) if answer.strip() else None)
    return click.prompt(_fitted(question), "", show_default=False, type=optional)


def ask_for_credentials(url: Address, refused: Credentials | None = None) -> Credentials:
    """Ask for the credentials that the URL lacks. An empty answer leaves the key out.

    After a refused login, the earlier answers are offered as defaults, except the secrets.
    """
    before = refused.plain if refused else {}
    if url.protocol == "s3":
        asked = _ask_for_s3(before)
    elif url.protocol == "sftp":
        asked = _ask_for_sftp(url, before)
    elif url.protocol in ("tus", "webdav", "put"):
        asked = _ask_for_http(url, before)
    else:
        asked = Credentials()  # rclone and commands hold their own credentials
    return Credentials(before | asked.plain, asked.secret)


def ask_for_address() -> Address | None:
    question = "Another address to try (empty to keep this one)"
    parse = Parsed("url", lambda answer: parse_pasted(answer) if answer.strip() else None)
    address: Address | None = click.prompt(question, "", show_default=False, type=parse)
    return address


def confirm(question: str, default: bool = False) -> bool:
    return click.confirm(_fitted(question), default)


def _fitted(question: str) -> str:
    """Wrap a question, leaving room on the line for the answer."""
    return "\n".join(wrap(question, max((columns() or 80) - ANSWER_WIDTH, ANSWER_WIDTH)))


def _ask_for_http(url: Address, before: Mapping[str, str]) -> Credentials:
    user = url.user or _ask("User name (empty for a token, or no login)", before.get("user", ""))
    if user:
        return Credentials({"user": user}, _given(password=url.password or _ask_hidden("Password")))
    token = _ask_hidden("Token (empty for none)").strip()
    header = f"Bearer {token}" if token and " " not in token else token
    return Credentials({}, _given(**{"headers.Authorization": header}))


def _ask_for_s3(before: Mapping[str, str]) -> Credentials:
    endpoint = click.prompt(
        _fitted("Endpoint, such as https://s3.example.org (empty for Amazon)"),
        default=before.get("endpoint", ""),
        show_default="endpoint" in before,
        type=Parsed("url", _endpoint),
    )
    region = _ask("Region (empty for us-east-1)", before.get("region", ""))
    key_id = _ask("Access key ID (empty to use AWS_ACCESS_KEY_ID)")
    key = _ask_hidden("Secret access key").strip() if key_id else None
    return Credentials(
        _given(endpoint=endpoint, region=region),
        _given(access_key_id=key_id, secret_access_key=key),
    )


def _ask_for_sftp(url: Address, before: Mapping[str, str]) -> Credentials:
    user = url.user or click.prompt("User name", before.get("user")).strip()
    if url.password:
        return Credentials({"user": user}, {"password": url.password})
    key = click.prompt(
        "Private key file (empty for a password)", default="", show_default=False, value_proc=_key
    )
    password = _ask_hidden("Its passphrase (empty for none)" if key else "Password")
    return Credentials({"user": user}, _given(private_key=key, password=password))


def _ask(question: str, default: str = "") -> str:
    return str(click.prompt(question, default, show_default=bool(default))).strip()


def _ask_hidden(question: str) -> str:
    return str(click.prompt(question, default="", show_default=False, hide_input=True))


def _endpoint(answer: str) -> str:
    answer = answer.strip()
    return answer and parse_endpoint(answer if "://" in answer else f"https://{answer}")


def _key(answer: str) -> str:
    """Read a private key file. We keep a copy, as the service may not be able to read it."""
    if not answer.strip():
        return ""
    try:
        text = read_text(Path(answer.strip()).expanduser(), SECRET_BYTES_MAX)
    except (InputError, RuntimeError, ValueError) as error:
        raise click.BadParameter(printable(str(error))) from None
    if "PRIVATE KEY" not in text:
        raise click.BadParameter("that is no private key; a .pub file is the public half")
    return text.strip()


def _given(**answers: str | None) -> dict[str, str]:
    return {key: answer for key, answer in answers.items() if answer}
