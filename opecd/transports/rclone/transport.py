"""A destination that is one of rclone's remotes. rclone moves the bytes, and opecd checks them."""

from collections.abc import Generator
from contextlib import suppress
from datetime import datetime
from functools import cache, cached_property, partial
from typing import Any

from opecd.config.model import Destination
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME, name_beside
from opecd.net.line import Line
from opecd.transports.comparison import SAMPLES_FEW, Digest, Stored, is_damaged, is_same
from opecd.transports.folder import damage
from opecd.transports.outgoing import outgoing_file
from opecd.transports.rclone.client import TARGET, RcloneClient
from opecd.transports.staging import StagingTransport

# Those of rclone's hashes that hashlib has too. rclone itself checks the others as it copies.
_HASHES = ("md5", "sha1", "sha256")
# Left to itself, rclone skips a file if the other has the same size and date.
_REPLACE, _KEEP = {"IgnoreTimes": True}, {"IgnoreExisting": True}


class RcloneTransport(StagingTransport):
    parallel_max = 1  # each would be an rclone of its own, and they would race to renew a token

    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._client: RcloneClient | None = None

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return size_bytes - confirmed_bytes

    def send(self, job: Job) -> Sending:
        self._rclone.program.count_for(job)
        can_rename = self._abilities["Features"].get("Move")
        return (yield from super().send(job) if can_rename else self._send_object(job))

    def check_access(self) -> None:
        self._look(PROBE_NAME)

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    @property
    def _rclone(self) -> RcloneClient:
        if self._client is None:
            self._client = RcloneClient(self.destination, self.line)
            self._client.start()
        return self._client

    @cached_property
    def _abilities(self) -> dict[str, Any]:
        return self._rclone.call("operations/fsinfo", fs=TARGET)

    def _send_object(self, job: Job) -> Sending:
        """An object store cannot rename, and need not: it shows an object only once it is whole."""
        name = job.resume.get("damaged") or self._extended_name(job) or ""
        if not name:
            for name in (job.name, name_beside(job.name, job.token)):
                stored = self._look(name)
                if (yield from is_same(job, stored, self.line.link.metered)):
                    return name
                if stored is None or self.destination.overwrite:
                    break
        self._upload(job, name)
        if (stored := self._look(name)) is None or is_damaged(job, stored, SAMPLES_FEW):
            yield Checkpoint(0, {"damaged": name} if stored else {})
            raise damage(job, stored)
        return name

    def _stage(
        self, job: Job, temporary: str, staged: Stored | None
    ) -> Generator[Checkpoint, None, None]:
        # Once a state is saved, cancelling the upload removes the temporary file.
        yield Checkpoint(0, {"begun": True}, durable=True)
        self._upload(job, temporary)

    def _upload(self, job: Job, name: str) -> None:
        sandbox = self._rclone.program.sandbox
        with outgoing_file(job, sandbox, self.line, self.destination.state_dir) as path:
            # rclone caches every root folder that it is given, so always use "/" as the root.
            source = {"srcFs": "/", "srcRemote": str(path.resolve().relative_to("/"))}
            self._rclone.call(
                "operations/copyfile", **source, dstFs=TARGET, dstRemote=name, _config=_REPLACE
            )

    def _stat(self, name: str, **options: object) -> dict[str, Any] | None:
        options |= {"noMimeType": True}
        reply = self._rclone.call("operations/stat", fs=TARGET, remote=name, opt=options)
        return reply.get("item")

    def _look(self, name: str) -> Stored | None:
        if not (item := self._stat(name, filesOnly=True)):
            return None
        read, digest = partial(self._rclone.read, name), cache(partial(self._digest, name))
        return Stored(item["Size"], read, partial(_date_of, item), digest)

    def _digest(self, name: str) -> Digest | None:
        offered = self._abilities.get("Hashes") or ()
        if algorithm := next((each for each in _HASHES if each in offered), None):
            item = self._stat(name, filesOnly=True, showHash=True, hashTypes=[algorithm]) or {}
            with suppress(ValueError):
                if value := bytes.fromhex(item.get("Hashes", {}).get(algorithm, "")):
                    return Digest(algorithm, value)
        return None

    def _move(self, temporary: str, name: str, replace: bool) -> bool:
        if (there := self._stat(name)) and (there["IsDir"] or not replace):
            return False
        names = {"srcFs": TARGET, "srcRemote": temporary, "dstFs": TARGET, "dstRemote": name}
        self._rclone.call("operations/movefile", **names, _config=_REPLACE if replace else _KEEP)
        # If somebody has taken the name meanwhile, rclone does nothing and does not say so.
        return replace or self._look(temporary) is None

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
