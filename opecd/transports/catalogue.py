"""The protocols, each imported only when a destination uses it."""

from functools import cache
from importlib import import_module

from opecd.config.model import Config, Destination
from opecd.model.jobs import Notes
from opecd.net.line import Line
from opecd.transports.base import Transport

_CLASSES = {
    "tus": ("tus", "TusTransport"),
    "s3": ("s3.transport", "S3Transport"),
    "sftp": ("sftp.transport", "SftpTransport"),
    "webdav": ("webdav.transport", "WebdavTransport"),
    "put": ("put", "PutTransport"),
    "command": ("command", "CommandTransport"),
    "rclone": ("rclone.transport", "RcloneTransport"),
}


@cache
def transport_class(protocol: str) -> type[Transport]:
    module_name, class_name = _CLASSES[protocol]
    module = import_module(f"opecd.transports.{module_name}")
    if protocol == "sftp":  # raises MissingExtra now, and not at the first upload
        import_module("opecd.transports.sftp.sessions").session_class()
    found: type[Transport] = getattr(module, class_name)
    return found


def open_transport(destination: Destination, line: Line, notes: Notes) -> Transport:
    protocol = transport_class(destination.protocol)
    if any(secret.command for secret in destination.secrets):
        from opecd.transports.renewing import RenewingTransport

        return RenewingTransport(destination, line, notes, protocol)
    return protocol(destination, line, notes)


def load_protocols(config: Config) -> None:
    """Import the configured protocols, so that a missing extra is reported at the start."""
    for destination in config.destinations.values():
        transport_class(destination.protocol)
