"""Finding rclone's configuration file, and keeping the tokens that rclone renews."""

import fcntl
import hashlib
import os
import shutil
from pathlib import Path

from opecd.config.model import Destination
from opecd.config.rclone import usual_path
from opecd.errors import describe
from opecd.files import locked, replace_file
from opecd.model.failures import UnusableSetting


def usable_config(destination: Destination) -> Path:
    """A file that rclone can replace, which is how it saves a renewed token.

    The service cannot write in /etc, so there rclone works on a copy in the state folder.
    The copy lasts until the owner changes the original.
    """
    path = destination.rclone_config or usual_path()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UnusableSetting(
            f"cannot read {describe(error)}; set rclone_config to a file that opecd's user can read"
        ) from None
    real = path.resolve()
    if os.access(real, os.W_OK) and os.access(real.parent, os.W_OK):
        return real
    try:
        return _working_copy(Path(destination.state_dir), path, content)
    except OSError as error:
        raise UnusableSetting(f"cannot keep a copy of {path}: {describe(error)}") from None


def _working_copy(state_dir: Path, original: Path, content: bytes) -> Path:
    prefix = f"rclone-{os.geteuid()}-{_digest(bytes(original))}-"
    folder = state_dir / (prefix + _digest(content))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Whoever may add files can write in the state folder, and must not choose rclone's settings.
    if folder.lstat().st_uid != os.geteuid():
        raise OSError(f"{folder} belongs to another user")
    for outdated in set(state_dir.glob(f"{prefix}*")) - {folder}:
        shutil.rmtree(outdated, ignore_errors=True)
    with locked(folder, fcntl.LOCK_EX):  # several senders may start at once
        if not (copy := folder / "rclone.conf").exists():
            replace_file(copy, content, 0o600)
    return copy


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
