"""Secrets, read only at the moment of use and never shown."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from opecd.config.tables import command_from
from opecd.errors import InputError
from opecd.text import read_text

SECRET_BYTES_MAX = 65_536
# Everyone who may add files can read the configuration. So `init` writes each secret to its own
# file, with one of these suffixes, which only the daemon can read.
SECRET_SUFFIXES = {
    "password": ".password",
    "headers.Authorization": ".token",
    "private_key": ".key",
    "access_key_id": ".key-id",
    "secret_access_key": ".key",
}
_SOURCES = ("file", "env", "credential")


@dataclass(frozen=True, slots=True)
class Secret:
    source: str  # "inline", "command", or one of _SOURCES
    locator: str = field(repr=False)
    command: tuple[str, ...] = field(default=(), repr=False)

    @property
    def place(self) -> str:
        return "a secret in the configuration" if self.source == "inline" else self.locator

    def reveal(self) -> str:
        """The value. Raises InputError, which names the place but never the secret."""
        if self.source == "inline":
            return self.locator
        if self.command:  # `open_transport` runs the command and substitutes its output
            raise InputError(f"{self.command[0]} can give its secret only during an upload")
        if self.source == "env":
            if self.locator not in os.environ:
                raise InputError(f"the environment variable {self.locator} is not set")
            return os.environ[self.locator]
        path = Path(self.locator)
        if self.source == "credential":
            if "CREDENTIALS_DIRECTORY" not in os.environ:
                raise InputError(
                    f'the credential "{self.locator}" needs LoadCredential= in the systemd unit'
                )
            path = os.environ["CREDENTIALS_DIRECTORY"] / path
        return read_text(path, SECRET_BYTES_MAX).rstrip("\n")


def parse_secret(value: object, folder: Path) -> Secret:
    if isinstance(value, str):
        return Secret("inline", value)
    if isinstance(value, dict) and len(value) == 1:
        ((key, locator),) = value.items()
        source = key.casefold()
        if source == "command":
            command = command_from(folder)(locator)
            return Secret(source, " ".join(command), command)
        if source in _SOURCES and isinstance(locator, str) and locator and "\0" not in locator:
            is_path = source == "file"
            return Secret(source, str(folder / os.path.expanduser(locator)) if is_path else locator)
    raise ValueError(
        'expected { file = "PATH" }, { env = "NAME" }, { credential = "NAME" } '
        'or { command = ["PROGRAM"] }'
    )
