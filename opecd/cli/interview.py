"""What `opecd init` asks on a terminal: the credentials that its URL needs."""

from dataclasses import dataclass, field
from pathlib import Path

import click

from opecd.config.destinations import Address, parse_endpoint
from opecd.config.secrets import SECRET_BYTES_MAX
from opecd.errors import InputError
from opecd.text import printable, read_text


@dataclass
class Credentials:
    """By the keys of a [destination] section."""

    plain: dict[str, str] = field(default_factory=dict)
    secret: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def within(cls, url: Address) -> "Credentials":
        return cls(_given(user=url.user), _given(password=url.password))


def ask_for_credentials(url: Address) -> Credentials:
    """Asks for nothing that the URL holds already. An empty answer leaves a key out."""
    if url.protocol == "rclone":  # its own configuration holds them
        return Credentials({}, {})
    if url.protocol == "s3":
        return _ask_for_s3()
    if url.protocol == "sftp":
        return _ask_for_sftp(url)
    user = url.user or _ask("User name (empty for a token, or no login)")
    if user:
        return Credentials({"user": user}, _given(password=url.password or _ask_unseen("Password")))
    token = _ask_unseen("Token (empty for none)").strip()
    header = f"Bearer {token}" if token and " " not in token else token
    return Credentials({}, _given(**{"headers.Authorization": header}))


def _ask_for_s3() -> Credentials:
    endpoint = click.prompt(
        "Endpoint, such as https://s3.example.org (empty for Amazon)",
        default="",
        show_default=False,
        value_proc=_endpoint,
    )
    plain = _given(endpoint=endpoint, region=_ask("Region (empty for us-east-1)"))
    key_id = _ask("Access key ID (empty to use AWS_ACCESS_KEY_ID)")
    key = _ask_unseen("Secret access key").strip() if key_id else None
    return Credentials(plain, _given(access_key_id=key_id, secret_access_key=key))


def _ask_for_sftp(url: Address) -> Credentials:
    user = url.user or click.prompt("User name").strip()
    if url.password:
        return Credentials({"user": user}, {"password": url.password})
    key = click.prompt(
        "Private key file (empty for a password)", default="", show_default=False, value_proc=_key
    )
    password = _ask_unseen("Its passphrase (empty for none)" if key else "Password")
    return Credentials({"user": user}, _given(private_key=key, password=password))


def _ask(question: str) -> str:
    return str(click.prompt(question, default="", show_default=False)).strip()


def _ask_unseen(question: str) -> str:
    return str(click.prompt(question, default="", show_default=False, hide_input=True))


def _endpoint(answer: str) -> str:
    answer = answer.strip()
    try:
        return answer and parse_endpoint(answer if "://" in answer else f"https://{answer}")
    except ValueError as error:
        raise click.BadParameter(printable(str(error))) from None


def _key(answer: str) -> str:
    """Its text, which is copied: the service's user may not read the original."""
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
