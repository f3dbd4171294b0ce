import socket
from ipaddress import ip_network
from pathlib import Path

import pytest

from opecd.config.model import Config, Destination, LinkRule
from opecd.device.links.classify import classify
from opecd.device.links.doubts import doubts
from opecd.device.links.facts import Interface, Managed, Modem, Route, Station
from opecd.device.links.kernel import add_sysfs_facts
from opecd.model.plans import DataPlan
from opecd.model.reasons import Reason

ROUTER = "192.0.2.1"
DEFAULT = Route(socket.AF_INET, ip_network("0.0.0.0/0"), ROUTER, 600)
SUBNET = Route(socket.AF_INET, ip_network("192.0.2.0/24"), None, 0)


def connected(name="x0", routes=(DEFAULT,), **facts):
    return Interface(name, addresses=[(socket.AF_INET, "192.0.2.2")], routes=list(routes), **facts)


def links(*interfaces, host="203.0.113.1", tunnel_of=None, **settings):
    destinations = {"a": Destination("a", "put", f"http://{host}/")}
    config = Config(Path("state"), destinations=destinations, **settings)
    return classify(interfaces, config, {}, tunnel_of or {})


@pytest.mark.parametrize(
    ("facts", "kind", "metered"),
    [
        ({"device_type": "wlan", "driver": "brcmfmac"}, "wifi", False),
        ({"driver": "r8152"}, "ethernet", False),
        ({"device_type": "wwan", "driver": "qmi_wwan", "hardware_type": 65534}, "cellular", True),
        ({"device_type": "wwan", "driver": "cdc_mbim"}, "cellular", True),
        ({"virtual_kind": "rmnet", "hardware_type": 519}, "cellular", True),
        ({"name": "qmimux0", "hardware_type": 65534}, "cellular", True),
        ({"device_type": "ppp", "virtual_kind": "ppp", "hardware_type": 512}, "cellular", True),
        ({"driver": "rndis_host"}, "cellular", True),
        ({"name": "usb0", "driver": "a_vendors_own"}, "cellular", True),
        ({"driver": "ipheth"}, "cellular", True),
        ({"driver": "cdc_ncm", "managed": Managed(metered=False)}, "cellular", False),
        ({"device_type": "bluetooth"}, "cellular", True),
        ({"hardware_type": 32}, "cellular", True),
        ({"modem": Modem()}, "cellular", True),
        ({"device_type": "wlan", "managed": Managed(metered=True)}, "wifi", True),
        ({"virtual_kind": "wireguard", "hardware_type": 65534}, "tunnel", False),
        ({"virtual_kind": "tun"}, "tunnel", False),
    ],
)
def test_links_are_told_apart_without_configuration(facts, kind, metered):
    (link,) = links(connected(**facts), tunnel_of={"a": "x0"} if kind == "tunnel" else {})

    assert (link.kind, link.metered) == (kind, metered)
    assert link.held is (Reason.NO_CARRIER if kind == "tunnel" else None)  # nothing is under it


def test_a_bridge_with_a_phone_in_it_is_metered():
    bridge, _ = links(
        connected("br0", index=5), Interface("usb0", driver="rndis_host", master_index=5)
    )

    assert bridge.metered


@pytest.mark.parametrize("order", [1, -1])
def test_one_ssid_can_be_declared_free_whatever_the_order_of_rules(order):
    rules = (
        LinkRule(match="wlan*", metered=True, power_w=2),
        LinkRule(ssid="Van [5G]", metered=False),
    )[::order]
    hotspot = {"device_type": "wlan", "managed": Managed(metered=True)}
    van, other = links(
        *(connected("wlan0", station=Station(ssid), **hotspot) for ssid in ("Van [5G]", "Café")),
        links=rules,
    )

    assert (van.metered, van.power_w, other.metered) == (False, 2, True)
    assert van.network != other.network


def test_rules_match_by_mac_and_driver():
    dock = connected(driver="cdc_ncm", mac="02:ab:00:00:00:01")

    assert not links(dock, links=(LinkRule(driver="cdc_*", kind="ethernet"),))[0].metered
    assert links(dock, links=(LinkRule(mac="02:ab:*", kind="ignore"),))[0].held is Reason.IGNORED
    assert (
        links(dock, links=(LinkRule(mac="02:ab:*", driver="other", kind="ignore"),))[0].held is None
    )


@pytest.mark.parametrize(
    ("host", "held"),
    [
        ("192.0.2.9", None),
        ("nas.local", None),
        ("203.0.113.1", Reason.NO_ROUTE),
        ("example.org", Reason.NO_ROUTE),
        ("[2001:db8::1]", Reason.NO_ROUTE),
        ("127.0.0.1", Reason.NOT_NEEDED),
    ],
)
def test_a_link_with_no_default_route_serves_only_its_own_network(host, held):
    assert links(connected(routes=[SUBNET], driver="e1000"), host=host)[0].held is held


def test_idle_virtual_interfaces_are_not_listed():
    assert (
        links(
            connected("docker0", [SUBNET], virtual_kind="bridge"),
            Interface("lo", hardware_type=772),
        )
        == ()
    )


@pytest.mark.parametrize("how", [{"vpn": "use"}, {"tunnel_of": {"a": "wg0"}}])
def test_a_tunnel_in_use_costs_what_the_link_under_it_costs(how):
    tunnel = connected("wg0", virtual_kind="wireguard")
    wifi = connected("wlan0", [DEFAULT._replace(metric=900)], device_type="wlan")
    found = links(tunnel, wifi, connected("wwan0"), **how)

    assert [(link.held, link.metered) for link in found] == [
        (None, True),
        (Reason.TUNNEL_REQUIRED, False),
        (Reason.TUNNEL_REQUIRED, True),
    ]


@pytest.mark.parametrize(("index", "expected"), [(7, ("wwan", "qmi_wwan")), (8, (None, None))])
def test_sysfs_is_believed_only_if_it_is_this_namespaces(tmp_path, index, expected):
    (tmp_path / "wwan0/device").mkdir(parents=True)
    (tmp_path / "wwan0/uevent").write_text("DEVTYPE=wwan\nINTERFACE=wwan0\nIFINDEX=7\n")
    (tmp_path / "wwan0/device/driver").symlink_to("../../bus/usb/drivers/qmi_wwan")
    interface = Interface("wwan0", index)
    add_sysfs_facts(interface, tmp_path)

    assert (interface.device_type, interface.driver) == expected


@pytest.mark.parametrize("how", ["pinned", "only for IPv4"])
def test_a_tunnel_is_metered_if_it_may_run_over_a_metered_link(how):
    pinned = Route(socket.AF_INET, ip_network("198.51.100.7/32"), ROUTER, 0)
    ipv6 = Route(socket.AF_INET6, ip_network("::/0"), ROUTER, 100)
    wifi_routes = [DEFAULT] if how == "pinned" else [ipv6, DEFAULT._replace(metric=20600)]
    modem_routes = [DEFAULT._replace(metric=700), *[pinned] * (how == "pinned")]
    wifi, modem = (
        connected("wlan0", wifi_routes, device_type="wlan"),
        connected("wwan0", modem_routes),
    )

    assert links(connected("tun0", virtual_kind="tun"), wifi, modem, vpn="use")[0].metered


def test_wifi_whose_name_cannot_be_read_may_be_the_hotspot():
    nameless = connected("wlan0", device_type="wlan")

    assert links(nameless, links=(LinkRule(ssid="My phone", metered=True),))[0].metered
    assert not links(nameless)[0].metered


def test_a_plan_makes_a_link_metered_and_says_whether_it_may_roam():
    abroad = [connected(name, modem=Modem(roaming=True)) for name in ("wwan0", "wwan1")]
    rules = (LinkRule(match="wwan1", plan="travel"), LinkRule(ssid="Phone", plan="travel"))
    hotspot = connected("wlan0", device_type="wlan", station=Station("Phone"))
    found = links(
        *abroad,
        hotspot,
        links=rules,
        plans={"cellular": DataPlan(), "travel": DataPlan("travel", roaming=True)},
    )

    assert [(link.plan, link.metered, link.held) for link in found] == [
        ("cellular", True, Reason.ROAMING),
        ("travel", True, None),
        ("travel", True, None),
    ]


@pytest.mark.parametrize(
    ("networks", "allowed"),
    [
        ((), True),
        (("Home*",), True),
        (("Home [5G]",), True),
        (("wlan0",), True),
        (("home",), False),
    ],
)
def test_a_destination_names_its_networks_by_ssid_or_interface(networks, allowed):
    (link,) = links(connected("wlan0", device_type="wlan", station=Station("Home [5G]")))

    assert link.is_among(networks) == allowed


@pytest.mark.parametrize("match", ["ppp0", "ppp*"])
def test_a_link_on_demand_is_the_same_link_whether_or_not_it_exists(match):
    rules = (LinkRule(match="ppp0", power_w=3), LinkRule(match=match, on_demand=True))
    (absent,) = links(links=rules)
    (down,) = links(Interface("ppp0", up=False, hardware_type=512), links=rules)
    (up,) = links(connected("ppp0", hardware_type=512), links=rules)

    assert [link.held for link in (absent, down, up)] == [Reason.STANDBY, Reason.STANDBY, None]
    assert {(k.switch, k.network, k.metered, k.reaches("a")) for k in (absent, down, up)} == {
        (match, f"switch {match}", True, True)
    }


def test_a_tunnel_in_use_takes_over_the_switch_of_the_link_under_it():
    settings = {"links": (LinkRule(match="wwan0", on_demand=True),), "vpn": "use"}
    tunnel = connected("wg0", virtual_kind="wireguard")

    def switched(*interfaces):
        return [(link.name, link.held) for link in links(*interfaces, **settings) if link.switch]

    assert switched(tunnel) == [("wwan0", Reason.STANDBY)]
    assert switched(tunnel, connected("wwan0")) == [("wg0", None)]


@pytest.mark.parametrize("name", ["clat", "v4-wwan0", "tun3"])
def test_ipv4_on_an_ipv6_only_carrier_is_the_modems_own(name):
    def ipv6_only(name, **facts):
        route = Route(socket.AF_INET6, ip_network("::/0"), ROUTER, 100)
        return Interface(
            name, addresses=[(socket.AF_INET6, "2001:db8::2")], routes=[route], **facts
        )

    clat = Interface(
        name, virtual_kind="tun", addresses=[(socket.AF_INET, "192.0.0.1")], routes=[DEFAULT]
    )
    wifi, modem = links(ipv6_only("wlan0", device_type="wlan"), ipv6_only("wwan0"), clat)

    assert (wifi.held, modem.held, modem.metered) == (Reason.NO_ROUTE, None, True)
    assert (modem.translator, modem.families) == (name, (socket.AF_INET, socket.AF_INET6))


@pytest.mark.parametrize("host", ["203.0.113.1", "example.org"])
@pytest.mark.parametrize("pinned", [True, False])
def test_a_vpn_that_replaces_the_default_route_is_named_or_else_used(host, pinned):
    to_server = Route(socket.AF_INET, ip_network("198.51.100.7/32"), ROUTER, 0)
    wifi = connected("wlan0", [SUBNET, *[to_server] * pinned], device_type="wlan")
    interfaces = (wifi, connected("tun0", virtual_kind="tun"))

    (problem,) = doubts(
        links(*interfaces, host=host, vpn="bypass"), interfaces, Config(Path("state"))
    )
    assert "tunnel tun0 has taken wlan0's default route" in problem.message
    for vpn in ("use", "auto"):
        tunnel = links(*interfaces, host=host, vpn=vpn, tunnel_of={"a": "tun0"})[1]
        assert (tunnel.held, tunnel.metered) == (None, False)


@pytest.mark.parametrize(
    ("facts", "roaming", "warned"),
    [
        ({"driver": "qmi_wwan"}, False, True),
        ({"modem": Modem()}, False, True),
        ({"modem": Modem(roaming=False)}, False, False),
        ({"driver": "qmi_wwan"}, True, False),
        ({"driver": "ipheth"}, False, False),
    ],
)
def test_a_modem_that_never_said_where_it_is_gets_a_warning(facts, roaming, warned):
    modem = connected(**facts)
    problems = doubts(
        links(modem), [modem], Config(Path("state"), plans={"cellular": DataPlan(roaming=roaming)})
    )

    assert [problem.code for problem in problems] == ["roaming-unknown"] * warned


def test_a_guess_that_is_still_forming_holds_a_link_unless_a_rule_has_decided():
    wifi = connected("wlan0", device_type="wlan", managed=Managed(awaits_lease=True))

    assert links(wifi)[0].held is Reason.CONNECTING
    assert links(wifi, links=(LinkRule(match="wlan0", metered=False),))[0].held is None
