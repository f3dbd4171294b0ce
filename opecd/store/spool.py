"""Snapshots of added files, in batches that describe themselves.

A batch is a folder of files named by token. Its manifest is written last, and is the point
of no return: a batch without one is rubbish, and one with it is queued even if the database
never heard of it.
"""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from opecd.store import files
from opecd.store.uploads import NewUpload, Origin, Terms, new_token

MANIFEST = "manifest.json"
MANIFEST_FORMAT = 1
# Above this many files, one flush of the file system is cheaper than one for each.
SINGLE_FLUSHES_MAX = 32


class Spool:
    def __init__(self, root: Path) -> None:
        self.root = root

    @contextmanager
    def adding(self) -> Iterator[None]:
        """Held from a batch's creation until it is in the queue, to keep the sweep off it."""
        with files.open_folder(self.root) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            yield

    @contextmanager
    def sweeping(self) -> Iterator[list[str]]:
        """Every batch, or none while anybody is adding."""
        with files.open_folder(self.root) as descriptor:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                yield []
            else:
                folders = (e for e in os.scandir(self.root) if e.is_dir(follow_symlinks=False))
                yield sorted(entry.name for entry in folders)

    def new_batch(self) -> str:
        batch = new_token()
        files.make_folder(self.root / batch)
        return batch

    def seal(self, batch: str, uploads: Sequence[NewUpload]) -> None:
        """Make the batch durable: content and names first, then the manifest."""
        folder = self.root / batch
        entries = [
            {
                "token": upload.token,
                "name": upload.name,
                "size_bytes": upload.size_bytes,
                "only_copy": upload.origin.only_copy,
                "modified_wall_s": upload.origin.modified_wall_s,
                **upload.terms._asdict(),
            }
            for upload in uploads
        ]
        draft = folder / f"{MANIFEST}.tmp"
        with open(files.create_file(draft), "w") as file:
            json.dump({"format": MANIFEST_FORMAT, "uploads": entries}, file)
        if len(uploads) > SINGLE_FLUSHES_MAX:
            files.flush_file_system(folder)
        else:
            paths = [*(folder / upload.token for upload in uploads), draft]
            for path in paths:
                files.start_flushing(path)
            for path in paths:
                files.flush(path)
        draft.rename(folder / MANIFEST)
        files.flush(folder)
        files.flush(self.root)

    def read(self, batch: str) -> list[NewUpload] | None:
        """The files still in a batch; None if it was never sealed. ValueError if unreadable."""
        folder = self.root / batch
        try:
            manifest = json.loads((folder / MANIFEST).read_bytes())
            if manifest["format"] != MANIFEST_FORMAT:
                raise ValueError(f"format {manifest['format']}")
            return [
                NewUpload(
                    entry["token"],
                    entry["name"],
                    entry["size_bytes"],
                    Terms(**{term: entry[term] for term in Terms._fields if term in entry}),
                    Origin(
                        True,
                        batch,
                        entry["token"],
                        only_copy=entry["only_copy"],
                        modified_wall_s=entry.get("modified_wall_s"),
                    ),
                )
                for entry in manifest["uploads"]
                if (folder / entry["token"]).exists()
            ]
        except FileNotFoundError:
            return None
        except (OSError, KeyError, TypeError) as error:
            raise ValueError(error) from None

    def remove_batch(self, batch: str) -> None:
        # The manifest goes first, so that a kill half-way leaves rubbish and not a batch.
        (self.root / batch / MANIFEST).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.rmtree(self.root / batch)

    def remove_if_spent(self, batch: str) -> None:
        with suppress(FileNotFoundError), os.scandir(self.root / batch) as entries:
            if all(entry.name == MANIFEST for entry in entries):
                self.remove_batch(batch)
