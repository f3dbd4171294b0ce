"""`bundle`: small files go as one compressed tar.

A file is packed as soon as it is at rest, so it arrives even if it is erased meanwhile. Until the
bundle is queued nothing is recorded, and after a kill its files are simply found again.
"""

import math
import os
import time
import zlib
from functools import partial

from opecd.config.model import Watch
from opecd.names import remote_name
from opecd.store.snapshots import Draft
from opecd.store.sources import Fingerprint
from opecd.store.store import Store
from opecd.store.uploads import Form, NewUpload, Origin, new_token
from opecd.store.watched import BUNDLE, Member
from opecd.text import count
from opecd.watch.changes import Changes
from opecd.watch.rhythm import bundle_hold_s
from opecd.watch.selection import name_of, terms_of
from opecd.watch.uptime import Uptime

# A larger file gains little, and goes by itself.
MEMBER_BYTES_MAX = 1_000_000
# A bundle stays small enough to send again whole, and its list small enough to hold.
CONTENT_BYTES_MAX = 8_000_000
MEMBERS_MAX = 2000
_TAR_BLOCK_BYTES = 512
_GZIP_FRAMING = 16 + zlib.MAX_WBITS


class Bundle:
    def __init__(self, watch: Watch, draft: Draft) -> None:
        self.watch = watch
        self.draft = draft
        self.members: list[Member] = []
        self.newest: dict[str, Fingerprint] = {}
        self.content_bytes = 0
        self.since_s = math.inf  # the oldest change in it
        self._packer = zlib.compressobj(9, wbits=_GZIP_FRAMING)

    @property
    def due_s(self) -> float:
        return self.since_s + bundle_hold_s(self.watch)

    def add(self, member: Member, content: bytes, since_s: float) -> None:
        import tarfile  # only a watch that bundles pays for it

        header = tarfile.TarInfo(remote_name(member.path))
        header.size, header.mtime = len(content), max(int(member.version.modified_wall_s), 0)
        padding = bytes(-len(content) % _TAR_BLOCK_BYTES)
        self.draft.append(self._packer.compress(header.tobuf(encoding="utf-8") + content + padding))
        self.members.append(member)
        self.newest[member.path] = member.version
        self.content_bytes += len(content)
        self.since_s = min(self.since_s, since_s)

    def close(self) -> None:
        self.draft.append(self._packer.compress(bytes(2 * _TAR_BLOCK_BYTES)) + self._packer.flush())
        self.draft.keep()


class Bundles:
    def __init__(self, store: Store, changes: Changes) -> None:
        self.open: dict[tuple[str, bool], Bundle] = {}  # by folder, and whether it is backfill
        self._store = store
        self._changes = changes
        # When each bundle began that a stop has scattered. Its files may have changed again since.
        self._scattered_s = {
            folder: Uptime(store.timeline).from_timeline(since_s)
            for (folder, path), since_s in store.watched.changing().items()
            if path == BUNDLE
        }

    def versions(self, folder: str, path: str) -> list[Fingerprint]:
        """Those that are packed and not confirmed, newest first."""
        bundles = (self.open.get((folder, backfill)) for backfill in (False, True))
        packed = [bundle.newest[path] for bundle in bundles if bundle and path in bundle.newest]
        return packed + self._store.watched.bundled(folder, path)

    def add(
        self, watch: Watch, member: Member, descriptor: int, since_s: float, backfill: bool
    ) -> bool:
        """False if the file changed as it was read."""
        content = os.pread(descriptor, member.version.size_bytes, 0)
        if not member.version.untouched(os.fstat(descriptor)):
            return False
        key = (str(watch.path), backfill)
        if key not in self.open:
            self.open[key] = Bundle(watch, self._store.snapshots.draft(new_token()))
        bundle = self.open[key]
        since_s = min(since_s, self._scattered_s.get(key[0], math.inf))
        if since_s < bundle.since_s:
            self.record_wait(key[0], since_s)
        try:
            bundle.add(member, content, since_s)
        except OSError:
            self.open.pop(key).draft.discard()
            raise
        content_bytes_max = min(CONTENT_BYTES_MAX, watch.cellular_max_bytes / 2)
        if len(bundle.members) >= MEMBERS_MAX or bundle.content_bytes >= content_bytes_max:
            self._queue(key)
        return True

    def record_wait(self, folder: str, since_s: float | None) -> None:
        """So that a device that goes to sleep knows when to wake for its bundle."""
        self._scattered_s.pop(folder, None)
        stored_s = None if since_s is None else Uptime(self._store.timeline).to_timeline(since_s)
        self._changes.later(partial(self._store.watched.set_changing, folder, BUNDLE, stored_s))

    def is_gathering(self, folder: str) -> bool:
        return any(key[0] == folder for key in self.open)

    def queue_due(self, now_s: float) -> None:
        for key in [key for key, bundle in self.open.items() if bundle.due_s <= now_s]:
            self._queue(key)

    def _queue(self, key: tuple[str, bool]) -> None:
        (folder, backfill), bundle = key, self.open.pop(key)
        draft, store = bundle.draft, self._store
        try:
            bundle.close()
        finally:
            draft.discard()
        wall_s = min(max(m.version.modified_wall_s for m in bundle.members), time.time())
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(max(wall_s, 0)))
        path = f"bundle-{moment}-{draft.token[:8]}.tar.gz"
        upload = NewUpload(
            draft.token,
            name_of(bundle.watch, path, wall_s),
            draft.size_bytes,
            terms_of(bundle.watch, backfill),
            Origin(False, folder, path, form=Form.BUNDLE, modified_wall_s=wall_s),
            store.timeline.clock.uptime_s() - bundle.since_s,
        )
        how = f"bundled {count(len(bundle.members), 'file')} as"
        self._changes.later(partial(store.enqueue, [upload], how), durable=True)
        self._changes.later(partial(store.watched.add_members, draft.token, folder, bundle.members))
        self.record_wait(folder, None)
        self._changes.commit()
