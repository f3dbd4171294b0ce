"""Finding the configuration file and turning it into a Config."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from opecd import units
from opecd.config.destinations import VPN_MODES, path_from, read_destination
from opecd.config.heartbeat import with_heartbeat
from opecd.config.links import read_link
from opecd.config.model import POLICY_NAMES, Config
from opecd.config.plans import read_plans
from opecd.config.tables import (
    Table,
    above_zero,
    command_from,
    flag,
    integer,
    number,
    one_of,
    read_toml,
    within,
)
from opecd.config.watches import destination_in, read_watches
from opecd.errors import InputError, OpecdError
from opecd.model.energy import Limits

RESERVE_PERCENT_MAX = 98  # there must be room above the reserve to start an upload
SYSTEM_CONFIG = Path("/etc/opecd/opecd.toml")
SYSTEM_STATE_DIR = Path("/var/lib/opecd")

parse_slot = within(units.parse_duration, 0.1, 3600, 'a time from "0.1s" to "1h"')


def user_config() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "opecd/opecd.toml")


def default_state_dir(config_path: Path) -> Path:
    if config_path.parent == SYSTEM_CONFIG.parent:
        return SYSTEM_STATE_DIR
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "opecd")


def chosen_config(given: Path | None) -> Path | None:
    """The file that `-c` or the environment names, if either does."""
    named = given or os.environ.get("OPECD_CONFIG")
    return Path(os.path.abspath(named)) if named else None


def find_config(given: Path | None) -> Path:
    if chosen := chosen_config(given):
        if not os.path.lexists(chosen) and os.access(chosen.parent, os.X_OK):
            raise InputError(f"there is no {chosen}. Write it with: opecd -c {chosen} init URL")
        return chosen
    if os.path.exists(user_config()):
        return user_config()
    if os.path.exists(SYSTEM_CONFIG):
        if not os.access(SYSTEM_CONFIG, os.R_OK):
            raise OpecdError(
                f"no permission to read {SYSTEM_CONFIG}: join its group (sudo adduser $USER opecd, "
                "then log in again), or use sudo"
            )
        return SYSTEM_CONFIG
    if os.path.isdir(SYSTEM_CONFIG.parent) and not os.access(SYSTEM_CONFIG.parent, os.X_OK):
        raise InputError(f"cannot read {SYSTEM_CONFIG}: join the opecd group, or use sudo")
    raise InputError(
        f"no configuration at {user_config()} or {SYSTEM_CONFIG}. Write one with: opecd init URL"
    )


def load_config(path: Path, values: dict[str, Any] | None = None) -> Config:
    """Raise InputError with every mistake. `values`, if given, replace the file's content."""
    with read_toml(path, values) as top:
        config = _read_settings(top, path)
        config = _with_destinations(top, config, path.parent)
        config = replace(
            config,
            links=tuple(read_link(table, config) for table in top.tables("link")),
            watches=read_watches(top.tables("watch"), config, path.parent),
        )
        return with_heartbeat(top, config)


def load_settings(path: Path, values: dict[str, Any]) -> Config:
    """Read values that hold no destinations or watches. Raises InputError."""
    with read_toml(path, values) as top:
        config = _read_settings(top, path)
        return replace(config, links=tuple(read_link(each, config) for each in top.tables("link")))


def _read_settings(top: Table, path: Path) -> Config:
    to_path, command = path_from(path.parent), command_from(path.parent)
    default = Config(top.get("state_dir", to_path, None) or default_state_dir(path), path)
    policy, network = top.table("policy"), top.table("network")
    spool, hooks, energy = top.table("spool"), top.table("hooks"), top.table("energy")
    return replace(
        default,
        policy=policy.get("name", one_of(*POLICY_NAMES), default.policy),
        v=policy.get("v", number, default.v),
        slot_s=policy.get("slot", parse_slot, default.slot_s),
        deadline_s=policy.get("deadline", units.parse_deadline, default.deadline_s),
        limits=read_limits(energy, default.limits),
        plans=read_plans(top),
        battery_command=energy.get("battery_command", command, ()),
        vpn=network.get("vpn", one_of(*VPN_MODES), default.vpn),
        parallel=network.get("parallel", integer(1, 32), default.parallel),
        spool_max_bytes=spool.get("max_size", units.parse_size_limit, default.spool_max_bytes),
        keep_free_bytes=spool.get("keep_free", units.parse_size, default.keep_free_bytes),
        log_keep_s=top.table("log").get("keep", units.parse_duration, default.log_keep_s),
        on_done=hooks.get("on_done", command, ()),
        on_blocked=hooks.get("on_blocked", command, ()),
        on_problem=hooks.get("on_problem", command, ()),
        metrics_folder=top.table("metrics").get("textfile_dir", to_path, None),
    )


def read_limits(energy: Table, default: Limits) -> Limits:
    return Limits(
        budget_w=energy.get("budget", above_zero(units.parse_budget), default.budget_w),
        burst_j=energy.get("burst", above_zero(units.parse_energy), default.burst_j),
        battery_floor_percent=energy.get(
            "battery_floor", units.parse_percent, default.battery_floor_percent
        ),
        budget_on_external_power=energy.get("budget_on_external_power", flag, False),
        battery_reserve_percent=energy.get("reserve", _parse_reserve, None),
        battery_capacity_j=energy.get("capacity", above_zero(units.parse_energy), None),
    )


def _parse_reserve(value: object) -> float | None:
    if isinstance(value, str) and value.strip().casefold() == "auto":
        return None
    try:
        percent = units.parse_percent(value)
    except ValueError:
        percent = math.inf
    if percent > RESERVE_PERCENT_MAX:
        raise ValueError(
            f'expected "auto", or a charge from "0%" to "{RESERVE_PERCENT_MAX}%", got "{value}"'
        )
    return percent


def _with_destinations(top: Table, config: Config, folder: Path) -> Config:
    section = top.table("destination")
    names = section.names()
    if "url" in section and not isinstance(section.get("url", lambda value: value, None), dict):
        section.refuse("", "give the destination a name, as in [destination.archive]")
        names = []
    elif not names:
        top.refuse("", 'no destination: add [destination.archive] with url = "..."')
    destinations = {
        name: read_destination(name, section.table(name), folder, config.state_dir)
        for name in names
    }
    config = replace(config, destinations=destinations)
    only = names[0] if len(names) == 1 else None
    default = top.get("default_destination", lambda name: destination_in(name, config), only)
    return replace(config, default_destination=default)
