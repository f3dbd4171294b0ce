"""Trying again what failed, as soon as something has changed that may have been its cause."""

import hashlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import chain
from pathlib import Path
from urllib.parse import urlsplit

from opecd.config.model import Config, Destination
from opecd.config.secrets import Secret
from opecd.errors import InputError
from opecd.model.links import Link
from opecd.policy.accounts import Accounts
from opecd.scheduler.retry.contacts import Contacts
from opecd.scheduler.retry.health import Health
from opecd.store.store import Store
from opecd.uploads.lifecycle import Lifecycle

# While a destination refuses us, check this often whether its credential files have changed.
CREDENTIALS_EVERY_S = 10.0
# Changing one of these settings makes no new login, so the count of refusals goes on.
_BESIDE_THE_LOGIN = (
    *("name", "url", "protocol", "state_dir", "overwrite", "timeout_s", "networks", "vpn"),
    *("chunk_bytes", "host_key", "server_cert"),
)


class RetryTriggers:
    def __init__(
        self,
        store: Store,
        lifecycle: Lifecycle,
        accounts: Accounts,
        health: Health,
        contacts: Contacts,
        config: Config,
    ) -> None:
        self._store = store
        self._lifecycle = lifecycle
        self._accounts = accounts
        self._health = health
        self._contacts = contacts
        self._version: str | None = store.settings.get("destinations")
        health.refused_logins = store.servers.refused_logins()
        self.reconfigure(config)

    @property
    def next_check_s(self) -> float:
        watching = self._files and self._health.is_refused_anywhere
        return self._checked_s + CREDENTIALS_EVERY_S if watching else math.inf

    def reconfigure(self, config: Config) -> None:
        # A secret's repr leaves its value out, so a new one shows only in its file's time.
        self._settings = repr(list(config.destinations.values()))
        self._destinations = config.destinations
        self._files = [
            path for one in config.destinations.values() for path in _credential_files(one)
        ]
        self._health.credentials = {}
        self._inline = config.path and _stamp(config.path)
        self._checked_s = -math.inf

    def forgive(self) -> None:
        self._health.forgive()
        for cap in self._accounts.caps.values():
            cap.waste.clear()
        for switch in self._accounts.switches.values():
            switch.failures = 0

    def check(self, links: Sequence[Link]) -> None:
        store, now_s = self._store, self._store.timeline.now_s()
        if now_s >= self._checked_s + CREDENTIALS_EVERY_S:
            self._checked_s = now_s
            self._check_settings()
        self._health.take_refusals(store.servers.refused_logins())
        self._health.note_links(links, now_s)
        # A short WiFi contact must not pass while files sit out their backoff.
        arrival = self._contacts.note_links(links, now_s)
        recovered = self._health.take_recovery()
        if recovered or (arrival and (arrival.is_new or store.queue.next_retry_s() < math.inf)):
            with store.transaction(durable=False):
                store.backlog.end_backoff(keep_outlasting=not arrival or arrival.cuts_chunks)
                if arrival and arrival.is_new:
                    store.backlog.bring_daily_tries_forward()
        if store.queue.next_retry_s() <= now_s:
            with store.transaction(durable=False):
                self._lifecycle.requeue_deferred(now_s)

    def _check_settings(self) -> None:
        seen = repr((self._settings, self._inline, *map(_stamp, self._files)))
        version = hashlib.blake2b(seen.encode(errors="replace"), digest_size=8).hexdigest()
        if version != self._version or not self._health.credentials:
            self._health.credentials = {
                name: credential_of(one) for name, one in self._destinations.items()
            }
        if version == self._version:
            return
        self._health.forgive()
        store = self._store
        with store.transaction(durable=False):
            store.backlog.end_backoff(keep_outlasting=True)
            # A token that is renewed every few minutes must not send refused files by cellular.
            settled = store.settings.get("destination_settings") == repr(self._inline)
            if settled:
                store.backlog.bring_daily_tries_forward()
            else:
                self._lifecycle.requeue_blocked()
                self.forgive()
            store.settings.set("destination_settings", repr(self._inline))
            store.settings.set("destinations", version)
        self._version = version


def _settings_of(destination: Destination, left_out: Sequence[str] = ()) -> Iterator[object]:
    for name in (field.name for field in fields(destination) if field.name not in left_out):
        value = getattr(destination, name)
        yield from chain(*value.items()) if isinstance(value, Mapping) else [value]


def _credential_files(destination: Destination) -> Iterator[Path]:
    for value in _settings_of(destination):
        if isinstance(value, Path):
            yield value
        elif isinstance(value, Secret) and value.source == "file":
            yield Path(value.locator)
        elif isinstance(value, Secret) and value.source == "credential":
            yield Path(os.environ.get("CREDENTIALS_DIRECTORY", ""), value.locator)


def credential_of(destination: Destination) -> str:
    """A fingerprint of one login at one server, too short to recover a password from.

    It does not depend on where a secret is kept, so `init` and the daemon get the same.
    """
    # Folders of one account share their refusals, but a bucket's name is part of the login.
    parts: list[object] = [urlsplit(destination.url).netloc or destination.url]
    for value in _settings_of(destination, _BESIDE_THE_LOGIN):
        with suppress(InputError):
            if isinstance(value, Secret):
                parts.append(value.locator if value.source == "command" else value.reveal())
            else:
                parts.append(_stamp(value) if isinstance(value, Path) else value)
    if destination.protocol == "s3":
        parts += (os.environ.get(f"AWS_{name}") for name in ("SECRET_ACCESS_KEY", "SESSION_TOKEN"))
    return hashlib.blake2b(ascii(parts).encode(), digest_size=3).hexdigest()


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_ctime_ns, facts.st_size
