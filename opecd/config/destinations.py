"""The `[destination.NAME]` sections."""

import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from opecd.config.model import Destination
from opecd.config.secrets import Secret, parse_secret
from opecd.config.tables import (
    Parser,
    Table,
    command_from,
    flag,
    list_of,
    one_of,
    suggestion,
    text,
    within,
)
from opecd.units import parse_duration, parse_size

# For each scheme that users write: the protocol, and the scheme that the transport gets.
SCHEMES = {
    "tus+https": ("tus", "https"),
    "tus+http": ("tus", "http"),
    "webdav+https": ("webdav", "https"),
    "webdav+http": ("webdav", "http"),
    "https": ("put", "https"),
    "http": ("put", "http"),
    "s3": ("s3", "s3"),
    "sftp": ("sftp", "sftp"),
}

VPN_MODES = ("auto", "bypass", "use")

_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_DESTINATION_NAME = re.compile(r"[\w.-]{1,64}")
_METADATA_KEY = re.compile(r"[!-+\--~]+")  # tus uses spaces and commas as separators
_HTTP = ("tus", "webdav", "put", "s3")
_WITH_LOGIN = ("tus", "webdav", "put", "sftp")
_PROGRAMS = ("command", "rclone")
_EVERY = (*_HTTP, "sftp", *_PROGRAMS)
_VARIABLE_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# Only named remotes are allowed. An inline remote definition would put its password in the log.
_RCLONE_REMOTE = re.compile(r"\w[\w .+@-]*:(?!//).*")
_FIELD_OF_KEY = {"chunk_size": "chunk_bytes", "timeout": "timeout_s"}


class Address(NamedTuple):
    protocol: str
    url: str
    user: str | None
    password: str | None


def parse_url(value: object) -> Address:
    """Split a destination's URL. Messages never repeat it, as it may hold a password."""
    written = text(value).strip()
    if not written.isprintable():
        raise ValueError("the URL holds a control character")
    if written.lower().startswith("rclone:"):
        if not _RCLONE_REMOTE.fullmatch(remote := written.partition(":")[2]):
            raise ValueError('expected "rclone:REMOTE:path", with a remote from `rclone config`')
        return Address("rclone", f"rclone:{remote}", None, None)
    try:
        parts = urlsplit(written)
        parts.port  # noqa: B018 - reading it is what checks it
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError(
            "the URL's host or port is malformed (in a password, write / as %2F)"
        ) from None
    if "://" not in written:
        example = "sftp://user@host/path" if "@" in written else "tus+https://example.org/files"
        raise ValueError(f'expected a URL such as "{example}"')
    if parts.scheme not in SCHEMES:
        encrypted = [scheme for scheme in SCHEMES if not scheme.endswith("http")]
        raise ValueError(f'unknown scheme "{parts.scheme}"' + suggestion(parts.scheme, encrypted))
    if not parts.hostname or " " in parts.hostname:
        raise ValueError("the URL names no host or bucket")
    if "?" in written or "#" in written:
        raise ValueError("the URL holds ? or #: put a token in headers, or write %3F or %23")
    protocol, scheme = SCHEMES[parts.scheme]
    return Address(
        protocol,
        f"{scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}",
        unquote(parts.username) if parts.username else None,
        unquote(parts.password) if parts.password else None,
    )


def parse_endpoint(value: object) -> str:
    address = parse_url(value)
    if address.protocol != "put" or address.user:
        raise ValueError('expected a plain address such as "https://s3.example.org"')
    return address.url


def parse_fingerprint(value: object) -> bytes:
    """Parse a SHA-256 fingerprint: in hex, with or without colons, or in base64 as ssh shows it."""
    import base64  # few configurations need it

    written = re.sub(r"(?i)^sha-?256( fingerprint)?[:= ] *", "", text(value).strip())
    with suppress(ValueError):
        if len(digest := bytes.fromhex(written.replace(":", ""))) == 32:
            return digest
    with suppress(ValueError):
        if len(digest := base64.b64decode(written.rstrip("=") + "=", validate=True)) == 32:
            return digest
    raise ValueError(
        'expected a certificate\'s fingerprint, "SHA256:...", as opecd doctor shows it'
    )


def path_from(folder: Path) -> Parser[Path]:
    """Paths are relative to the configuration file, so they mean the same to every command."""
    return lambda value: Path(os.path.normpath(folder / os.path.expanduser(text(value))))


def _networks(value: object) -> tuple[str, ...]:
    if not (patterns := list_of(text)(value)):
        raise ValueError('expected SSIDs or interface names, such as ["Home*", "eth0"]')
    return tuple(patterns)


def _host_and_port(value: object) -> tuple[str, int]:
    written = text(value).strip()
    with suppress(ValueError):
        parts = urlsplit(parse_endpoint(f"http://{written}"))
        if parts.hostname and parts.port and not parts.path:
            return parts.hostname, parts.port
    raise ValueError('expected a host and a port, such as "nas.local:445"')


def _chunk_size(protocol: str) -> Parser[int]:
    least = "5MiB" if protocol == "s3" else "1kB"  # S3 takes no smaller part
    expected = f'a size from "{least}" to "5GiB"'
    parse = within(parse_size, parse_size(least), parse_size("5GiB"), expected)
    return lambda value: int(parse(value))


def read_destination(name: str, table: Table, folder: Path, state_dir: Path) -> Destination:
    if not _DESTINATION_NAME.fullmatch(name):
        table.refuse("", "a destination's name is up to 64 letters, digits, dots and dashes")
    command = table.get("command", command_from(folder), ())
    address = _read_address(table, command)
    secret = partial(parse_secret, folder=folder)
    path = path_from(folder)
    keys: list[tuple[str, Parser[Any], tuple[str, ...]]] = [
        ("timeout", within(parse_duration, 1, 3600, 'a time from "1s" to "1h"'), _EVERY),
        ("networks", _networks, _EVERY),
        ("vpn", one_of(*VPN_MODES), _EVERY),
        ("server_cert", parse_fingerprint, _HTTP),
        ("user", text, _WITH_LOGIN),
        ("password", secret, _WITH_LOGIN),
        ("ca_file", path, _HTTP),
        ("client_cert", path, _HTTP),
        ("client_key", secret, _HTTP),
        ("chunk_size", _chunk_size(address.protocol), ("tus", "webdav", "s3")),
        ("one_request", flag, ("tus",)),
        ("write_only", flag, ("put",)),
        ("endpoint", parse_endpoint, ("s3",)),
        ("addressing", one_of("auto", "path", "host"), ("s3",)),
        ("region", text, ("s3",)),
        ("access_key_id", secret, ("s3",)),
        ("secret_access_key", secret, ("s3",)),
        ("session_token", secret, ("s3",)),
        ("private_key", secret, ("sftp",)),
        ("known_hosts", path, ("sftp",)),
        ("host_key", text, ("sftp",)),
        ("forward", _host_and_port, ("command",)),
        ("rclone_config", path, ("rclone",)),
    ]
    settings: dict[str, Any] = {
        "user": address.user,
        "password": Secret("inline", address.password) if address.password else None,
        "headers": _read_headers(table.table("headers"), secret),
        "metadata": _read_metadata(table.table("metadata")),
        "command": command,
        "env": _read_env(table.table("env"), secret),
        "state_dir": str(state_dir),
    }
    applies_to = {"headers": _HTTP, "metadata": ("tus",), "env": _PROGRAMS}
    for key, parse, protocols in keys:
        applies_to[key] = protocols
        if (value := table.get(key, parse, None)) is not None:
            settings[_FIELD_OF_KEY.get(key, key)] = value
    for key, protocols in applies_to.items():
        if key in table and address.protocol and address.protocol not in protocols:
            table.refuse(key, f"does not apply to {address.protocol} destinations")
    if "client_key" in table and "client_cert" not in table:
        table.refuse("client_key", "needs client_cert, the certificate that it belongs to")
    for key in ("client_cert", "server_cert"):
        if key in table and settings.get("endpoint", address.url).startswith("http:"):
            table.refuse(key, "needs an https address: plain HTTP has no certificates")
    endpoint_host = urlsplit(settings.get("endpoint", "")).hostname or ""
    if settings.get("addressing") == "host" and re.fullmatch(r"[0-9.]+|.*:.*", endpoint_host):
        table.refuse("addressing", '"host" needs an endpoint with a name, not an IP address')
    if address.protocol == "rclone":
        from opecd.config.rclone import endpoint_of

        settings["endpoint"] = endpoint_of(address.url, settings.get("rclone_config"))
    return Destination(
        name,
        address.protocol,
        address.url,
        overwrite=table.get("if_exists", one_of("rename", "overwrite"), "rename") == "overwrite",
        **settings,
    )


def _read_address(table: Table, command: tuple[str, ...]) -> Address:
    if "command" not in table:
        return table.require("url", parse_url) or Address("", "", None, None)
    if table.get("url", text, None):
        table.refuse("command", "takes the place of url: keep one of the two")
    # Use only the program's name as the address, since its arguments may hold a secret.
    return Address("command", command[0] if command else "", None, None)


def _read_env(table: Table, secret: Parser[Secret]) -> dict[str, Secret]:
    for name in table.names():
        if not _VARIABLE_NAME.fullmatch(name):
            table.refuse(name, "a variable's name is letters, digits and underscores")
        elif name.startswith("OPECD_"):
            table.refuse(name, "opecd sets the variables that start with OPECD_")
    return {name: value for name in table.names() if (value := table.get(name, secret, None))}


def _read_metadata(table: Table) -> dict[str, str]:
    for key in table.names():
        if not _METADATA_KEY.fullmatch(key):
            table.refuse(key, "a metadata key is ASCII, without spaces or commas")
    return {key: table.get(key, _metadata_value, "") for key in table.names()}


def _metadata_value(value: object) -> str:
    return "" if value == "" else text(value)


def _read_headers(table: Table, secret: Parser[Secret]) -> dict[str, Secret]:
    headers = {}
    for name in table.names():
        if not _HEADER_NAME.fullmatch(name):
            table.refuse(name, "not a valid header name")
        if value := table.get(name, secret, None):
            headers[name] = value
    return headers
