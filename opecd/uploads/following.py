"""Applying the watches' changed settings to what is known of their files."""

from contextlib import suppress
from pathlib import Path

from opecd.config.model import Config, Tree, Watch
from opecd.mounts import RiskyPlaces
from opecd.store.sources import Source, SourceKind
from opecd.store.states import OWED, SourceState
from opecd.store.store import Store
from opecd.store.watched import watch_key
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import name_of, terms_of, watch_of

_FOLLOWED, _LAYOUT = "followed", "layout"


def follow_trees(store: Store, config: Config) -> None:
    """File the records under today's trees. Call it before watching under a new configuration.

    Adding or removing an outer watch changes where the paths of an inner one's files begin.
    """
    layout = [watch_key(watch) for watch in config.watches]
    if store.settings.get(_LAYOUT) == layout:
        return
    with store.transaction():
        store.watched.hand_on_beginnings(config.watches)
        risky = RiskyPlaces()
        trees = {folder: risky.real_path(tree.path) for folder, tree in config.trees.items()}
        for old in filter(None, store.watched.folders() - trees.keys()):
            real_old = risky.real_path(Path(old))
            for new, real_new in trees.items():
                if real_old.is_relative_to(real_new):
                    store.watched.move_records((old, ""), (new, _way(real_new, real_old)))
                elif real_new.is_relative_to(real_old):
                    store.watched.move_records((old, _way(real_old, real_new)), (new, ""))
        store.settings.set(_LAYOUT, layout)


def _way(outer: Path, inner: Path) -> str:
    return "/".join(inner.relative_to(outer).parts)


def follow_watches(store: Store, lifecycle: Lifecycle, config: Config) -> None:
    """Inside a transaction: update the queue, before sending under a new configuration."""
    before = store.settings.get(_FOLLOWED) or {}
    now = {folder: _settings_of(tree) for folder, tree in config.trees.items()}
    if now == before:
        return
    store.timeline.mark()
    for folder, settings in now.items():
        if changed := {k for k in settings if before.get(folder, {}).get(k) != settings[k]}:
            for source in store.sources.each(folder, *OWED):
                watch = watch_of(config, source)
                if (
                    watch
                    and len(config.trees[folder].watches) > 1
                    and _is_double(store, source, watch)
                ):
                    lifecycle.supersede(
                        source, "another watch has the same file", store.queue.of(source)
                    )
                    continue
                follow(store, lifecycle, source, watch, "deadline" in changed, "name" in changed)
    store.settings.set(_FOLLOWED, now)


def follow(
    store: Store,
    lifecycle: Lifecycle,
    source: Source,
    watch: Watch | None,
    redate: bool,
    rename: bool,
) -> None:
    """Deadlines and names change only if asked, as `retry` and growing files set their own."""
    uploads = [upload for upload in store.queue.of(source) if not upload.state.finished]
    if watch is None:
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
            if terms.destination == upload.terms.destination and not upload.is_requested:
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


def _is_double(store: Store, source: Source, watch: Watch) -> bool:
    """Whether another record covers it, as when two trees that overlapped have become one."""
    if not (
        source.kind is SourceKind.FILE and source.state is SourceState.QUEUED and source.fingerprint
    ):
        return False
    return any(
        other.id != source.id
        and other.state is SourceState.QUEUED
        and other.destinations == watch.destinations
        and other.fingerprint is not None
        and other.fingerprint[:5] == source.fingerprint[:5]  # the same inode, times and sample
        for other in store.sources.at(source.folder, source.path)
    )


def _settings_of(tree: Tree) -> dict[str, str]:
    """With several watches, a change of patterns can give a file another deadline or name."""
    watches = tree.watches
    owners = [(w.subfolder, w.include, w.exclude, w.hidden) for w in watches]
    rivalry = repr(owners) * (len(watches) > 1)
    terms = [(w.destinations, w.priority, w.wifi_only, w.newest_first) for w in watches]
    names = (repr((w.prefix, w.name)) + " local" * w.in_local_time for w in watches)
    return {
        "deadline": " ".join(repr(w.deadline_s) for w in watches) + rivalry,
        "name": " ".join(names) + rivalry,
        "others": repr((owners, terms, [(w.cellular_max_bytes, w.existing) for w in watches])),
    }
