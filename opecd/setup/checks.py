"""The checks of `opecd doctor` on this device. Every finding that is not fine has a fix."""

import os
import pwd
import shlex
import shutil
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from opecd import files
from opecd.config.model import Config, Tree, Watch
from opecd.device.links.hosts import known_addresses
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.model.time import Clock, is_real_date
from opecd.net.resolver import has_own_resolver
from opecd.service import control
from opecd.units import format_size
from opecd.uploads.selection import walk
from opecd.uploads.shares import is_answering
from opecd.watch.problems import SkippedSymlinks

OK, SKIPPED, WARNING, ERROR = "ok", "skipped", "warning", "error"
IPV4_SETTINGS = Path("/proc/sys/net/ipv4/conf")
RESOLV_CONF = Path("/etc/resolv.conf")
# The daemon tries every destination over every link, and each try may run into a timeout.
CHECK_TIMEOUT_S = 600.0
_INSTALL_ACL = {
    "apt-get": "sudo apt-get update && sudo apt-get install -y acl",
    "dnf": "sudo dnf install -y acl",
    "apk": "sudo apk add acl",
}


class Finding(NamedTuple):
    severity: str
    subject: str
    message: str
    fix: str = ""
    is_command: bool = False  # the fix is meant to be pasted into a shell, so it is not wrapped


def check_in_daemon(config: Config, **options: bool) -> list[Finding] | None:
    """Have the daemon run the checks of `in_daemon`. None if no daemon is running."""
    reply = control.call(config.state_dir, "check", CHECK_TIMEOUT_S, **options)
    return [Finding(*fields) for fields in reply["findings"]] if reply else None


def check_clock(clock: Clock) -> Finding:
    if not is_real_date(clock.wall_s()):
        message = "the date is wrong, so certificates will be refused"
        return Finding(ERROR, "clock", message, "sudo timedatectl set-ntp true", is_command=True)
    return Finding(
        OK,
        "clock",
        "set by a time server" if clock.synced() else "plausible, but no time server set it",
    )


def check_disk(config: Config) -> Finding:
    folder = next(
        path for path in (config.state_dir, *config.state_dir.parents) if os.path.exists(path)
    )
    if not os.access(folder, os.W_OK | os.X_OK):
        fix = "sudo adduser $USER opecd, and log in again; or choose another state_dir"
        return Finding(ERROR, "disk", f"you cannot write to {folder}", fix, is_command=True)
    free = files.free_bytes(folder)
    if free < config.keep_free_bytes:
        message = f"the disk of {config.state_dir} is full ({format_size(free)} free): `add` refuses files"
        return Finding(ERROR, "disk", message, "free some space, or: opecd cancel --discard ID")
    return Finding(OK, "disk", f"{format_size(free)} free for {config.state_dir}")


def check_links(config: Config, links: Sequence[Link]) -> Iterator[Finding]:
    if not any(link.held in (None, Reason.STANDBY) for link in links):
        yield Finding(
            WARNING, "links", "none is usable just now", "connect one; uploads wait until then"
        )
    named = [d.host for d in config.destinations.values() if not known_addresses(d.host)]
    for link in links:
        if link.held is Reason.NO_ROUTE:
            fix = f"sudo ip route add default via GATEWAY dev {shlex.quote(link.name)} metric 900"
            message = "has an address, but no route to any destination"
            yield Finding(ERROR, link.name, message, fix, is_command=True)
        else:
            yield Finding(OK, link.name, link.summary)
        if link.held is None:
            if link.cost:
                yield Finding(OK, link.name, link.cost.explanation)
            yield from _check_return_path(link)
            if named and link.name != "lo" and not has_own_resolver(link):
                host = next(filter(None, named), None)  # a program may need no names at all
                finding = _missing_resolver(link, host or "the hosts that programs ask for")
                is_harmless = finding.severity == ERROR and not host
                yield finding._replace(severity=WARNING) if is_harmless else finding


def _check_return_path(link: Link) -> Iterator[Finding]:
    if socket.AF_INET not in link.families or link.name == "lo":
        return
    try:
        mode = max(
            int((IPV4_SETTINGS / name / "rp_filter").read_text()) for name in ("all", link.name)
        )
    except (OSError, ValueError):
        return
    if mode == 1:
        message = "rp_filter=1 drops replies whenever another link has the preferred route"
        fix = "sudo sysctl net.ipv4.conf.all.rp_filter=2, and keep that line in /etc/sysctl.d/"
        yield Finding(ERROR, link.name, message, fix, is_command=True)


def _missing_resolver(link: Link, host: str) -> Finding:
    fix = f'add [[link]] with match = "{link.name}" and dns = ["ADDRESS"], or run systemd-resolved'
    if not os.access(RESOLV_CONF, os.R_OK) or "nameserver" not in RESOLV_CONF.read_text(
        errors="replace"
    ):
        return Finding(ERROR, link.name, f"there is no resolver to look up {host}", fix)
    if not link.beside_metered:
        return Finding(OK, link.name, f"the system's resolver looks up {host}")
    message = f"the resolver on this device looks up {host}, and may use cellular to do it"
    return Finding(WARNING, link.name, message, fix)


def check_folders(config: Config) -> Iterator[Finding]:
    """Check the watched folders, hooks and metrics folder, with this process's permissions."""
    for tree in config.trees.values():
        yield from _check_tree(tree)
    hooks = (config.on_done, config.on_blocked, config.on_problem)
    for program in dict.fromkeys(hook[0] for hook in hooks if hook):
        if not shutil.which(program):
            fix = f"correct it in [hooks], or: chmod +x {shlex.quote(program)}"
            yield Finding(WARNING, "hooks", f"{user_name()} cannot run {program}", fix)
    if folder := config.metrics_folder:
        yield _check_writable(folder, "metrics cannot be written") or Finding(
            OK, str(folder), "takes the metrics"
        )


def _check_tree(tree: Tree) -> Iterator[Finding]:
    skipped = SkippedSymlinks()
    for watch in sorted(tree.one_watch_a_folder, key=lambda watch: watch.subfolder):
        yield _check_watch(tree, watch, skipped)
    if words := skipped.in_words(tree):
        yield Finding(WARNING, str(tree.path), *words)


def _check_watch(tree: Tree, watch: Watch, skipped: SkippedSymlinks) -> Finding:
    subject, user = str(watch.path), user_name()
    if not is_answering(watch.path):
        fix = "bring its server back, or mount it again"
        return Finding(ERROR, subject, "the watched folder does not answer", fix)
    for parent in reversed(watch.path.parents):
        if os.path.isdir(parent) and not os.access(parent, os.X_OK):
            fix = f"{_setfacl()} -m u:{user}:x {shlex.quote(str(parent))}"
            return Finding(ERROR, subject, f"{user} may not enter {parent}", fix, is_command=True)
    if not os.path.isdir(watch.path):
        sandboxed = "INVOCATION_ID" in os.environ and watch.path.is_relative_to("/tmp")
        fix = (
            "the service has a /tmp of its own: watch another folder"
            if sandboxed
            else "mount or create it"
        )
        return Finding(WARNING, subject, "the watched folder is missing", fix)
    folders: list[str] = []
    errors: list[OSError] = []
    found = walk(
        tree,
        watch.subfolder,
        folders.append,
        lambda path, error: errors.append(error),
        lambda path, facts: skipped.review(tree, path),
    )
    unreadable = []
    for path, _ in found:
        if not os.access(tree.path / path, os.R_OK):
            unreadable.append(tree.path / path)
        if tree.follows_symlinks:
            skipped.review(tree, path)
    unreadable += [Path(error.filename) for error in errors if isinstance(error, PermissionError)]
    if unreadable:
        fix = _grant(watch.path, watch.delete_after)
        return Finding(ERROR, subject, f"{user} cannot read {unreadable[0]}", fix, is_command=True)
    for folder in folders if watch.delete_after else ():
        if finding := _check_writable(
            tree.path / folder, "sent files cannot be deleted", watch.path
        ):
            return finding
    return Finding(OK, subject, "can be read" + (" and emptied" if watch.delete_after else ""))


def _check_writable(folder: Path, consequence: str, top: Path | None = None) -> Finding | None:
    """Return an error if `folder` cannot be written to. A fix grants rights from `top` down."""

    def error(cause: str, fix: str, is_command: bool = True) -> Finding:
        return Finding(ERROR, str(folder), f"{consequence}: {cause}", fix, is_command)

    if not os.path.isdir(folder):
        return error("it is missing", f"sudo mkdir -p {shlex.quote(str(folder))}")
    if os.statvfs(folder).f_flag & os.ST_RDONLY:
        if "INVOCATION_ID" not in os.environ:
            return error("it is read-only to the daemon", "mount it read-write", is_command=False)
        fix = (
            "sudo opecd service install (it opens the sandbox for the folders in the configuration)"
        )
        return error("it is read-only to the daemon", fix)
    if not os.access(folder, os.W_OK | os.X_OK):
        return error(f"{user_name()} may not write here", _grant(top or folder, write=True))
    return None


def _grant(folder: Path, write: bool) -> str:
    user, rights = user_name(), "rwX" if write else "rX"
    return (
        f"{_setfacl()} -R -m u:{user}:{rights},d:u:{user}:{rights} {shlex.quote(str(folder))}"
        f"   # on FAT, mount with -o uid={user} instead"
    )


def _setfacl() -> str:
    """The start of a command that runs setfacl, which a minimal system must first install."""
    if not shutil.which("setfacl"):
        for manager, command in _INSTALL_ACL.items():
            if shutil.which(manager):
                return f"{command} && sudo setfacl"
    return "sudo setfacl"


def user_name() -> str:
    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return str(os.geteuid())
