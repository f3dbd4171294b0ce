"""Applying a watch's changed settings to its queued files, inside the caller's transaction."""

from contextlib import suppress

from opecd.config.model import Config, Watch
from opecd.store.sources import Source, SourceKind
from opecd.store.states import OWED, SourceState
from opecd.store.store import Store
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import name_of, terms_of, wanted_with_its_folders

_FOLLOWED = "followed"


def follow_watches(store: Store, lifecycle: Lifecycle, config: Config) -> None:
    """Update the queue to match the watches. Call it before sending under a new configuration."""
    before = store.settings.get(_FOLLOWED) or {}
    now = {str(watch.path): _settings_of(watch) for watch in config.watches}
    if now == before:
        return
    store.timeline.mark()
    for watch in config.watches:
        folder = str(watch.path)
        if changed := {
            k for k, value in now[folder].items() if before.get(folder, {}).get(k) != value
        }:
            for source in store.sources.each(folder, *OWED):
                follow(store, lifecycle, source, watch, "deadline" in changed, "name" in changed)
    store.settings.set(_FOLLOWED, now)


def follow(
    store: Store, lifecycle: Lifecycle, source: Source, watch: Watch, redate: bool, rename: bool
) -> None:
    """Deadlines and names change only if asked, as `retry` and growing files set their own."""
    uploads = [upload for upload in store.queue.of(source) if not upload.state.finished]
    if source.kind is SourceKind.FILE and not wanted_with_its_folders(watch, source.path):
        lifecycle.supersede(source, "its watch no longer takes it", uploads)
        return
    if source.is_old and watch.existing == "skip" and source.state is SourceState.QUEUED:
        lifecycle.skip(source)
        return
    all_terms = terms_of(watch, source, store.watched.beginnings())
    losing = source.folder in store.losses.losing_folders()
    name = uploads[0].name if uploads else ""
    # A log's parts keep their names, so that they still join up.
    if rename := rename and source.kind is not SourceKind.PART:
        with suppress(ValueError):
            name = name_of(watch, source.path, source.modified_wall_s)
    for upload in uploads:
        for terms in all_terms:
            if terms.destination == upload.terms.destination:
                store.queue.set_terms(
                    upload, terms._replace(newest_first=terms.newest_first or losing)
                )
                if terms.backfill != upload.terms.backfill:
                    store.queue.set_deadline(upload.id, store.timeline.now_s(), terms.deadline_s)
                elif redate and terms.deadline_s != upload.terms.deadline_s:
                    store.queue.set_deadline(upload.id, upload.since_s, terms.deadline_s)
                if rename:
                    store.queue.set_name(upload, name)
    if uploads and source.destinations != watch.destinations:
        lifecycle.redirect(source, name, all_terms)


def _settings_of(watch: Watch) -> dict[str, str]:
    terms = (watch.destinations, watch.priority, watch.wifi_only, watch.newest_first)
    taken = (watch.cellular_max_bytes, watch.existing, watch.include, watch.exclude, watch.hidden)
    return {
        "deadline": repr(watch.deadline_s),
        "name": repr((watch.prefix, watch.name)),
        "others": repr((*terms, *taken)),
    }
