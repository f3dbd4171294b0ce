"""The `[[link]]` sections."""

import ipaddress
from pathlib import Path

from opecd import units
from opecd.config.model import Config, LinkRule
from opecd.config.tables import (
    Table,
    above_zero,
    command_from,
    flag,
    list_of,
    one_of,
    text,
)


def read_link(table: Table, config: Config) -> LinkRule:
    if not any(selector in table for selector in ("match", "ssid", "mac", "driver")):
        table.refuse("", "say which link is meant, with match, ssid, mac or driver")
    command = command_from(config.path.parent if config.path else Path())
    rule = LinkRule(
        match=table.get("match", text, None),
        ssid=table.get("ssid", text, None),
        mac=table.get("mac", lambda mac: text(mac).lower().replace("-", ":"), None),
        driver=table.get("driver", text, None),
        kind=table.get("kind", one_of("wifi", "cellular", "ethernet", "ignore"), None),
        metered=table.get("metered", flag, None),
        power_w=table.get("power", units.parse_power, None),
        wake_j=table.get("wake_energy", units.parse_energy, None),
        rate_guess=table.get("rate", above_zero(units.parse_rate), None),
        dns=tuple(table.get("dns", list_of(_ip_address), ())),
        plan=table.get("plan", one_of(*config.plans), None),
        max_rate=table.get("max_rate", above_zero(units.parse_rate), None),
        idle_power_w=table.get("idle_power", units.parse_power, None),
        on_demand=table.get("on_demand", flag, False),
        up=table.get("up", command, ()),
        down=table.get("down", command, ()),
    )
    _refuse_contradictions(table, rule)
    return rule


def _refuse_contradictions(table: Table, rule: LinkRule) -> None:
    if rule.plan and rule.metered is False:
        table.refuse("plan", "a link with metered = false is on no plan")
    for given, other in (("up", "down"), ("down", "up")):
        if given in table and other not in table:
            table.refuse(given, f'needs the "{other}" command as well')
    if rule.up and rule.down and not rule.on_demand:
        table.refuse("up", "is run only for a link with on_demand = true")
    if rule.on_demand and rule.kind == "ignore":
        table.refuse("on_demand", 'a link with kind = "ignore" is never used, so never raised')
    if rule.on_demand and rule.ssid:
        message = "a radio that is off has no SSID: choose it with match, mac or driver alone"
        table.refuse("on_demand", message)


def _ip_address(value: object) -> str:
    try:
        return str(ipaddress.ip_address(text(value).strip()))
    except ValueError:
        raise ValueError(f'expected an IP address such as "192.0.2.53", got "{value}"') from None
