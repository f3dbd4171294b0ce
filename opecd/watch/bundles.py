"""`bundle`: small files go as one compressed tar.

A file is packed as soon as it is at rest, so it arrives even if it is erased meanwhile. A stop
closes the bundle. After a kill its files are found again, and those that are gone count as lost.
"""

import math
import os
import time
import zlib

from opecd.config.model import Watch
from opecd.names import remote_name, shortened
from opecd.store.copies import Draft
from opecd.store.sources import Source, SourceKind
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.store.tokens import new_token
from opecd.text import count
from opecd.uploads.selection import marker_rank
from opecd.watch.debounce import bundle_hold_s

# A larger file gains little, and goes by itself.
MEMBER_BYTES_MAX = 1_000_000
# A bundle stays small enough to send again whole, and its list small enough to hold.
CONTENT_BYTES_MAX = 8_000_000
MEMBERS_MAX = 2000
_TAR_BLOCK_BYTES = 512
_GZIP_FRAMING = 16 + zlib.MAX_WBITS


class Bundle:
    def __init__(self, watch: Watch, is_old: bool, draft: Draft) -> None:
        self.watch = watch
        self.is_old = is_old
        self.draft = draft
        self.members = self.content_bytes = 0
        self.since_s = math.inf  # the oldest change in it, on the queue's timeline
        self._newest_wall_s = 0.0
        self._first_member: str | None = None
        self._packer = zlib.compressobj(9, wbits=_GZIP_FRAMING)

    @property
    def is_full(self) -> bool:
        bytes_max = min(CONTENT_BYTES_MAX, self.watch.cellular_max_bytes / 2)
        return self.members >= MEMBERS_MAX or self.content_bytes >= bytes_max

    @property
    def due_s(self) -> float:
        return -math.inf if self.is_full else self.since_s + bundle_hold_s(self.watch)

    @property
    def how(self) -> str:
        return f"bundled {count(self.members, 'file')} as"

    def add(self, member: Source, content: bytes) -> None:
        import tarfile  # only a watch that bundles pays for it

        name = remote_name(self.watch.own_path(member.path) or member.path)
        self._first_member = self._first_member or name
        header = tarfile.TarInfo(shortened(name))
        header.size, header.mtime = len(content), max(int(member.modified_wall_s or 0), 0)
        padding = bytes(-len(content) % _TAR_BLOCK_BYTES)
        self.draft.append(self._packer.compress(header.tobuf(encoding="utf-8") + content + padding))
        self.members += 1
        self.content_bytes += len(content)
        self.since_s = min(self.since_s, member.since_s or 0.0)
        self._newest_wall_s = max(self._newest_wall_s, header.mtime)

    def close(self) -> Source:
        draft = self.draft
        try:
            draft.append(self._packer.compress(bytes(2 * _TAR_BLOCK_BYTES)) + self._packer.flush())
            draft.keep()
        finally:
            draft.discard()
        wall_s = min(self._newest_wall_s, time.time())
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(max(wall_s, 0)))
        path = self.watch.tree_path(f"bundle-{moment}-{draft.token[:8]}.tar.gz")
        folder = str(self.watch.root or self.watch.path)
        source = Source(draft.token, SourceKind.BUNDLE, folder, path, draft.size_bytes, wall_s)
        return source._replace(
            is_old=self.is_old, since_s=self.since_s, first_member=self._first_member
        )


class Bundles:
    def __init__(self, store: Store) -> None:
        self.open: list[Bundle] = []
        self._store = store

    def suits(self, watch: Watch, source: Source) -> bool:
        """A marker goes by itself, since it must come after the bundle."""
        is_small = source.size_bytes <= min(MEMBER_BYTES_MAX, watch.cellular_max_bytes / 2)
        return bool(watch.bundle_s) and is_small and marker_rank(watch, source.path) is None

    def pack(self, watch: Watch, source: Source, descriptor: int) -> Source | None:
        """Returns it as a member; None if it changed as it was read."""
        content = os.pread(descriptor, source.size_bytes, 0)
        if not (source.fingerprint and source.fingerprint.untouched(os.fstat(descriptor))):
            return None
        fitting = (
            b for b in self.open if (b.watch, b.is_old) == (watch, source.is_old) and not b.is_full
        )
        if (bundle := next(fitting, None)) is None:
            bundle = Bundle(watch, source.is_old, self._store.copies.draft(new_token()))
            self.open.append(bundle)
        try:
            bundle.add(source, content)
        except OSError:
            self.open.remove(bundle)
            bundle.draft.discard()
            raise
        return source._replace(state=SourceState.PACKED, bundle=bundle.draft.token)

    def take_due(self, by_s: float) -> Bundle | None:
        if bundle := next((bundle for bundle in self.open if bundle.due_s <= by_s), None):
            self.open.remove(bundle)
        return bundle

    def scattered(self, folder: str) -> list[Source]:
        """The members of bundles that were never closed, because of a kill or a full disk."""
        tokens = {bundle.draft.token for bundle in self.open}
        return [
            member
            for member in self._store.sources.unbundled(folder)
            if member.bundle not in tokens
        ]
