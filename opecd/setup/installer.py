"""Installs the daemon as a systemd service. Functions yield progress messages for the user."""

import os
import pwd
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from opecd.config.load import SYSTEM_CONFIG, chosen_config, find_config, load_config, user_config
from opecd.config.model import Config
from opecd.config.secrets import SECRET_SUFFIXES
from opecd.device import memory
from opecd.device.radios.rights import polkit_rule
from opecd.errors import InputError, OpecdError, describe
from opecd.files import replace_file
from opecd.installation import is_debian_package, own_command
from opecd.setup.permissions import (
    ACCOUNT,
    holds_secret,
    keep_private,
    share_with,
    share_with_daemon,
)
from opecd.setup.unit_files import (
    command_drop_in_text,
    drop_in_text,
    shipped,
    unit_text,
    user_unit_text,
)
from opecd.state_folder import StateFolder
from opecd.store.store import prepare_folder
from opecd.text import excerpt
from opecd.transports.catalogue import load_protocols
from opecd.transports.rclone.config import RCLONE_FILE

UNIT, ONCE, TIMER = "opecd.service", "opecd-once.service", "opecd-once.timer"
SYSTEM_UNITS = Path("/etc/systemd/system")
SANDBOX_DROP_IN, COMMAND_DROP_IN = "folders.conf", "command.conf"
SYSUSERS = Path("/etc/sysusers.d/opecd.conf")
POLKIT_RULE = Path("/etc/polkit-1/rules.d/50-opecd.rules")


def starts_with_init(config_path: Path) -> bool:
    """Whether `init` should start the service, as it does for the Debian package."""
    return is_debian_package() and config_path == SYSTEM_CONFIG and _systemd_runs()


def is_installed_for(config_path: Path) -> bool:
    """Whether the system service, with its sandbox, runs on this configuration."""
    for unit in (_drop_in(UNIT, COMMAND_DROP_IN), SYSTEM_UNITS / UNIT):
        if unit.exists():
            return str(config_path) in unit.read_text() and _systemd_runs()
    return starts_with_init(config_path)


def install_for_system(given: Path | None, timer: bool | None = None) -> Iterator[str]:
    """Install the system service, or an hourly timer. `timer=None` keeps the earlier choice."""
    _require_root()
    path = chosen_config(given) or SYSTEM_CONFIG
    if not path.exists():
        raise InputError(f"there is no {path}. Write it with: sudo opecd init URL")
    config = load_config(path)
    load_protocols(config)
    _require_systemd()
    if timer is None:
        timer = _run("systemctl", "show", "--value", "--property=UnitFileState", TIMER) == "enabled"
    account = _make_account()
    yield from _hand_over_secrets(path.parent, config, account)
    if path.stat().st_uid == account.pw_uid:
        path.chmod(path.stat().st_mode & 0o770)
    else:
        with suppress(OSError):  # it may be on FAT, or on a read-only disk
            share_with(account.pw_gid, path)
    _check_reachable(path, account)
    _hand_over_state(config.state_dir, account)
    _put_in_place(files := _system_files(path, config))
    if POLKIT_RULE in files:
        yield f"Wrote {POLKIT_RULE}, so that opecd may raise and lower its links."
    if not is_debian_package():
        yield f"Wrote {SYSTEM_UNITS / (TIMER if timer else UNIT)}."
    if timer:
        _start(TIMER, instead_of=[UNIT])
        state = f"runs as the user {ACCOUNT} now, at boot and every hour"
    else:
        _start(UNIT, instead_of=[TIMER, ONCE])
        state = f"is running as the user {ACCOUNT}, and starts at boot"
    yield f"opecd {state}. Check it with: sudo opecd doctor"
    you = os.environ.get("SUDO_USER", "NAME")
    yield f"To add files without sudo: sudo adduser {you} {ACCOUNT}, then log in again."


def install_for_user(given: Path | None) -> Iterator[str]:
    path = find_config(given)
    if path == SYSTEM_CONFIG:
        raise InputError("--user needs a configuration of your own: opecd init URL, without sudo")
    load_protocols(config := load_config(path))
    _require_systemd()
    if holds_secret(config):
        keep_private(path, config.state_dir)
    _write(_user_unit(), user_unit_text(path, config))
    yield f"Wrote {_user_unit()}."
    _start(UNIT, "--user")
    yield "opecd runs while you are logged in. To keep it running after: loginctl enable-linger"


def uninstall(user: bool) -> str:
    removed = _uninstall_for_user() if user else _uninstall_for_system()
    if not removed:
        unit = _user_unit() if user else SYSTEM_UNITS / UNIT
        return f"There is no {unit}, so nothing was changed."
    return f"{removed} The queue and the configuration are kept, for the next install."


def _uninstall_for_user() -> str | None:
    if not _user_unit().exists():
        return None
    _run("systemctl", "--user", "disable", "--now", UNIT)
    _user_unit().unlink()
    _run("systemctl", "--user", "daemon-reload")
    return f"Removed {_user_unit()}."


def _uninstall_for_system() -> str | None:
    _require_root()
    if not (is_debian_package() or (SYSTEM_UNITS / UNIT).exists()):
        return None
    _require_systemd()
    units = [u for u in (UNIT, TIMER, ONCE) if is_debian_package() or (SYSTEM_UNITS / u).exists()]
    _run("systemctl", "disable", "--now", "--no-reload", *units)
    _put_in_place({})
    _run("systemctl", "daemon-reload")
    return "Stopped the service." if is_debian_package() else f"Removed {SYSTEM_UNITS / UNIT}."


def _system_files(config_path: Path, config: Config) -> dict[Path, str]:
    """The files to install. The Debian package ships its own units, so it gets only drop-ins."""
    files = {_drop_in(name, SANDBOX_DROP_IN): drop_in_text(config) for name in (UNIT, ONCE)}
    if not is_debian_package():
        files |= {SYSTEM_UNITS / name: unit_text(name, config_path) for name in (UNIT, ONCE, TIMER)}
    elif config_path != SYSTEM_CONFIG:
        for name in (UNIT, ONCE):
            files[_drop_in(name, COMMAND_DROP_IN)] = command_drop_in_text(name, config_path)
    if rule := polkit_rule(config, ACCOUNT):
        files[POLKIT_RULE] = rule
    return files


def _put_in_place(files: dict[Path, str]) -> None:
    """Write these, and remove whatever else an earlier install wrote."""
    drop_ins = [_drop_in(u, n) for u in (UNIT, ONCE) for n in (SANDBOX_DROP_IN, COMMAND_DROP_IN)]
    for path in (*drop_ins, POLKIT_RULE, *(SYSTEM_UNITS / name for name in (UNIT, ONCE, TIMER))):
        if path in files:
            _write(path, files[path])
        else:
            path.unlink(missing_ok=True)
    for path in drop_ins:
        with suppress(OSError):  # the user's own drop-ins stay
            path.parent.rmdir()


def _drop_in(unit: str, name: str) -> Path:
    return SYSTEM_UNITS / f"{unit}.d" / name


def _make_account() -> pwd.struct_passwd:
    if not is_debian_package():
        _write(SYSUSERS, shipped("opecd.sysusers"))
    _run("systemd-sysusers", SYSUSERS.name)
    return pwd.getpwnam(ACCOUNT)


def _check_reachable(config_path: Path, account: pwd.struct_passwd) -> None:
    """Check that the service's user can run opecd and read the configuration.

    A Python in somebody's home folder works under sudo, but fails for the service.
    """

    def failure_of(*command: str) -> str | None:
        try:
            ended = subprocess.run(
                command, user=account.pw_uid, group=account.pw_gid, extra_groups=[],
                cwd="/", env={}, capture_output=True, text=True, errors="replace",
            )  # fmt: skip
        except OSError as error:
            return describe(error)
        return excerpt(ended.stderr.strip().rpartition("\n")[2]) if ended.returncode else None

    cause = failure_of(*own_command(), "--version")
    if cause is None and Path(sys.executable).is_relative_to("/tmp"):
        cause = "the service has a /tmp of its own"
    if cause is not None:
        raise OpecdError(
            f"the user {ACCOUNT} cannot run opecd with the interpreter {sys.executable} ({cause}).",
            "Install it where everyone can: the package from `make deb`, or sudo make install",
        )
    if failure_of("/usr/bin/test", "-r", str(config_path)) is not None:
        raise OpecdError(
            f"the user {ACCOUNT} cannot read {config_path}: keep it as {SYSTEM_CONFIG}"
        )


def _hand_over_secrets(folder: Path, config: Config, account: pwd.struct_passwd) -> Iterator[str]:
    """Give the daemon's user the secrets that `init` or `rclone config` wrote as root."""
    of_rclone = {destination.rclone_config for destination in config.destinations.values()}
    for secret in sorted(folder.iterdir()) if folder == SYSTEM_CONFIG.parent else ():
        if secret in of_rclone:
            if not secret.is_symlink() and share_with_daemon(secret):
                yield f"Let the user {ACCOUNT} read {secret}."
        elif secret.suffix in SECRET_SUFFIXES.values() and secret.lstat().st_uid == 0:
            os.chown(secret, account.pw_uid, 0, follow_symlinks=False)
            yield f"Gave {secret} to the user {ACCOUNT}."


def _hand_over_state(folder: Path, account: pwd.struct_passwd) -> None:
    """Give the daemon's user the state folder, which may hold files added before the install."""
    if folder.exists() and folder.stat().st_uid == account.pw_uid:
        return
    state = StateFolder(folder)
    if (names := state.names()) and "spool" not in names:
        raise InputError(f"state_dir {folder} holds other files: give opecd a folder of its own")
    folder.parent.mkdir(parents=True, exist_ok=True)
    prepare_folder(folder)
    state.give_to(account.pw_uid, account.pw_gid, protected=memory.FILES, secret=RCLONE_FILE)


def _start(unit: str, *scope: str, instead_of: Sequence[str] = ()) -> None:
    """Enable and restart a unit. Reload systemd only once: it takes seconds on a small device."""
    if instead_of:
        _run("systemctl", *scope, "disable", "--no-reload", *instead_of)
    _run("systemctl", *scope, "reenable", "--no-reload", unit)
    _run("systemctl", *scope, "daemon-reload")
    if instead_of:
        _run("systemctl", *scope, "stop", *instead_of)
    _run("systemctl", *scope, "restart", unit)


def _user_unit() -> Path:
    return user_config().parent.parent / "systemd/user" / UNIT


def _require_root() -> None:
    if os.geteuid() != 0:
        raise OpecdError("this needs root: use sudo, or --user for a service of your own")


def _systemd_runs() -> bool:
    return os.path.isdir("/run/systemd/system") and shutil.which("systemctl") is not None


def _require_systemd() -> None:
    if not _systemd_runs():
        raise OpecdError("systemd is not running here. Have your init system start: opecd run")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, text.encode(), 0o644)  # polkit reads its rules as another user


def _run(*command: str) -> str:
    ended = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if ended.returncode:
        raise OpecdError(f"`{' '.join(command)}` failed: {excerpt(ended.stderr, 400)}")
    return ended.stdout.strip()
