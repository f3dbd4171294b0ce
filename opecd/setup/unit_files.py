"""The text of systemd's units and drop-ins, for this installation and configuration."""

import grp
import re
from pathlib import Path

import opecd
from opecd.config.load import SYSTEM_STATE_DIR
from opecd.config.model import Config
from opecd.errors import InputError
from opecd.installation import own_command

# ReadWritePaths for a folder on a card would keep the card mounted, so we list these instead.
REMOVABLE_ROOTS = (Path("/media"), Path("/mnt"), Path("/run/media"))
# The groups that own pins, buses and serial ports on Debian and Raspberry Pi OS.
HARDWARE_GROUPS = ("gpio", "i2c", "spi", "dialout")
_HEADING = ("# Written by `opecd service install`, from the configuration.", "[Service]")
_FOR_PROGRAMS = (
    "# Each program runs in namespaces of its own, where it can reach only opecd's proxy.",
    "RestrictNamespaces=",
    "RestrictNamespaces=user net pid mnt",
)
_START = re.compile(r"^ExecStart=.*? (run\b.*)$", re.MULTILINE)


def shipped(name: str) -> str:
    """Read a file from systemd/: inside the package in a wheel, or beside it in a checkout."""
    package = Path(opecd.__file__).parent
    folder = package / "systemd" if (package / "systemd").is_dir() else package.parent / "systemd"
    return (folder / name).read_text()


def unit_text(name: str, config_path: Path) -> str:
    """The shipped unit, with ExecStart pointing at this installation and configuration."""
    return _START.sub(lambda _: _start_line(name, config_path), shipped(name))


def user_unit_text(config_path: Path, config: Config) -> str:
    text = unit_text("opecd-user.service", config_path)
    return f"{text}\n{_drop_in(*_FOR_PROGRAMS)}" if _runs_programs(config) else text


def command_drop_in_text(name: str, config_path: Path) -> str:
    """Gives a unit of the Debian package another configuration."""
    return _drop_in("ExecStart=", _start_line(name, config_path))


def drop_in_text(config: Config) -> str:
    """A drop-in that relaxes the sandbox only as far as this configuration needs."""
    folders = [watch.path for watch in config.watches if watch.delete_after]
    folders = [next((r for r in REMOVABLE_ROOTS if f.is_relative_to(r)), f) for f in folders]
    folders += [config.metrics_folder] if config.metrics_folder else []
    folders += [config.state_dir] if config.state_dir != SYSTEM_STATE_DIR else []
    # The dash lets the service start while a folder is missing.
    lines = [f"ReadWritePaths={_quoted(f'-{folder}')}" for folder in dict.fromkeys(folders)]
    if config.battery_command or any(rule.up for rule in config.links):
        present = {group.gr_name for group in grp.getgrall()}
        lines += [
            "# Its commands may need /dev and /sys, to reach a battery's gauge or a modem's pin.",
            "PrivateDevices=no",
            "ProtectKernelTunables=no",
            *(f"SupplementaryGroups={name}" for name in HARDWARE_GROUPS if name in present),
        ]
    if _runs_programs(config):
        lines += [*_FOR_PROGRAMS, "SystemCallFilter=mount"]
    return _drop_in(*lines)


def _runs_programs(config: Config) -> bool:
    return any(destination.runs_programs for destination in config.destinations.values())


def _drop_in(*lines: str) -> str:
    return "\n".join([*_HEADING, *lines, ""])


def _start_line(name: str, config_path: Path) -> str:
    (arguments,) = _START.findall(shipped(name))
    words = (_quoted(word).replace("$", "$$") for word in (*own_command(), "-c", str(config_path)))
    return f"ExecStart={' '.join(words)} {arguments}"


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise InputError(f"systemd cannot be given the path {word}")
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return escaped if re.fullmatch(r"[\w/.-]+", word) else f'"{escaped}"'
