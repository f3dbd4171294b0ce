"""A checked configuration. The defaults here are the product's defaults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from urllib.parse import urlsplit

from opecd.config.secrets import Secret
from opecd.errors import InputError
from opecd.model.energy import Limits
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


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """The `[heartbeat]` section."""

    every_s: float
    destination: Destination  # with `overwrite` set, so that each replaces the one before
    name: str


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

    def vpn_of(self, destination: Destination) -> str:
        return destination.vpn or self.vpn

    def is_heartbeat(self, name: str) -> bool:
        """Whether an upload of this name is the daemon's own."""
        return self.heartbeat is not None and name == self.heartbeat.name

    def watch_at(self, folder: str) -> Watch | None:
        """Find a folder's watch. opecd reads and deletes only in folders that have one."""
        return next((watch for watch in self.watches if str(watch.path) == folder), None)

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
