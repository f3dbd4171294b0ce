"""The polkit rights that opecd needs to switch links through NetworkManager and ModemManager."""

import json

from opecd.config.model import Config, LinkRule

CONNECT = "org.freedesktop.NetworkManager.network-control"
SWITCH_WIFI = "org.freedesktop.NetworkManager.enable-disable-wifi"
SWITCH_MODEM = "org.freedesktop.ModemManager1.Device.Control"


def polkit_actions(config: Config) -> list[str]:
    managed = (rule for rule in config.links if rule.on_demand and not rule.up)
    return sorted({action for rule in managed for action in _needs(rule)})


def _needs(rule: LinkRule) -> tuple[str, ...]:
    name = rule.match or ""
    if rule.kind == "wifi" or (not rule.kind and name.startswith("wl")):
        return CONNECT, SWITCH_WIFI
    if rule.kind == "ethernet":
        return (CONNECT,)
    if rule.kind or name:
        return CONNECT, SWITCH_MODEM
    return CONNECT, SWITCH_MODEM, SWITCH_WIFI  # a driver or a MAC could be either


def polkit_rule(config: Config, user: str) -> str | None:
    """The text of a file for /etc/polkit-1/rules.d, or None if no right is needed."""
    if not (actions := polkit_actions(config)):
        return None
    return (
        "// Lets opecd raise and lower its links on demand.\n"
        "polkit.addRule(function (action, subject) {\n"
        f"    var actions = {json.dumps(actions)};\n"
        f"    if (subject.user === {json.dumps(user)} && actions.indexOf(action.id) >= 0)\n"
        "        return polkit.Result.YES;\n"
        "});\n"
    )
