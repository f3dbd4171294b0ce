"""Finding rclone's configuration file, and keeping the tokens that rclone renews."""

import configparser
import fcntl
import hashlib
import io
import os
from contextlib import ExitStack, suppress
from pathlib import Path

from opecd.config.model import Destination
from opecd.config.rclone import usual_path
from opecd.errors import describe
from opecd.model.failures import SourceUnreadable, UnusableSetting
from opecd.state_folder import StateFolder
from opecd.transports.outgoing import private_folder

RCLONE_FILE = "rclone.conf"
_BASE_FILE = "base.conf"  # beside it: the owner's file as it was before rclone's changes


class RcloneConfig:
    """A file that rclone can replace, which is how it saves a renewed token.

    The service cannot write in /etc, so there rclone works on a copy. That lies in memory, since
    the card may be full. What rclone changes is kept in the state folder, in a folder for each
    version of the original. Some tokens work only once, so they are carried over to the next
    version. rclone is never given a path in that folder, because the group could swap the file for
    one that runs commands.
    """

    def __init__(self, destination: Destination) -> None:
        original = destination.rclone_config or usual_path()
        try:
            self._original = self._content = original.read_bytes()
        except OSError as error:
            advice = _advice(destination, error)
            raise UnusableSetting(f"cannot read {describe(error)}; {advice}") from None
        self.path = original.resolve()
        self._is_copy = False
        self._cleanup = ExitStack()
        self._state = StateFolder(Path(destination.state_dir))
        self._prefix = f"rclone-{os.geteuid()}-{_digest(bytes(original))}-"
        self._kept = self._state / (self._prefix + _digest(self._content))
        if not (os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)):
            try:
                self._make_copy()
            except (OSError, SourceUnreadable) as error:
                self._cleanup.close()
                message = f"cannot keep a copy of {original}: {describe(error)}"
                raise UnusableSetting(message) from None

    def keep_changes(self) -> None:
        """If they cannot be saved now, the next call tries again."""
        with suppress(OSError):
            if self._is_copy and (content := self.path.read_bytes()) != self._content:
                self._save(content)

    def close(self) -> None:
        self.keep_changes()
        self._cleanup.close()

    def _make_copy(self) -> None:
        with suppress(FileNotFoundError):
            self._content = self._kept.read_protected(RCLONE_FILE)
        content = self._content
        own = self._kept.path.name
        earlier = [n for n in self._state.names() if n.startswith(self._prefix) and n != own]
        for name in earlier:
            with suppress(OSError, ValueError, configparser.Error):  # it may be encrypted
                base, renewed = map((self._state / name).read_protected, (_BASE_FILE, RCLONE_FILE))
                content = _carried_over(content, self._original, base, renewed)
        with suppress(OSError):  # on a full card, the earlier versions stay for the next time
            # Earlier releases kept no base, so a copy without one is saved again.
            lacks_base = content != self._original and _BASE_FILE not in self._kept.names()
            if content != self._content or lacks_base:
                self._save(content)
            for name in earlier:
                self._state.remove_tree(name)
        folder = self._cleanup.enter_context(private_folder(state_dir=""))
        self.path, self._is_copy = folder / RCLONE_FILE, True
        self.path.touch(0o600)
        self.path.write_bytes(content)

    def _save(self, content: bytes) -> None:
        self._kept.make(private=True)
        with self._kept.locked(fcntl.LOCK_EX):  # destinations may share one file
            if _BASE_FILE not in self._kept.names():
                self._kept.replace(_BASE_FILE, self._original, 0o600)
            self._kept.replace(RCLONE_FILE, content, 0o600)
        self._content = content


def _advice(destination: Destination, error: OSError) -> str:
    if not destination.rclone_config:
        return "set rclone_config to a file that opecd's user can read"
    if isinstance(error, PermissionError):
        return "keep it in /etc/opecd, and run: sudo opecd service install"
    return "make it with `rclone config --config FILE`"


def _carried_over(content: bytes, original: bytes, base: bytes, renewed: bytes) -> bytes:
    """`content` with what rclone changed from `base` to `renewed`, unless the owner has changed it.

    What rclone has added, such as a session, is kept only if the owner has left that remote alone.
    """
    result, owners, before, after = map(_parse, (content, original, base, renewed))
    changed = False
    for remote in set(after.sections()).intersection(before, owners, result):
        old, new = before[remote], owners[remote]
        for option, value in after[remote].items():
            is_untouched = old[option] == new.get(option) if option in old else old == new
            if is_untouched and value != old.get(option):
                result[remote][option], changed = value, True
    if not changed:
        return content
    result.write(text := io.StringIO())
    return text.getvalue().encode()


class _Remotes(configparser.RawConfigParser):
    def optionxform(self, optionstr: str) -> str:
        return optionstr


def _parse(content: bytes) -> _Remotes:
    remotes = _Remotes(strict=False, default_section="")
    remotes.read_string(content.decode("utf-8-sig"))
    return remotes


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
