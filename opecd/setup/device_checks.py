"""What `opecd doctor` looks at on the device itself: the battery, and the network's managers."""

import os
import shutil
from collections.abc import Iterator
from typing import Any

from opecd.config.model import Config
from opecd.device.bus import BusError, SystemBus
from opecd.device.links.managers import MODEM_DEVICE, NM, NM_PATH, read_profile
from opecd.device.links.rules import switches
from opecd.device.radios.rights import polkit_actions
from opecd.device.radios.switches import find_device
from opecd.model.device import Observation
from opecd.model.links import Link, LinkKind
from opecd.setup.checks import ERROR, OK, WARNING, Finding, user_name

POLKIT_TIMEOUT_S = 10.0
_POLKIT = "org.freedesktop.PolicyKit1"
_AUTHORITY = (_POLKIT, "/org/freedesktop/PolicyKit1/Authority", f"{_POLKIT}.Authority")


def check_device(config: Config, observation: Observation) -> Iterator[Finding]:
    yield from _check_battery(config, observation)
    for problem in observation.problems:
        yield Finding(WARNING, problem.subject or "device", problem.message)
    managed = [
        link
        for link in observation.links
        if link.switch and not switches(config.links)[link.switch].up
    ]
    try:
        with SystemBus() as bus:
            bus.call(NM, NM_PATH, NM, "GetDevices")
            for link in managed:
                yield from _check_managed(bus, link)
            yield from _check_unused_profiles(bus, observation)
    except BusError:
        yield from _check_without_manager(managed)


def _check_battery(config: Config, observation: Observation) -> Iterator[Finding]:
    if battery := observation.battery:
        source = "on external power" if battery.external_power else "discharging"
        yield Finding(OK, "battery", f"{battery.percent:.0f}%, {source}")
        limits = config.limits
        if (
            not (observation.capacity_j or limits.battery_capacity_j)
            and limits.battery_reserve_percent is None
        ):
            message = "its size is unknown, so no charge is kept in reserve for dark days"
            yield Finding(WARNING, "battery", message, 'set energy.capacity, such as to "50Wh"')
    elif floor := config.limits.battery_floor_percent:
        message = f"none is visible, so the floor of {floor:g}% protects nothing"
        fix = 'set energy.battery_command; or, with no battery, energy.battery_floor = "0%"'
        yield Finding(WARNING, "battery", message, fix)


def check_switching(config: Config) -> Iterator[Finding]:
    """Check that this process has the permissions and programs to switch links on and off."""
    yield from _check_rights(config)
    for switch, rule in switches(config.links).items():
        for program in dict.fromkeys(command[0] for command in (rule.up, rule.down) if command):
            if not shutil.which(program):
                fix = "give its full path in [[link]], and make it executable"
                yield Finding(ERROR, switch, f"cannot run {program}", fix)


def _check_managed(bus: SystemBus, link: Link) -> Iterator[Finding]:
    found = find_device(bus, link.carried_by or link.name)
    if found is None:
        message = "is on demand, but NetworkManager does not manage it"
        yield Finding(ERROR, link.name, message, "give it up and down commands in [[link]]")
    elif found[1]["DeviceType"] == MODEM_DEVICE and not _cellular_profiles(bus):
        fix = "sudo nmcli connection add type gsm apn YOUR-APN autoconnect no"
        message = "is on demand, but has no profile to connect with"
        yield Finding(ERROR, link.name, message, fix, is_command=True)


def _check_rights(config: Config) -> Iterator[Finding]:
    if not (actions := polkit_actions(config)):
        return
    user = user_name()
    fix = "sudo opecd service install (it adds a polkit rule for the service's user)"
    try:
        with SystemBus(POLKIT_TIMEOUT_S) as bus:
            refused = [action for action in actions if not _is_allowed(bus, action)]
    except BusError:
        message = f"does not answer, so {user} cannot switch links on demand"
        fix = f"sudo apt install polkitd, then: {fix}"
        yield Finding(ERROR, "polkit", message, fix, is_command=True)
        return
    if refused:
        message = f"{user} may not switch links: {', '.join(refused)}"
        yield Finding(ERROR, "polkit", message, fix, is_command=True)
    else:
        yield Finding(OK, "polkit", f"{user} may switch links on demand")


def _is_allowed(bus: SystemBus, action: str) -> bool:
    if os.geteuid() == 0:
        return True
    caller = ("system-bus-name", {"name": ("s", bus.own_name())})
    question: tuple[Any, ...] = (caller, action, {}, 0, "")
    try:
        bus.start(_POLKIT)
        return bool(bus.call(*_AUTHORITY, "CheckAuthorization", "(sa{sv})sa{ss}us", question)[0][0])
    except BusError as error:
        if error.name == f"{_POLKIT}.Error.Failed":
            return True  # the action is unknown, so its service is not installed
        raise


def _cellular_profiles(bus: SystemBus) -> list[dict[str, Any]]:
    paths = bus.call(NM, f"{NM_PATH}/Settings", f"{NM}.Settings", "ListConnections")[0]
    profiles = (read_profile(bus, path).get("connection", {}) for path in paths)
    return [profile for profile in profiles if profile.get("type") in ("gsm", "cdma")]


def _check_unused_profiles(bus: SystemBus, observation: Observation) -> Iterator[Finding]:
    modems = [link for link in observation.links if link.kind is LinkKind.CELLULAR]
    profiles = _cellular_profiles(bus)
    in_use = any(link.switch or link.families for link in modems)
    if profiles and not in_use and not any(p.get("autoconnect", True) for p in profiles):
        name = modems[0].name if modems else "ppp0"
        message = f'the profile "{profiles[0]["id"]}" is never connected, so no file can use it'
        fix = f'add [[link]] with match = "{name}" and on_demand = true'
        yield Finding(WARNING, "cellular", message, fix)


def _check_without_manager(managed: list[Link]) -> Iterator[Finding]:
    for link in managed:
        message = "is on demand, but NetworkManager is not running"
        yield Finding(
            ERROR, link.name, message, "start it, or give up and down commands in [[link]]"
        )
