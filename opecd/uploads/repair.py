"""Making up for the rows that a damaged queue has lost, so that it behaves like the old one."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress

from opecd.config.model import Config, Watch
from opecd.store.salvage import Orphan
from opecd.store.sources import Source, SourceKind
from opecd.store.states import OWED
from opecd.store.store import Store
from opecd.store.tokens import TOKEN_LENGTH
from opecd.store.uploads import NewFile, Terms
from opecd.store.watched import Beginning, watch_key
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.part_repair import adopt_parts, restore_numbering
from opecd.uploads.selection import name_of, terms_of, watch_of


class Repair:
    def __init__(self, store: Store, config: Config, orphans: Sequence[Orphan]) -> None:
        self._store = store
        self._config = config
        self._orphans = orphans
        self._lifecycle = Lifecycle(store)

    def run(self) -> None:
        """Inside a transaction."""
        store, names = self._store, {orphan.source_id: orphan.name for orphan in self._orphans}
        self._reopen_beginnings()
        owed = (s for folder in store.sources.folders() for s in store.sources.each(folder, *OWED))
        for source in sorted(filter(self._lacks_uploads, owed), key=lambda source: source.id):
            self._restore_uploads(source, names.get(source.id))
        adopt_parts(store, self._config, self._orphans)
        self._adopt_copies()
        restore_numbering(store)

    def _reopen_beginnings(self) -> None:
        """A file that has lost its record is as old as it was, and may have been sent."""
        self._store.watched.hand_on_beginnings(self._config.watches)
        store, beginnings = self._store, self._store.watched.beginnings()
        for watch in self._config.watches:
            if beginning := beginnings.get(watch_key(watch)) or self._guess_beginning(watch):
                store.watched.begin(watch, beginning._replace(over=False, gap_wall_s=time.time()))

    def _guess_beginning(self, watch: Watch) -> Beginning | None:
        began_wall_s, held_files, held_bytes = math.inf, 0, 0
        for upload in self._store.queue.each():
            if watch_of(self._config, upload.source) is watch:
                began_wall_s = min(began_wall_s, upload.added_wall_s)
                held_files += upload.terms.backfill
                held_bytes += upload.terms.backfill * upload.size_bytes
        if math.isinf(began_wall_s) and not self._store.sources.any_in(
            str(watch.root or watch.path)
        ):
            return None
        return Beginning(min(began_wall_s, time.time()), False, held_files, held_bytes)

    def _lacks_uploads(self, source: Source) -> bool:
        served = {destination for destination, _ in self._store.queue.states_of(source)}
        return not served.issuperset(source.destinations)

    def _restore_uploads(self, source: Source, name: str | None) -> None:
        store, watch = self._store, watch_of(self._config, source)
        name = name or next((upload.name for upload in store.queue.of(source)), None)
        # With nothing to go by, the file must not cost anything.
        terms: Sequence[Terms] = [Terms(to, math.inf, wifi_only=True) for to in source.destinations]
        with suppress(ValueError):
            if watch:
                terms = terms_of(watch, source, store.watched.beginnings())
                name = (
                    name or name_of(watch, source.path, source.modified_wall_s) + source.part_suffix
                )
            elif not source.kind.is_watched:
                for listed in store.spool.read(source.folder) or ():
                    if listed.source.token == source.token:
                        name, terms = listed.name, listed.terms
        self._lifecycle.restore(source, name or f"recovered-{source.token}", terms)

    def _adopt_copies(self) -> None:
        """Queue again our copies that have lost their sources. They may be the only ones."""
        store, uploads = self._store, dict[str, list[Orphan]]()
        for orphan in self._orphans:
            # An upload's token begins with its source's.
            uploads.setdefault(orphan.token[:TOKEN_LENGTH], []).append(orphan)
        for token in uploads.keys() - store.sources.needing_copies(list(uploads)):
            facts = store.copies.root.facts(token)
            destinations = dict.fromkeys(filter(None, (u.destination for u in uploads[token])))
            if facts and destinations:
                source = Source(token, SourceKind.BUNDLE, "", token, facts.st_size)
                terms = [Terms(to, self._config.deadline_s) for to in destinations]
                self._lifecycle.add([NewFile(source, uploads[token][0].name, terms)], "recovered")
