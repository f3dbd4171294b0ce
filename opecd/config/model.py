"""A checked configuration. The defaults here are the product's defaults."""

import math
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from urllib.parse import urlsplit

from opecd.config.secrets import Secret
from opecd.errors import InputError
from opecd.model.energy import Limits
from opecd.model.heartbeats import is_heartbeat_of
from opecd.model.plans import DEFAULT_PLAN, DataPlan

POLICY_NAMES = ("opec", "paper")
DEFAULT_LIMITS = Limits(budget_w=0.8, burst_j=3600.0, battery_floor_percent=15.0)
DEFAULT_DATA_PLAN = DataPlan(cap_bytes=1e9)


@dataclass(frozen=True, slots=True)
class LinkRule:
    """Overrides detection for links that fit every selector given. Selectors are globs."""

    match: str | None = None
    ssid: str | None = None
    mac: str | None = None
    driver: str | None = None
    kind: str | None = None  # wifi, cellular, ethernet or ignore
    metered: bool | None = None
    power_w: float | None = None
    wake_j: float | None = None
    rate_guess: float | None = None
    dns: tuple[str, ...] = ()
    plan: str | None = None
    max_rate: float | None = None
    idle_power_w: float | None = None
    on_demand: bool = False
    up: tuple[str, ...] = ()  # commands that switch the link instead of NetworkManager
    down: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Destination:
    """A `[destination.NAME]` section."""

    name: str
    protocol: str  # tus, s3, sftp, webdav, put, rclone or command
    url: str  # without the protocol's prefix or any user and password, so it is safe to log
    overwrite: bool = False
    timeout_s: float = 30.0
    user: str | None = None
    password: Secret | None = None
    ca_file: Path | None = None
    headers: Mapping[str, Secret] = field(default_factory=dict)
    write_only: bool = False  # put: the server does not allow reading what it stores
    endpoint: str | None = None
    region: str | None = None
    access_key_id: Secret | None = None
    secret_access_key: Secret | None = None
    session_token: Secret | None = None
    private_key: Secret | None = None
    known_hosts: Path | None = None
    host_key: str | None = None
    networks: tuple[str, ...] = ()  # globs of SSIDs or interface names; empty for anywhere
    client_cert: Path | None = None
    client_key: Secret | None = None
    chunk_bytes: int | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    one_request: bool = False  # tus: create and upload a small file at once
    addressing: str = "auto"  # s3: the bucket in the "path" or the "host"
    vpn: str | None = None  # "auto", "bypass" or "use"; None for `network.vpn`
    server_cert: bytes | None = None  # the SHA-256 of the one certificate to trust
    command: tuple[str, ...] = ()
    env: Mapping[str, Secret] = field(default_factory=dict)
    forward: tuple[str, int] | None = None  # the host and port behind OPECD_FORWARD_PORT
    rclone_config: Path | None = None
    state_dir: str = ""  # where the files that a program works on are kept

    @property
    def secrets(self) -> list[Secret]:
        values = [getattr(self, each.name) for each in fields(self)]
        values += [*self.headers.values(), *self.env.values()]
        return [value for value in values if isinstance(value, Secret)]

    @property
    def runs_programs(self) -> bool:
        return self.protocol in ("command", "rclone") or any(s.command for s in self.secrets)

    @property
    def proves_identity(self) -> bool:
        """Whether the server must show a trusted certificate or host key. A program's need not."""
        return urlsplit(self.endpoint or self.url).scheme in ("https", "sftp", "s3")

    @property
    def address(self) -> str:
        """Identifies the server. Saved progress and learned facts are valid for one address only."""
        return f"{self.endpoint or ''}{self.url}"

    @property
    def host(self) -> str:
        """The host that is contacted; for Amazon's own S3, the domain that it is under.

        Empty if a program chooses the host.
        """
        if self.protocol == "command":
            return self.forward[0] if self.forward else ""
        if self.protocol == "s3" and not self.endpoint:
            return "s3.amazonaws.com"
        return urlsplit(self.endpoint or self.url).hostname or ""


@dataclass(frozen=True, slots=True)
class Watch:
    """A `[[watch]]` section."""

    path: Path
    destinations: tuple[str, ...]
    deadline_s: float
    priority: int = 0
    wifi_only: bool = False
    settle_s: float = 5.0
    delete_after: bool = False
    prefix: str = ""
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    hidden: bool = False  # take hidden and temporary files too
    spared: frozenset[str] = frozenset()  # opecd's own files and folders inside it
    newest_first: bool = False
    cellular_max_bytes: float = math.inf
    existing: str | None = None  # "send", "wifi-only" or "skip"; None to go by the data plan
    name: str | None = None  # a template for names on the destination
    in_parts: bool = False
    bundle_s: float | None = None
    settle_is_set: bool = False  # the user set `settle`, so it applies to `run --once` too
    keep_for_s: float = 0.0
    overwrite: bool | None = None  # None to go by each destination
    follows_symlinks: bool = False
    in_local_time: bool = False  # for the dates in `name`
    last: tuple[str, ...] = ()  # patterns of markers, which wait for the rest of their folder
    meta: Mapping[str, str] = field(default_factory=dict)
    root: Path | None = None  # the outermost watched folder that this one lies in, if any
    subfolder: str = ""  # where it lies in `root`

    def own_path(self, path: str) -> str | None:
        """A path in its tree, as seen from its own folder. None if that does not hold it."""
        if not self.subfolder:
            return path
        inside = f"{self.subfolder}/"
        return path[len(inside) :] if path.startswith(inside) else None

    def tree_path(self, own_path: str) -> str:
        return posixpath.join(self.subfolder, own_path)


@dataclass(frozen=True, slots=True)
class Tree:
    """An outermost watched folder, with every watch in it. Paths in the queue begin here."""

    path: Path
    watches: tuple[Watch, ...]  # as they come in the configuration
    own_files: frozenset[Path] = frozenset()  # opecd's own, where no symlink may lead

    @property
    def follows_symlinks(self) -> bool:
        return any(watch.follows_symlinks for watch in self.watches)

    @property
    def one_watch_a_folder(self) -> list[Watch]:
        """For what concerns folders and not files. A watch that deletes stands for the others."""
        ranked = sorted(self.watches, key=lambda watch: watch.delete_after)
        return list({watch.subfolder: watch for watch in ranked}.values())


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """The `[heartbeat]` section."""

    every_s: float
    destination: Destination  # with `overwrite` set, so that each replaces the one before
    host: str  # as it stands in the names of files
    takes_requests: bool = False


@dataclass(frozen=True, slots=True)
class Config:
    """The whole file, in seconds, bytes, watts and joules."""

    state_dir: Path
    path: Path | None = None
    policy: str = "opec"
    v: float | None = None
    slot_s: float = 10.0
    deadline_s: float = 86400.0
    limits: Limits = DEFAULT_LIMITS
    # By name, with `[cellular]` first.
    plans: Mapping[str, DataPlan] = field(default_factory=lambda: {DEFAULT_PLAN: DEFAULT_DATA_PLAN})
    battery_command: tuple[str, ...] = ()
    vpn: str = "auto"
    parallel: int = 8
    spool_max_bytes: float = 1e12
    keep_free_bytes: float = 64e6
    log_keep_s: float = 90 * 86400.0
    on_done: tuple[str, ...] = ()
    on_blocked: tuple[str, ...] = ()
    on_problem: tuple[str, ...] = ()
    metrics_folder: Path | None = None
    links: tuple[LinkRule, ...] = ()
    destinations: Mapping[str, Destination] = field(default_factory=dict)
    default_destination: str | None = None
    watches: tuple[Watch, ...] = ()
    heartbeat: Heartbeat | None = None
    trees: Mapping[str, Tree] = field(init=False, compare=False)  # the watches, by outermost folder

    def __post_init__(self) -> None:
        grouped: dict[Path, list[Watch]] = {}
        for watch in self.watches:
            grouped.setdefault(watch.root or watch.path, []).append(watch)
        own = self.own_files if any(w.follows_symlinks for w in self.watches) else frozenset[Path]()
        trees = {str(path): Tree(path, tuple(inside), own) for path, inside in grouped.items()}
        object.__setattr__(self, "trees", trees)

    @property
    def own_files(self) -> frozenset[Path]:
        """The configuration, the state folder, and the files that they name."""
        own = [self.path, self.state_dir, self.metrics_folder]
        for destination in self.destinations.values():
            values = (getattr(destination, each.name) for each in fields(destination))
            own += [value for value in values if isinstance(value, Path)]
            own += [Path(s.locator) for s in destination.secrets if s.source == "file"]
        return frozenset(filter(None, own))

    @property
    def watched_folders(self) -> list[Watch]:
        """One watch for each folder that has any."""
        return [watch for tree in self.trees.values() for watch in tree.one_watch_a_folder]

    def vpn_of(self, destination: Destination) -> str:
        return destination.vpn or self.vpn

    def is_heartbeat(self, name: str) -> bool:
        """Whether an upload of this name is the daemon's own."""
        return self.heartbeat is not None and is_heartbeat_of(self.heartbeat.host, name)

    def destination_for(self, watch: Watch | None, name: str) -> Destination:
        """The destination, with the watch's `if_exists` in place of its own."""
        destination = self.destinations[name]
        if watch is None or watch.overwrite is None or watch.overwrite == destination.overwrite:
            return destination
        return replace(destination, overwrite=watch.overwrite)

    def overwriting(self, watch: Watch) -> list[bool]:
        """For each of the watch's destinations, whether its files replace what has their name."""
        return [
            name in self.destinations and self.destination_for(watch, name).overwrite
            for name in watch.destinations
        ]

    def destination_named(self, name: str | None) -> Destination:
        """The destination for `--to NAME`, or the default one."""
        name = name or self.default_destination
        for destination in self.destinations.values():
            if name and destination.name.casefold() == name.casefold():
                return destination
        known = ", ".join(self.destinations)
        if name is None:
            raise InputError(f"choose a destination with --to, or set default_destination: {known}")
        raise InputError(f'no destination is named "{name}"; the configuration has: {known}')
