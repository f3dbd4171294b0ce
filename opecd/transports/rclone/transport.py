"""A destination that is one of rclone's remotes. rclone moves the bytes, and opecd checks them.

Nothing here lists the folder that a file goes to, since that costs more with every file in it.
In the server's notes, "hides" is true for an FTP server that shows hidden files only when asked.
"""

import re
from collections.abc import Generator
from contextlib import suppress
from datetime import datetime
from functools import cache, cached_property, partial
from typing import Any

from opecd.config.model import Destination
from opecd.model.failures import TemporaryFailure, UnusableSetting
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME, name_beside, temporary_name
from opecd.net.line import Line
from opecd.transports.base import Examination, Transport
from opecd.transports.comparison import SAMPLES_FEW, Digest, Stored, is_damaged, is_same
from opecd.transports.folder import damage, tiny_job
from opecd.transports.outgoing import outgoing_file
from opecd.transports.rclone.client import TARGET, RcloneClient
from opecd.transports.staging import StagingTransport

# Those of rclone's hashes that hashlib has too. rclone itself checks the others as it copies.
_HASHES = ("md5", "sha1", "sha256")
# Left to itself, rclone skips a file if the other has the same size and date.
_REPLACE, _KEEP = {"IgnoreTimes": True}, {"IgnoreExisting": True}
# For a name that is known to be free. Where it is not, Drive would keep both files.
_CREATE = {"NoCheckDest": True}
_HIDES = "hides"
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


class RcloneTransport(StagingTransport):
    parallel_max = 1  # each would be an rclone of its own, and they would race to renew a token

    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._client: RcloneClient | None = None
        self._sees_hidden = False

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return size_bytes - confirmed_bytes

    def send(self, job: Job) -> Sending:
        self._find_way_to_see_hidden(job)
        self._rclone.program.count_for(job)
        if self._is_photo_library:
            self._upload(job, job.name, _CREATE)
            return job.name
        return (yield from super().send(job) if self._stages else self._send_object(job))

    def discard(self, job: Job) -> None:
        self._find_way_to_see_hidden(job)
        super().discard(job)

    def probe(self) -> None:
        if self._is_photo_library:
            self.check_access()
        else:
            super().probe()

    def examine(self) -> Examination:
        return Transport.examine(self) if self._is_photo_library else super().examine()

    def check_access(self) -> None:
        if self._is_photo_library:
            self._rclone.has_folder(PROBE_NAME)  # for which rclone asks Google for the albums
        else:
            self._look(PROBE_NAME)

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    @property
    def _rclone(self) -> RcloneClient:
        if self._client is None:
            self._client = RcloneClient(self.destination, self.line, bool(self.notes.get(_HIDES)))
            self._client.start()
        return self._client

    @cached_property
    def _abilities(self) -> dict[str, Any]:
        return self._rclone.call("operations/fsinfo", fs=TARGET)

    @property
    def _is_photo_library(self) -> bool:
        """Google Photos takes only media, and shows neither its size nor its bytes.

        So its confirmation is all there is. It replaces nothing, and keeps the same bytes only once.
        """
        return "google photos" in self._rclone.back_ends

    @property
    def _stages(self) -> bool:
        """An object store cannot rename, and need not: it shows an object only once it is whole.

        The chunker has temporary names of its own. It finds a file's chunks by listing, and many
        servers would leave out those of a hidden file.
        """
        can_rename = self._abilities["Features"].get("Move")
        return bool(can_rename) and "chunker" not in self._rclone.back_ends

    def _find_way_to_see_hidden(self, job: Job) -> None:
        """Find out with a tiny file whether an FTP server hides our temporary files."""
        is_known = self._sees_hidden or self.notes.get(_HIDES) or (self._trusted and not job.resume)
        if is_known or "ftp" not in self._rclone.back_ends or not self._stages:
            return
        name = temporary_name(self._temporary(job), f"{job.token}-shown")
        with self._scratch(name):
            try:
                self._upload(tiny_job(job.token), name, _REPLACE)
            except TemporaryFailure as failure:
                if "object not found" not in str(failure):  # rclone looks for it too
                    raise
            if not self._look(name):
                self.notes[_HIDES] = True
                self.close()
                if not self._look(name):
                    del self.notes[_HIDES]
                    raise UnusableSetting(
                        "the FTP server takes files whose names begin with a dot, but never lists "
                        "them; let it, since opecd cannot otherwise check an upload"
                    )
        self._sees_hidden = True

    def _send_object(self, job: Job) -> Sending:
        name = job.resume.get("damaged") or self._extended_name(job) or ""
        if not name:
            for name in (job.name, name_beside(job.name, job.token)):
                stored = self._look(name)
                if (yield from is_same(job, stored, self.line.link.metered)):
                    return name
                if self._is_available(name, stored, self.destination.overwrite):
                    break
        self._upload(job, name, _REPLACE)
        if (stored := self._look(name)) is None or is_damaged(job, stored, SAMPLES_FEW):
            yield Checkpoint(0, {"damaged": name} if stored else {})
            raise damage(job, stored)
        return name

    def _is_known_to_lose(self, name: str) -> bool:
        """rclone lists a control character as its symbol, and then does not find such a file."""
        return bool(_CONTROL.search(name)) or super()._is_known_to_lose(name)

    def _stage(
        self, job: Job, temporary: str, staged: Stored | None
    ) -> Generator[Checkpoint, None, None]:
        # Once a state is saved, cancelling the upload removes the temporary file.
        manner = _REPLACE if job.resume else _CREATE
        yield Checkpoint(0, {"begun": True}, durable=True)
        self._upload(job, temporary, manner)

    def _upload(self, job: Job, name: str, manner: dict[str, bool]) -> None:
        sandbox = self._rclone.program.sandbox
        with outgoing_file(job, sandbox, self.line, self.destination.state_dir) as path:
            # rclone caches every root folder that it is given, so always use "/" as the root.
            source = {"srcFs": "/", "srcRemote": str(path.resolve().relative_to("/"))}
            self._rclone.call(
                "operations/copyfile", **source, dstFs=TARGET, dstRemote=name, _config=manner
            )

    def _stat(self, name: str, **options: object) -> dict[str, Any] | None:
        options |= {"filesOnly": True, "noMimeType": True}
        reply = self._rclone.call("operations/stat", fs=TARGET, remote=name, opt=options)
        return reply.get("item")

    def _look(self, name: str) -> Stored | None:
        if self._is_photo_library or not (item := self._stat(name)):
            return None
        read, digest = partial(self._rclone.read, name), cache(partial(self._digest, name))
        return Stored(item["Size"], read, partial(_date_of, item), digest)

    def _digest(self, name: str) -> Digest | None:
        offered = self._abilities.get("Hashes") or ()
        if algorithm := next((each for each in _HASHES if each in offered), None):
            item = self._stat(name, showHash=True, hashTypes=[algorithm]) or {}
            with suppress(ValueError):
                if value := bytes.fromhex(item.get("Hashes", {}).get(algorithm, "")):
                    return Digest(algorithm, value)
        return None

    def _move(self, temporary: str, name: str, replace: bool) -> bool:
        if not self._is_available(name, self._look(name), replace):
            return False
        names = {"srcFs": TARGET, "srcRemote": temporary, "dstFs": TARGET, "dstRemote": name}
        self._rclone.call("operations/movefile", **names, _config=_REPLACE if replace else _KEEP)
        # If somebody has taken the name meanwhile, rclone does nothing and does not say so.
        return replace or self._look(temporary) is None

    def _is_available(self, name: str, stored: Stored | None, replace: bool) -> bool:
        """Whether a file may take this name. A WebDAV server would replace even a folder."""
        if stored:
            return replace
        # Where a folder is only a prefix of names, every name lists as one, and none is in the way.
        has_folders = self._abilities["Features"].get("CanHaveEmptyDirectories")
        return not (has_folders and self._rclone.has_folder(name))

    def _remove(self, name: str) -> None:
        if self._look(name):
            self._rclone.call("operations/deletefile", fs=TARGET, remote=name)

    def _made_folder(self, folder: str) -> str:
        self._rclone.call("operations/mkdir", fs=TARGET, remote=folder.rstrip("/"))
        return folder

    def _resumes(self, job: Job) -> bool:
        return False


def _date_of(item: dict[str, Any]) -> float | None:
    with suppress(ValueError):
        return datetime.fromisoformat(item.get("ModTime", "")).timestamp()
    return None
