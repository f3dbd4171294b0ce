"""Who may read the configuration. Its owner may write a password in it at any time."""

import grp
import os
import stat
from contextlib import suppress
from pathlib import Path

from opecd.config.model import Config

ACCOUNT = "opecd"
SECRETS_GROUP = "opecd-secrets"  # the daemon alone, unlike the group of those who may add files


def holds_secret(config: Config) -> bool:
    secrets = (secret for one in config.destinations.values() for secret in one.secrets)
    return any(secret.source == "inline" for secret in secrets)


def keep_private(path: Path, state_dir: Path) -> None:
    """Leave the file readable only by its owner, the daemon, and those who may add files."""
    facts = path.stat()
    group = _group_of_users(facts.st_uid, state_dir)
    with suppress(PermissionError):  # FAT has no permissions, and the file may be someone else's
        if group is None:
            path.chmod(facts.st_mode & stat.S_IRWXU)
        else:
            share_with(group, path)


def share_with(group: int, path: Path) -> None:
    """Let this group read the file, and nobody else but its owner."""
    facts = path.stat()
    kept = stat.S_IRWXU | (stat.S_IRWXG if facts.st_gid == group else 0)
    os.chown(path, -1, group)
    path.chmod(facts.st_mode & kept | stat.S_IRGRP)


def share_with_daemon(path: Path) -> bool:
    """Let the daemon read a file even after `sudo rclone config`. False if it already could.

    rclone makes root the file's owner when it saves, but keeps the group and the mode.
    """
    group, facts = grp.getgrnam(SECRETS_GROUP).gr_gid, path.stat()
    if facts.st_gid == group and facts.st_mode & stat.S_IRGRP:
        return False
    share_with(group, path)
    return True


def _group_of_users(owner: int, state_dir: Path) -> int | None:
    """The group through which others use the queue, if any do."""
    with suppress(OSError):
        state = state_dir.stat()
        if state.st_uid != owner or state.st_mode & stat.S_IWGRP:
            return state.st_gid
    with suppress(KeyError):
        if owner == 0:
            return grp.getgrnam(ACCOUNT).gr_gid
    return None
