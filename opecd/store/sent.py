"""Which watched files have been sent and kept, so that they are never sent twice."""

import math
import os

from opecd.store.database import Database
from opecd.store.files import has_entries
from opecd.store.sources import Fingerprint, source_key

# Cards that take turns in one slot reuse the same names, so a name has several versions.
VERSIONS_KEPT = 8
# In place of the time, for a file that `existing = "skip"` passed over.
SKIPPED_S = -math.inf


class SentFiles:
    """Methods that write expect the caller's transaction."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def versions(self, folder: str, path: str) -> list[Fingerprint]:
        """Newest first."""
        rows = self._database.rows(
            "SELECT fingerprint FROM sent WHERE folder = ? AND path = ? ORDER BY sent_s DESC",
            source_key(folder, path),
        )
        return [Fingerprint.parse(row[0]) for row in rows]

    def remember(self, folder: str, path: str, version: Fingerprint, now_s: float) -> None:
        for old in self.versions(folder, path)[VERSIONS_KEPT - 1 :]:
            self.forget(folder, path, old)
        row = (*source_key(folder, path), str(version), now_s)
        self._database.execute("REPLACE INTO sent VALUES (?, ?, ?, ?)", row)

    def forget(self, folder: str, path: str, version: Fingerprint) -> None:
        self._database.execute(
            "DELETE FROM sent WHERE folder = ? AND path = ? AND fingerprint = ?",
            (*source_key(folder, path), str(version)),
        )

    def restamp(self, folder: str, path: str, version: Fingerprint, now: Fingerprint) -> None:
        """The same content, after a remount or a chmod."""
        self._database.execute(
            "UPDATE OR REPLACE sent SET fingerprint = ? WHERE (folder, path, fingerprint) = (?, ?, ?)",
            (str(now), *source_key(folder, path), str(version)),
        )

    def forget_skipped(self, folder: str) -> None:
        self._database.execute(
            "DELETE FROM sent WHERE folder = ? AND sent_s = ?", (os.fsencode(folder), SKIPPED_S)
        )

    def forget_vanished(self, before_s: float) -> None:
        """Drop old records of files that are gone from a folder that is not simply unmounted."""
        for row in list(self._database.rows("SELECT DISTINCT folder FROM sent")):
            folder = row[0]
            if has_entries(folder):
                old = self._database.rows(
                    "SELECT path FROM sent WHERE folder = ? AND sent_s < ? AND sent_s > ?",
                    (folder, before_s, SKIPPED_S),
                )
                for path in [r[0] for r in old if not os.path.lexists(os.path.join(folder, r[0]))]:
                    self._database.execute(
                        "DELETE FROM sent WHERE folder = ? AND path = ?", (folder, path)
                    )
