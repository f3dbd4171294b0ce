"""The order of the evidence of a link's cost, and how each sign of a phone is read."""

import socket
import tomllib
import unicodedata
from ipaddress import ip_network

import pytest

from opecd.config.model import LinkRule
from opecd.device.links import dhcp
from opecd.device.links.costs import UNMANAGED_LEASE_WAIT_S, Costs
from opecd.device.links.evidence import EVIDENCE
from opecd.device.links.facts import LOOPBACK, Interface, Managed, PhoneSign, Route, Station
from opecd.device.links.phones import is_hotspots_beacon
from opecd.device.memory import Memory
from opecd.model.plans import DataPlan
from opecd.model.reasons import Reason
from tests.device.test_classify import DEFAULT, connected, links
from tests.support.basics import REPOSITORY

CAPPED = {"cellular": DataPlan(cap_bytes=5e6, cap_is_set=True)}


def test_each_piece_of_evidence_gives_way_to_the_one_before():
    interface, rules, decided = connected(), [], []
    for fact, value in (
        ("index", 1),
        ("is_only_uplink", True),
        ("virtual_kind", "veth"),
        ("was_metered", True),
        ("managed", Managed(metered=True, is_guess=True)),
        ("phone_signs", {PhoneSign.BEACON}),
        ("driver", "ipheth"),
        ("device_type", "wwan"),
        ("managed", Managed(metered=False)),
    ):
        setattr(interface, fact, value)
        decided += links(interface, plans=CAPPED)
    rules.append(LinkRule(match="x0", metered=True))
    decided += links(interface, plans=CAPPED, links=rules)

    assert [(link.cost.code, link.metered) for link in decided] == [
        ("no-sign", False),
        *((code, True) for code in ("only-uplink", "container", "remembered", "manager-guess")),
        *((code, True) for code in ("beacon", "driver", "modem")),
        ("manager-setting", False),
        ("rule", True),
    ]


def test_the_manual_lists_the_rows_in_their_order():
    page = (REPOSITORY / "docs/reference/links.md").read_text()
    places = [page.index(f"| `{row.code}` |") for row in EVIDENCE]

    assert places == sorted(places)


@pytest.mark.parametrize("ssid", ['Ada\u2019s "phone"', "Van [5G] *", "a\\b"])
def test_the_rule_that_is_offered_frees_that_network_alone(ssid):
    def on(name, *rules):
        hotspot = connected(device_type="wlan", station=Station(name), was_metered=True)
        return links(hotspot, links=rules)[0]

    lines = on(ssid).cost.remedy.partition("[[link]] with ")[2].replace(" and ", "\n")
    rule = LinkRule(**tomllib.loads(lines))

    assert not on(ssid, rule).metered
    assert on("Van 5 x", rule).metered


@pytest.mark.parametrize(
    ("typed", "ssid"),
    [
        ("Ada's iPhone", "Ada\u2019s iPhone"),
        ("Ada\u2019s iPhone", "Ada's iPhone"),
        ("Ada\u00b4s*", "Ada\u2019s iPhone"),
        ("ADA'S IPHONE", "Ada\u2019s\u00a0iPhone"),
        ("iPhone de Zo\u00e9", unicodedata.normalize("NFD", "iPhone\u202fde Zo\u00e9")),
        ("STRASSE", "Stra\u00dfe"),
    ],
)
def test_an_ssid_matches_however_it_is_typed(typed, ssid):
    def on(name):
        wifi = connected(device_type="wlan", station=Station(name))
        return links(wifi, links=(LinkRule(ssid=typed, metered=True),))[0]

    assert (on(ssid).metered, on(ssid).is_among([typed])) == (True, True)
    assert (on("Bob's").metered, on("Bob's").is_among([typed])) == (False, False)


def test_a_cap_means_the_only_uplink_until_the_device_has_had_another(tmp_path):
    def is_metered(*others, rules=()):
        memory, interfaces = Memory(tmp_path), [connected("eth0", driver="e1000"), *others]
        memory.allow_saving()
        Costs(memory).settle(interfaces, rules, modem_manager_runs=False)
        return links(*interfaces, plans=CAPPED, links=rules)[0].metered

    assert is_metered()
    assert not is_metered(rules=(LinkRule(match="eth0", kind="wifi"),))
    assert is_metered(Interface("can0", hardware_type=280), connected("tun0", virtual_kind="tun"))
    assert not is_metered(rules=(LinkRule(ssid="Phone", metered=True),))
    assert not is_metered(rules=(LinkRule(match="ppp0", on_demand=True),))
    assert not is_metered(Interface("wwan0", up=False, carrier=False))
    assert not is_metered()


@pytest.mark.parametrize(("modem_metric", "metered"), [(100, True), (900, False)])
def test_loopback_goes_on_the_plan_of_the_default_route(modem_metric, metered):
    loopback = Interface("lo", hardware_type=LOOPBACK, addresses=[(socket.AF_INET, "127.0.0.1")])
    modem = connected("wwan0", [DEFAULT._replace(metric=modem_metric)])
    link, *_ = links(
        *(loopback, modem, connected("eth0")),
        host="127.0.0.1",
        links=(LinkRule(match="wwan0", plan="sim"),),
        plans={"cellular": DataPlan(), "sim": DataPlan("sim")},
    )

    assert (link.metered, link.plan == "sim") == (metered, metered)


@pytest.mark.parametrize(
    ("age_s", "held"), [(1, Reason.CONNECTING), (UNMANAGED_LEASE_WAIT_S, None)]
)
def test_new_wifi_with_only_ipv6_waits_a_moment_for_its_lease(tmp_path, age_s, held):
    wifi = Interface(
        "wlan0",
        addresses=[(socket.AF_INET6, "2001:db8::2")],
        routes=[Route(socket.AF_INET6, ip_network("::/0"), "fe80::1", 100)],
        age_s=age_s,
    )
    rules = (LinkRule(match="wlan0", kind="wifi"),)
    Costs(Memory(tmp_path)).settle([wifi], rules, modem_manager_runs=False)

    assert links(wifi, host="example.org", links=rules)[0].held is held


@pytest.mark.parametrize(
    ("first_octet", "elements", "is_hotspot"),
    [
        (0x02, "000141 dd0a0017f206010103010000", True),
        (0x00, "000141 dd0a0017f206010103010000", False),  # an AirPort router
        (0x00, "dd080050f21102000000", True),
        (0x00, "dd080050f21101000000", False),  # unrestricted
        (0x02, "dd070050f202000100 00030017f2", False),  # a guest network, with an odd name
        (0x02, "dd040050f211 dd", False),  # cut short
    ],
)
def test_a_beacon_tells_a_hotspot_from_a_router(first_octet, elements, is_hotspot):
    bssid = bytes([first_octet, 1, 2, 3, 4, 5])

    assert is_hotspots_beacon(bssid, bytes.fromhex(elements)) == is_hotspot


def dhclient_lease(vendor):
    option = f'  option vendor-encapsulated-options "{vendor}";\n'
    return f'lease {{\n  interface "wlan0";\n  fixed-address 192.0.2.2;\n{option}}}\n'.encode()


def dhcpcd_lease(vendor):
    header = b"\2".ljust(16, b"\0") + socket.inet_aton("192.0.2.2")
    options = bytes([99, 130, 83, 99, 53, 1, 5, 0, 43, len(vendor)]) + vendor.encode() + b"\xff"
    return header.ljust(236, b"\0") + options


def networkd_lease(vendor):
    return f"ADDRESS=192.0.2.2\nVENDOR_SPECIFIC={vendor.encode().hex()}\n".encode()


@pytest.mark.parametrize(
    ("name", "lease"),
    [
        ("dhclient.wlan0.leases", lambda v: dhclient_lease("ANDROID_METERED") + dhclient_lease(v)),
        ("wlan0-Pixel.lease", dhcpcd_lease),
        ("7", networkd_lease),
    ],
)
def test_androids_mark_is_found_in_the_present_lease(tmp_path, monkeypatch, name, lease):
    monkeypatch.setattr(dhcp, "NETWORKD_LEASES", tmp_path)
    for folders in ("DHCLIENT_LEASES", "DHCPCD_LEASES"):
        monkeypatch.setattr(dhcp, folders, (tmp_path / "missing", tmp_path))
    wifi = connected("wlan0", index=7)
    moved = Interface("wlan0", 7, addresses=[(socket.AF_INET, "192.0.2.3")])

    (tmp_path / name).write_bytes(lease("ANDROID_METERED"))
    assert dhcp.lease_says_metered(wifi)
    assert not dhcp.lease_says_metered(moved)
    for content in (lease("other"), lease("other")[:-9], b"", b"\xff" * 999):
        (tmp_path / name).write_bytes(content)
        assert not dhcp.lease_says_metered(wifi)
