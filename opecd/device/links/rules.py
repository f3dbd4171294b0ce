"""Which of the user's `[[link]]` rules apply to an interface."""

from collections.abc import Sequence
from dataclasses import fields

from opecd.config.model import LinkRule
from opecd.device.links.facts import Interface
from opecd.model.links import is_named, is_ssid


def rule_for(interface: Interface, rules: Sequence[LinkRule]) -> LinkRule | None:
    """Merge all matching rules. A more specific rule wins; among equals, the earlier one does."""
    fitting = [rule for rule in rules if fits(rule, interface)]
    fitting.sort(key=lambda r: (not r.ssid, not r.mac, not r.driver, r.match != interface.name))
    settings = {
        field.name: value
        for rule in reversed(fitting)
        for field in fields(rule)
        if (value := getattr(rule, field.name)) != field.default
    }
    return LinkRule(**settings) if fitting else None


def fits(rule: LinkRule, interface: Interface) -> bool:
    pairs = (
        (rule.match, interface.name),
        (rule.mac, interface.mac),
        (rule.driver, interface.driver),
    )
    if rule.ssid is not None and not is_ssid(interface.station.ssid, rule.ssid):
        return False
    return all(
        pattern is None or (value is not None and is_named(value, pattern))
        for pattern, value in pairs
    )


def switches(rules: Sequence[LinkRule]) -> dict[str, LinkRule]:
    """The rules that are on demand, by the name of their switch. One rule is one radio."""
    named: dict[str, LinkRule] = {}
    for rule in rules:
        if rule.on_demand:
            named.setdefault(" ".join(filter(None, (rule.match, rule.mac, rule.driver))), rule)
    return named


def stand_in(rule: LinkRule) -> Interface:
    """A placeholder for an interface that does not exist while its radio is off."""
    name = rule.match or rule.driver or rule.mac or ""
    return Interface(
        name,
        up=False,
        carrier=False,
        device_type="wlan" if name.startswith("wl") else "wwan",
        driver=rule.driver,
        mac=rule.mac,
    )
