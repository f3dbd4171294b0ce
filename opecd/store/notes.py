"""What transports have found out about servers and networks, kept across restarts."""

from typing import Any

from opecd.config.model import Destination
from opecd.store.settings import Settings

SUBJECTS_REMEMBERED = 128


class Notebook:
    """Senders update the dictionaries that this returns, and the engine saves them."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._saved: dict[str, dict[str, Any]] = settings.get("notes") or {}
        self._notes = {subject: dict(notes) for subject, notes in self._saved.items()}

    def of_server(self, destination: Destination) -> dict[str, Any]:
        return self._notes.setdefault(f"{destination.protocol} {destination.address}", {})

    def of_network(self, network: str) -> dict[str, Any]:
        return self._notes.setdefault(f"network {network}", {})

    def save(self) -> None:
        """Inside a transaction. It writes only if something has changed."""
        current = {subject: dict(notes) for subject, notes in self._notes.items() if notes}
        if current != self._saved:
            self._settings.set("notes", dict(list(current.items())[-SUBJECTS_REMEMBERED:]))
            self._saved = current
