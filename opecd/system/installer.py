"""Putting the daemon under systemd. Each function yields what it has done, for the user."""

import os
import pwd
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import opecd
from opecd.config.load import (
    SYSTEM_CONFIG,
    SYSTEM_STATE_DIR,
    chosen_config,
    find_config,
    load_config,
    user_config,
)
from opecd.config.model import Config
from opecd.errors import InputError, OpecdError, describe
from opecd.store.store import prepare_folder
from opecd.system.service import load_protocols
from opecd.text import excerpt

ACCOUNT = "opecd"
UNIT = "opecd.service"
SYSTEM_UNITS = Path("/etc/systemd/system")
DROP_IN = SYSTEM_UNITS / f"{UNIT}.d/folders.conf"
SYSUSERS = Path("/etc/sysusers.d/opecd.conf")
# Opening a folder on a card would pin the card's mount, so the place it is mounted in is opened.
REMOVABLE_ROOTS = (Path("/media"), Path("/mnt"), Path("/run/media"))


def install_for_system(given: Path | None) -> Iterator[str]:
    _require_root()
    path = chosen_config(given) or SYSTEM_CONFIG
    if not path.exists():
        raise InputError(f"there is no {path}. Write it with: sudo opecd init URL")
    config = load_config(path)
    load_protocols(config)
    _require_systemd()
    _write(SYSUSERS, shipped("opecd.sysusers"))
    _run("systemd-sysusers", str(SYSUSERS))
    account = pwd.getpwnam(ACCOUNT)
    yield from _hand_over_secrets(path.parent, account)
    _check_reachable(path, account)
    _hand_over_state(config.state_dir, account)
    _write(SYSTEM_UNITS / UNIT, unit_text("opecd.service", path))
    _write(DROP_IN, drop_in_text(config))
    yield f"Wrote {SYSTEM_UNITS / UNIT}."
    _start()
    yield f"opecd is running as the user {ACCOUNT}, and starts at boot. Check it with: sudo opecd doctor"
    you = os.environ.get("SUDO_USER", "NAME")
    yield f"To add files without sudo: sudo adduser {you} {ACCOUNT}, then log in again."


def install_for_user(given: Path | None) -> Iterator[str]:
    path = find_config(given)
    if path == SYSTEM_CONFIG:
        raise InputError("--user needs a configuration of your own: opecd init URL, without sudo")
    load_protocols(load_config(path))
    _require_systemd()
    _write(_user_unit(), unit_text("opecd-user.service", path))
    yield f"Wrote {_user_unit()}."
    _start("--user")
    yield "opecd runs while you are logged in. To keep it running after: loginctl enable-linger"


def uninstall(user: bool) -> str:
    if not user:
        _require_root()
    unit, scope = (_user_unit(), ["--user"]) if user else (SYSTEM_UNITS / UNIT, [])
    if not unit.exists():
        return f"There is no {unit}, so nothing was changed."
    _run("systemctl", *scope, "disable", "--now", UNIT)
    unit.unlink()
    if not user:
        DROP_IN.unlink(missing_ok=True)
        with suppress(OSError):  # the user's own drop-ins stay
            DROP_IN.parent.rmdir()
    _run("systemctl", *scope, "daemon-reload")
    return f"Removed {unit}. The queue and the configuration are kept, for the next install."


def shipped(name: str) -> str:
    """From inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(opecd.__file__).parent
    folder = package / "systemd" if (package / "systemd").is_dir() else package.parent / "systemd"
    return (folder / name).read_text()


def unit_text(name: str, config_path: Path) -> str:
    """The shipped unit, starting this very installation."""
    words = (*_command(), "-c", str(config_path), "run")
    start = " ".join(_quoted(word).replace("$", "$$") for word in words)
    return re.sub(
        r"^ExecStart=.*$", lambda _: f"ExecStart={start}", shipped(name), flags=re.MULTILINE
    )


def drop_in_text(config: Config) -> str:
    folders = [watch.path for watch in config.watches if watch.delete_after]
    folders = [next((r for r in REMOVABLE_ROOTS if f.is_relative_to(r)), f) for f in folders]
    folders += [config.metrics_folder] if config.metrics_folder else []
    folders += [config.state_dir] if config.state_dir != SYSTEM_STATE_DIR else []
    # The dash lets the service start while a folder is missing.
    lines = [f"ReadWritePaths={_quoted(f'-{folder}')}" for folder in dict.fromkeys(folders)]
    return "\n".join(
        ["# Written by `opecd service install`, from the configuration.", "[Service]", *lines, ""]
    )


def _command() -> tuple[str, ...]:
    return sys.executable, "-P", "-m", "opecd"


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise InputError(f"systemd cannot be given the path {word}")
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return escaped if re.fullmatch(r"[\w/.-]+", word) else f'"{escaped}"'


def _check_reachable(config_path: Path, account: pwd.struct_passwd) -> None:
    """A Python under somebody's home folder works for sudo, and then fails for the service."""

    def failure_of(*command: str) -> str | None:
        try:
            ended = subprocess.run(
                command, user=account.pw_uid, group=account.pw_gid, extra_groups=[],
                cwd="/", env={}, capture_output=True, text=True, errors="replace",
            )  # fmt: skip
        except OSError as error:
            return describe(error)
        return excerpt(ended.stderr.strip().rpartition("\n")[2]) if ended.returncode else None

    cause = failure_of(*_command(), "--version")
    if cause is None and Path(sys.executable).is_relative_to("/tmp"):
        cause = "the service has a /tmp of its own"
    if cause is not None:
        raise OpecdError(
            f"the user {ACCOUNT} cannot run opecd with the interpreter {sys.executable} ({cause}).",
            "Install it where everyone can: in opecd's source folder, sudo make install",
        )
    if failure_of("/usr/bin/test", "-r", str(config_path)) is not None:
        raise OpecdError(
            f"the user {ACCOUNT} cannot read {config_path}: keep it as {SYSTEM_CONFIG}"
        )


def _hand_over_secrets(folder: Path, account: pwd.struct_passwd) -> Iterator[str]:
    """The password that `init` set apart is root's until the daemon's user exists."""
    for secret in folder.glob("*.password") if folder == SYSTEM_CONFIG.parent else ():
        if secret.lstat().st_uid == 0:
            os.chown(secret, account.pw_uid, 0, follow_symlinks=False)
            yield f"Gave {secret} to the user {ACCOUNT}."


def _hand_over_state(folder: Path, account: pwd.struct_passwd) -> None:
    """Files may have been added before there was a service. From then on they are right as made."""
    if folder.exists() and folder.stat().st_uid == account.pw_uid:
        return
    if folder.exists() and any(folder.iterdir()) and not (folder / "spool").is_dir():
        raise InputError(f"state_dir {folder} holds other files: give opecd a folder of its own")
    folder.parent.mkdir(parents=True, exist_ok=True)
    prepare_folder(folder)
    for path in (*folder.rglob("*"), folder):
        if not path.is_symlink():
            os.chown(path, account.pw_uid, account.pw_gid)
            path.chmod(0o2770 if path.is_dir() else 0o660)


def _start(*scope: str) -> None:
    _run("systemctl", *scope, "daemon-reload")
    _run("systemctl", *scope, "enable", UNIT)
    _run("systemctl", *scope, "restart", UNIT)


def _user_unit() -> Path:
    return user_config().parent.parent / "systemd/user" / UNIT


def _require_root() -> None:
    if os.geteuid() != 0:
        raise OpecdError("this needs root: use sudo, or --user for a service of your own")


def _require_systemd() -> None:
    if not os.path.isdir("/run/systemd/system") or not shutil.which("systemctl"):
        raise OpecdError("systemd is not running here. Have your init system start: opecd run")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def _run(*command: str) -> None:
    ended = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if ended.returncode:
        raise OpecdError(f"`{' '.join(command)}` failed: {excerpt(ended.stderr, 400)}")
