"""Talking to systemd: readiness, status, the watchdog and the journal."""

import logging
import math
import os
import socket
import struct
import sys
import time
from collections.abc import Mapping
from contextlib import suppress

from opecd.history.journal import event_fields
from opecd.text import printable

JOURNAL_SOCKET = "/run/systemd/journal/socket"
FIELD_CHARACTERS_MAX = 4000
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        interval_us = os.environ.get("WATCHDOG_USEC", "")
        # Feed the watchdog at a third of its interval, so that one missed feed does no harm.
        self.watchdog_s = int(interval_us) / 3e6 if ours and interval_us.isdigit() else math.inf
        self._fed_s = -math.inf
        self._shown = ""

    def send(self, *assignments: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto("\n".join(map(printable, assignments)).encode(), self._address)

    def show(self, status: str) -> None:
        if status != self._shown:
            self._shown = status
            self.send(f"STATUS={status}")

    def reloading(self) -> None:
        self.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def feed_watchdog(self) -> None:
        if time.monotonic() - self._fed_s >= self.watchdog_s / 2 and self.watchdog_s < math.inf:
            self._fed_s = time.monotonic()
            self.send("WATCHDOG=1")


def stderr_is_journal() -> bool:
    facts = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{facts.st_dev}:{facts.st_ino}"


class JournalHandler(logging.Handler):
    def __init__(self, address: str = JOURNAL_SOCKET) -> None:
        super().__init__()
        self._address = address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.settimeout(1.0)

    def emit(self, record: logging.LogRecord) -> None:
        if not (events := getattr(record, "events", ())):
            self.send(self.format(record), record.levelno, {})
        for event in events:
            fields = {key: printable(value) for key, value in event_fields(event).items()}
            self.send(printable(event.message), event.level, fields)

    def send(self, message: str, level: int, own_fields: Mapping[str, object]) -> None:
        fields = {
            "MESSAGE": message,
            "PRIORITY": _PRIORITIES.get(level, 3),
            "SYSLOG_IDENTIFIER": "opecd",
            **own_fields,
        }
        entry = b""
        for key, value in fields.items():
            # Use the length-prefixed form, so that a value cannot inject other fields.
            data = str(value)[:FIELD_CHARACTERS_MAX].encode(errors="backslashreplace")
            entry += key.encode() + b"\n" + struct.pack("<Q", len(data)) + data + b"\n"
        try:
            self._socket.sendto(entry, self._address)
        except OSError:
            print(message, file=sys.stderr)

    def close(self) -> None:
        self._socket.close()
        super().close()
