"""One visit to a destination by `doctor` or `init`, under the same precautions as the daemon's."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress

from opecd.config.model import Config, Destination
from opecd.device.clock import SystemClock
from opecd.device.links.hosts import Addresses
from opecd.engine.retry_triggers import credential_of
from opecd.errors import OpecdError
from opecd.model.failures import AccessRefused, UnusableSetting
from opecd.model.jobs import Notes
from opecd.model.links import Link
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.net.privacy import Privacy
from opecd.scheduler.retry.logins import Refusals
from opecd.state_folder import StateFolder
from opecd.store.store import QUEUE_FILE, Store
from opecd.units import format_duration


class Visits:
    """Shares ties and refused logins with the daemon through the store, whether or not it runs."""

    def __init__(self, config: Config, placed: Mapping[str, Addresses] = {}) -> None:
        self.config = config
        self.placed = dict(placed)  # see `Line.placed`

    @contextmanager
    def line(
        self, destination: Destination, link: Link, meter: Meter, notes: Notes, logs_in: bool
    ) -> Iterator[Line]:
        """Yield a line to the destination, unless one more refused login could lead to a ban."""
        credential = credential_of(destination)
        ties = self._recall(destination, credential)
        privacy = Privacy(destination, self.config.vpn_of(destination), ties)
        with closing(Line(link, meter, notes, self.placed)) as line:
            line.privacy = privacy
            try:
                yield line
            except AccessRefused as refusal:
                with suppress(OpecdError), self._open() as store, store.transaction():
                    store.servers.login_refused(credential, str(refusal), store.timeline.mark())
                raise
        if logs_in and privacy.new_ties:
            with suppress(OpecdError), self._open() as store, store.transaction():
                store.servers.tie(destination.name, privacy.new_ties)

    def _recall(self, destination: Destination, credential: str) -> dict[str, str]:
        """Return the destination's ties, or raise its stored refusal if no try is left."""
        if not _has_a_queue(self.config):
            return {}
        try:
            with self._open() as store:
                refusals = store.servers.refused_logins().get(credential, Refusals())
                ties, now_s = store.servers.ties(destination.name), store.timeline.now_s()
        except OpecdError as error:
            raise UnusableSetting(f"not tried, since earlier tries are unknown: {error}") from None
        if refusals.tries_left(now_s) <= 0:
            wait = format_duration(refusals.next_try_s - now_s)
            raise AccessRefused(
                f"{refusals.message}. To avoid a ban, this login is not tried again for {wait}"
            )
        return ties

    def _open(self) -> Store:
        return Store.open(self.config.state_dir, SystemClock())


def _has_a_queue(config: Config) -> bool:
    with suppress(OSError):
        return StateFolder(config.state_dir).facts(QUEUE_FILE) is not None
    return False
