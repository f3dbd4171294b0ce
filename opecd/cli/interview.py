"""What `opecd init` asks on a terminal: the credentials that its URL needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import click

from opecd.cli.common import Parsed
from opecd.cli.render import columns, wrap
from opecd.config.destinations import Address, parse_endpoint
from opecd.config.secrets import SECRET_BYTES_MAX
from opecd.errors import InputError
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
