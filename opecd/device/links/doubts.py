"""Warnings about links: a tunnel in the way, or unknown roaming."""

from collections.abc import Iterator, Sequence

from opecd.config.model import Config
from opecd.device.links.facts import Interface
from opecd.model.links import Link, LinkKind
from opecd.model.plans import DataPlan
from opecd.model.problems import Problem
from opecd.model.reasons import Reason

# A phone decides for itself whether to roam.
_PHONE_DRIVERS = ("rndis_host", "ipheth")


def doubts(links: Sequence[Link], interfaces: Sequence[Interface], config: Config) -> list[Problem]:
    by_name = {interface.name: interface for interface in interfaces}
    found = []
    for link in links:
        if link.displaced_by:
            message = (
                f"the tunnel {link.displaced_by} has taken {link.name}'s default route, so uploads "
                f'cannot bypass it: set vpn = "auto" or "use", or give {link.name} a route of its own'
            )
            found.append(Problem("tunnel-in-the-way", "warning", message, link.name))
        if link.name in by_name and not config.plans[link.plan].roaming:
            found += _about_roaming(link, by_name[link.name])
    return found


def _about_roaming(link: Link, interface: Interface) -> Iterator[Problem]:
    modem = interface.modem
    setting = f"{DataPlan(link.plan).section}.roaming"
    is_phone = not modem and (
        interface.driver in _PHONE_DRIVERS or interface.device_type == "bluetooth"
    )
    in_use = link.kind is LinkKind.CELLULAR and link.metered and link.held is None and not is_phone
    if in_use and (modem is None or modem.roaming is None):
        message = (
            f"{link.name} is used without knowing whether it is roaming, which only "
            f"ModemManager can tell; {setting} = true accepts that"
        )
        yield Problem("roaming-unknown", "warning", message, link.name)
    elif (
        modem and modem.roaming and modem.recalled and link.held in (Reason.ROAMING, Reason.STANDBY)
    ):
        message = (
            f"{link.name} was roaming when last heard of, and carries nothing until "
            f"ModemManager says that it is home ({setting})"
        )
        yield Problem("roaming-remembered", "warning", message, link.name)
