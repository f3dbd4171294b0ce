"""The table of evidence that decides whether a link is metered. The first row that applies wins."""

import json
import re
from collections.abc import Callable
from typing import NamedTuple

from opecd.config.model import Config, LinkRule
from opecd.device.links.facts import Interface, PhoneSign
from opecd.device.links.rules import fits
from opecd.model.links import Cost, Link, LinkKind
from opecd.model.plans import DEFAULT_PLAN


class Exhibit(NamedTuple):
    """All that is known about one interface."""

    interface: Interface
    kind: LinkKind  # after the owner's rule
    rule: LinkRule
    config: Config
    paid_route: Link | None = None  # a link that is known to be metered and has the default route


class Evidence(NamedTuple):
    """One row of the table."""

    code: str
    test: Callable[[Exhibit], object]
    metered: bool
    sentence: str
    certain: bool = False  # otherwise the owner is shown the rule that would overrule it
    presumed: bool = False  # nothing points to a bill; the row only takes the safe side


def _bills(rule: LinkRule) -> bool:
    return bool(rule.metered or rule.plan or rule.kind == "cellular")


def _is_set_in_manager(exhibit: Exhibit, metered: bool) -> bool:
    managed = exhibit.interface.managed
    return managed.metered is metered and not managed.is_guess


def _may_be_a_named_hotspot(exhibit: Exhibit) -> bool:
    return exhibit.interface.is_nameless_wifi and any(
        rule.ssid and (_bills(rule) or rule.kind == "ignore") for rule in exhibit.config.links
    )


def _hides_its_uplink(exhibit: Exhibit) -> bool:
    """A rule's `kind` says what the link leads to, and NetworkManager runs only on a host."""
    interface = exhibit.interface
    is_explained = exhibit.rule.kind or interface.managed.looks_free
    return exhibit.kind is LinkKind.ETHERNET and interface.leaves_namespace and not is_explained


def _is_all_that_the_cap_can_mean(exhibit: Exhibit) -> bool:
    """A cable may lead to a 4G router. WiFi is what a capped device hopes to find."""
    config = exhibit.config
    plan = config.plans[DEFAULT_PLAN]
    others = (rule for rule in config.links if not fits(rule, exhibit.interface))
    has_other_use = any(rule.on_demand or _bills(rule) for rule in others)
    is_only_cable = exhibit.interface.is_only_uplink and exhibit.kind is not LinkKind.WIFI
    return is_only_cable and plan.cap_is_set and not has_other_use


EVIDENCE = (
    # A rule for the whole adapter gives way to one for a network that this may be.
    Evidence(
        "nameless-wifi",
        _may_be_a_named_hotspot,
        True,
        "its name cannot be read, so it may be the hotspot that a rule names",
        certain=True,
    ),
    Evidence(
        "rule", lambda e: e.rule.metered is False, False, "a [[link]] rule says so", certain=True
    ),
    Evidence("rule", lambda e: _bills(e.rule), True, "a [[link]] rule says so", certain=True),
    Evidence(
        "manager-setting",
        lambda e: _is_set_in_manager(e, False),
        False,
        "its profile in NetworkManager says so",
        certain=True,
    ),
    Evidence(
        "manager-setting",
        lambda e: _is_set_in_manager(e, True),
        True,
        "its profile in NetworkManager says so",
        certain=True,
    ),
    Evidence(
        "modem",
        lambda e: e.kind is LinkKind.CELLULAR and e.interface.is_modem,
        True,
        "it is a modem",
        certain=True,
    ),
    Evidence(
        "driver",
        lambda e: e.kind is LinkKind.CELLULAR,
        True,
        "it looks like a tethered phone or a modem",
    ),
    Evidence(
        "iphone-subnet",
        lambda e: PhoneSign.SUBNET in e.interface.phone_signs,
        True,
        "it has the addresses of an iPhone's hotspot",
    ),
    Evidence(
        "android-dhcp",
        lambda e: PhoneSign.DHCP in e.interface.phone_signs,
        True,
        "its DHCP server says that it is an Android hotspot",
    ),
    Evidence(
        "beacon",
        lambda e: PhoneSign.BEACON in e.interface.phone_signs,
        True,
        "its access point announces itself as a hotspot",
    ),
    Evidence(
        "manager-guess",
        lambda e: e.interface.managed.metered,
        True,
        "NetworkManager takes it for a hotspot",
    ),
    Evidence(
        "remembered",
        lambda e: e.interface.was_metered,
        True,
        "this network was metered when it was last seen",
    ),
    Evidence(
        "container",
        _hides_its_uplink,
        True,
        "it is a container's link, which hides the real uplink",
        presumed=True,
    ),
    Evidence(
        "only-uplink",
        _is_all_that_the_cap_can_mean,
        True,
        "cellular.cap is set, and this device has never had another uplink",
        presumed=True,
    ),
    Evidence(
        "loopback",
        lambda e: e.interface.is_loopback and e.paid_route,
        True,
        "a port on this device may be forwarded over the metered default route",
        presumed=True,
    ),
    Evidence(
        "no-sign", lambda e: True, False, "nothing suggests that it is paid for", presumed=True
    ),
)


def weigh(exhibit: Exhibit) -> Cost:
    row = next(row for row in EVIDENCE if row.test(exhibit))
    remedy = None
    if row.metered and not row.certain:
        key, pattern = selector(exhibit.interface.name, exhibit.interface.station.ssid)
        choice = f"{key} = {json.dumps(pattern, ensure_ascii=False)}"
        remedy = f"if it is free, add [[link]] with {choice} and metered = false"
    return Cost(row.code, row.metered, row.sentence, remedy, row.presumed)


def selector(name: str, ssid: str | None) -> tuple[str, str]:
    """The key and the pattern by which a rule chooses this network and no other."""
    return "ssid" if ssid else "match", re.sub(r"([*?[])", r"[\1]", ssid or name)
