"""Reading a watched file, to tell whether it holds a known version or a new one."""

import os
from collections.abc import Sequence

from opecd.steps import Steps
from opecd.store.copies import Draft
from opecd.store.fingerprints import Fingerprint, digests_of
from opecd.store.sources import Source
from opecd.store.states import WAITING, SourceState
from opecd.store.store import Store
from opecd.uploads.versions import Reading
from opecd.watch.identity import HEADING_BYTES_MAX, Likeness, is_same_file


def is_untouched(source: Source, facts: os.stat_result, volume: str | None) -> bool:
    """Whether the file is this known source, unchanged. A scan's quick test: it reads nothing."""
    if source.was_open or source.state in (SourceState.AWAY, SourceState.RETAINED_AWAY):
        return False
    moved = source.state in WAITING and source.volume != volume
    return not moved and source.fingerprint is not None and source.fingerprint.untouched(facts)


def identify(
    store: Store,
    descriptor: int,
    new: Source,
    known: Sequence[Source],
    written: bool,
    changing: bool,
    draft: Draft | None,
) -> Steps[Reading | None]:
    """Match the file to a known version, or else to `new`. Raises OSError.

    Returns None if a write may have spoiled the read. If the file is new, `draft` gets a copy.
    """
    current = new.fingerprint
    assert current
    versions = [(source, source.fingerprint) for source in known if source.fingerprint]
    # Content that reverts to an older version counts as new, unless its time matches too.
    alike = [
        (source, version)
        for source, version in reversed(versions)
        if (version.size_bytes, version.sample) == (current.size_bytes, current.sample)
        if source is known[-1] or version.same_time(current)
    ]
    for source, version in alike:
        if _needs_no_digest(store, source, version, current, written):
            return _again(source, new, current._replace(digest=version.digest))

    shorter = [
        (source, version)
        for source, version in versions
        if source.bundle is None and version.size_bytes < current.size_bytes
        if (version.digest or not version.sampled) and version.seems_to_begin(descriptor)
    ]
    # A large file that only grows needs no copy: its earlier versions can still be read from it.
    draft = None if shorter and current.sampled else draft
    sizes = {current.size_bytes, *(version.size_bytes for _, version in shorter)}
    digests = {}
    if current.sampled or draft:
        copy = draft.append if draft else lambda block: None
        digests = yield from digests_of(descriptor, sizes, copy)
        current = current._replace(digest=digests.get(current.size_bytes, "none"))
    if not (yield from _is_whole(descriptor, current, changing)):
        return None
    for source, version in alike:
        if version.digest == current.digest:
            return _again(source, new, current)
    if draft:
        draft.keep()
    begins_with = {
        source.id: _has_grown_from(version, current, descriptor, is_latest=source is known[-1])
        for source, version in shorter
        if not version.sampled or version.digest == digests[version.size_bytes]
    }
    return Reading(new._replace(fingerprint=current), begins_with)


def renamed_from(former: Source, descriptor: int) -> bool:
    """Whether the file is a source that has left another path, and is otherwise unchanged."""
    version, current = former.fingerprint, Fingerprint.of(descriptor)
    if version is None or (version[:2], version.sample) != (current[:2], current.sample):
        return False
    has_its_inode = version.inode == current.inode
    return is_same_file(Likeness(version.size_bytes, b"", True, has_its_inode))


def _has_grown_from(
    version: Fingerprint, current: Fingerprint, descriptor: int, is_latest: bool
) -> bool:
    """Whether a file that starts with this version is the same file, and not just like it."""
    beginning = os.pread(descriptor, min(version.size_bytes, HEADING_BYTES_MAX), 0)
    has_its_inode = is_latest and version.inode == current.inode
    return is_same_file(Likeness(version.size_bytes, beginning, False, has_its_inode))


def _needs_no_digest(
    store: Store, source: Source, version: Fingerprint, current: Fingerprint, written: bool
) -> bool:
    """Whether a version with the same size and sample is surely the file's content."""
    if not version.sampled:
        return True
    same_time = version.modified_ns == current.modified_ns
    if not version.digest:  # there is nothing better to go by
        return same_time or (version.same_time(current) and not written)
    remounted = version.inode != current.inode and version.same_time(current)
    if written or source.was_open or not (same_time or remounted):
        return False
    # Once an upload has begun, a wrong match would mix two contents on the destination.
    return source.state not in WAITING or not any(u.begun for u in store.queue.of(source))


def _is_whole(descriptor: int, version: Fingerprint, changing: bool) -> Steps[bool]:
    now = os.fstat(descriptor)
    if not changing:
        return version.untouched(now)
    if not (version.untouched(now) or now.st_size > version.size_bytes):
        return False
    # File times are too coarse to show every write, so a second pass has to agree.
    return (yield from version.check_beginning(descriptor))


def _again(source: Source, new: Source, fingerprint: Fingerprint) -> Reading:
    return Reading(
        source._replace(fingerprint=fingerprint, volume=new.volume, was_open=new.was_open)
    )
