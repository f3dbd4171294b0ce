"""Finding rclone's configuration file, and keeping the tokens that rclone renews."""

import fcntl
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from opecd.config.model import Destination
from opecd.config.rclone import usual_path
from opecd.errors import describe
from opecd.model.failures import UnusableSetting
from opecd.state_folder import StateFolder

RCLONE_FILE = "rclone.conf"


class RcloneConfig:
    """A file that rclone can replace, which is how it saves a renewed token.

    The service cannot write in /etc, so there rclone works on a temporary copy. What rclone changes
    is kept in the state folder, until the owner changes the original. rclone is never given a path
    in that folder, because the group could swap the file for one that runs commands.
    """

    def __init__(self, destination: Destination) -> None:
        original = destination.rclone_config or usual_path()
        try:
            self._content = original.read_bytes()
        except OSError as error:
            raise UnusableSetting(
                f"cannot read {describe(error)}; set rclone_config to a file that opecd's user can read"
            ) from None
        self.path = original.resolve()
        self._temporary: tempfile.TemporaryDirectory[str] | None = None
        self._state = StateFolder(Path(destination.state_dir))
        self._prefix = f"rclone-{os.geteuid()}-{_digest(bytes(original))}-"
        self._kept = self._state / (self._prefix + _digest(self._content))
        if not (os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)):
            try:
                self._make_copy()
            except OSError as error:
                message = f"cannot keep a copy of {original}: {describe(error)}"
                raise UnusableSetting(message) from None

    def keep_changes(self) -> None:
        """If they cannot be saved now, the next call tries again."""
        with suppress(OSError):
            if self._temporary and (content := self.path.read_bytes()) != self._content:
                self._save(content)

    def close(self) -> None:
        self.keep_changes()
        if self._temporary:
            self._temporary.cleanup()

    def _make_copy(self) -> None:
        for name in self._state.names():
            if name.startswith(self._prefix) and name != self._kept.path.name:
                with suppress(OSError):
                    self._state.remove_tree(name)
        with suppress(FileNotFoundError):
            self._content = self._kept.read_protected(RCLONE_FILE)
        self._temporary = tempfile.TemporaryDirectory(prefix="opecd-rclone-")
        self.path = Path(self._temporary.name, RCLONE_FILE)
        self.path.touch(0o600)
        self.path.write_bytes(self._content)

    def _save(self, content: bytes) -> None:
        self._kept.make(private=True)
        with self._kept.locked(fcntl.LOCK_EX):  # destinations may share one file
            self._kept.replace(RCLONE_FILE, content, 0o600)
        self._content = content


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
