"""What the daemon, `doctor` and `init` must all know before they contact a server."""

from collections.abc import Mapping

from opecd.scheduler.retry.logins import Refusals
from opecd.store.settings import Settings


class ServerRecords:
    """Nothing is cached, since other processes write too. Write only inside a transaction."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def ties(self, destination: str) -> dict[str, str]:
        """The network to which each of the destination's private hosts is tied."""
        return dict((self._settings.get("ties") or {}).get(destination, {}))

    def tie(self, destination: str, networks: Mapping[str, str]) -> None:
        ties = self._settings.get("ties") or {}
        ties.setdefault(destination, {}).update(networks)
        self._settings.set("ties", ties)

    def refused_logins(self) -> dict[str, Refusals]:
        """By the fingerprint of the credential."""
        stored = self._settings.get("refused_logins") or {}
        return {credential: Refusals(*refusals) for credential, refusals in stored.items()}

    def login_refused(self, credential: str, message: str, now_s: float) -> None:
        recent = {key: one for key, one in self.refused_logins().items() if not one.is_stale(now_s)}
        recent[credential] = recent.get(credential, Refusals()).after(now_s, message)
        self._settings.set("refused_logins", recent)
